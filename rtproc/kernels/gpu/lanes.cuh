// The primitives of `rtproc.kernels.simd`, for a thread that holds one lane.

namespace lanes {

using Scratch = Array<float, 2>;

INLINE float full(float x) { return x; }
INLINE float lane(float x, int) { return x; }
INLINE int largest(float x) { return int(x); }
INLINE bool any_lane(bool mask) { return mask; }

INLINE float square(float x) { return x * x; }
INLINE float sqrt(float x) { return sqrtf(x); }
INLINE float floor(float x) { return floorf(x); }
INLINE float rounded(float x) { return rintf(x); }
INLINE float exp(float x) { return expf(x); }
INLINE float log(float x) { return x > 0 ? logf(x) : py::not_a_number(); }
INLINE float angle(float x, float y) { return x || y ? atan2f(y, x) : py::not_a_number(); }
INLINE float at_least(float x, float limit) { return limit > x ? limit : x; }
INLINE float at_most(float x, float limit) { return limit < x ? limit : x; }
INLINE float clip(float x, float low, float high) { return x > low ? at_most(x, high) : low; }
INLINE py::Complex to_complex(float real, float imag) { return {real, imag}; }
INLINE py::Complex conj(py::Complex z) { return {z.real_, -z.imag_}; }

template <class A, class B> INLINE auto where(bool mask, const A& a, const B& b) {
    if constexpr (py::rank<A> == 2 || py::rank<A> == 3) return mask ? float(a) : float(b);
    else return A(mask ? a : b);
}

INLINE Scratch rows_of(const Scratch& room, int first, int count) {
    CHECK_INDEX(first + count - 1, room.shape[0]);
    return {room.data + first * room.stride[0], {count, room.shape[1]}, {room.stride[0], room.stride[1]}};
}

INLINE void prefetch(const auto&, int) {}
INLINE auto item(const auto& array, const auto& index) { return array(index); }

// The item that lies `place` further along the last axis than `array[index]`.
template <class T, int N> INLINE T& beyond(const Array<T, N>& array, const auto& index, int place) {
    CHECK_INDEX(place, array.shape[N - 1]);
    return checked(array.data + array.template offset<0>(index) + place * array.stride[N - 1]);
}

INLINE float gather(const auto& array, const auto& index, float place) {
    return beyond(array, index, int(place));
}

INLINE py::Complex gather_pairs(const auto& array, int first, float place) {
    return {float(array(first + 2 * int(place))), float(array(first + 2 * int(place) + 1))};
}

// Visits each row of a record, which may hold complex values and other records.
template <class T> INLINE void each_row(T& value, auto visit) {
    if constexpr (py::same<T, py::Complex>) visit(value.real_), visit(value.imag_);
    else if constexpr (py::rank<T>) visit(value);
    else value.each([&](auto& member) { each_row(member, visit); });
}

INLINE void store_record(const auto& table, auto index, float place, bool mask, auto record) {
    if (mask) each_row(record, [&](float value) { beyond(table, index, int(place)) = value, ++index.first; });
}

INLINE auto load_record(const auto& table, auto index, float place, auto record) {
    each_row(record, [&](float& value) { value = beyond(table, index, int(place)), ++index.first; });
    return record;
}

}  // namespace lanes
