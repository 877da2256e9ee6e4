// `rtproc.moments.lanes` and the intrinsics of `spectral.vectors`. One thread holds all the lanes.

namespace lanes {

#define EACH_LANE _Pragma("unroll") for (int k = 0; k < WIDTH; ++k)

struct Lanes {
    float at[WIDTH];
};

template <class A, class B> concept Mixed = py::same<A, Lanes> || py::same<B, Lanes>;

INLINE float lane(const Lanes& x, int k) {
    CHECK_INDEX(k, WIDTH);
    return x.at[k];
}
INLINE float pick(const Lanes& x, int k) { return x.at[k]; }
INLINE float pick(double x, int) { return float(x); }

#define LANEWISE(value) { Lanes r; EACH_LANE r.at[k] = (value); return r; }
#define X pick(x, k)
#define Y pick(y, k)
#define Z pick(z, k)
#define OPERATOR(sign, value) \
    template <class A, class B> requires Mixed<A, B> \
    INLINE Lanes operator sign(const A& x, const B& y) LANEWISE(value)

OPERATOR(+, X + Y)
OPERATOR(-, X - Y)
OPERATOR(*, X * Y)
OPERATOR(/, X / Y)
// A mask holds 0 or 1.
OPERATOR(<, X < Y)
OPERATOR(>, X > Y)
OPERATOR(&, X && Y)
OPERATOR(|, X || Y)

INLINE Lanes full(const auto& x) LANEWISE(X)
INLINE Lanes absolute(const Lanes& x) LANEWISE(fabsf(X))
INLINE Lanes rounded(const Lanes& x) LANEWISE(rintf(X))
INLINE Lanes sqrt(const Lanes& x) LANEWISE(sqrtf(X))
INLINE Lanes exp(const Lanes& x) LANEWISE(expf(X))
INLINE Lanes log(const Lanes& x) LANEWISE(X > 0 ? logf(X) : float(py::not_a_number()))
INLINE Lanes angle(const Lanes& x, const Lanes& y)
    LANEWISE(X || Y ? atan2f(Y, X) : float(py::not_a_number()))
INLINE Lanes at_least(const auto& x, const auto& y) LANEWISE(Y > X ? Y : X)
INLINE Lanes at_most(const auto& x, const auto& y) LANEWISE(Y < X ? Y : X)
INLINE Lanes multiply_add(const auto& x, const auto& y, const auto& z) LANEWISE(X * Y + Z)
INLINE Lanes where(const Lanes& x, const auto& y, const auto& z) LANEWISE(X ? Y : Z)

INLINE double total(Lanes x) {
#pragma unroll
    for (int size = WIDTH / 2; size; size /= 2)
        EACH_LANE if (k < size) x.at[k] += x.at[k + size];
    return x.at[0];
}

// The last axis of `array`, from `index` on.
template <class T> INLINE Array<T, 1> row(Array<T, 1> array, int first) {
    CHECK_INDEX(first, array.shape[0]);
    array.data += first * array.stride[0];
    array.shape[0] -= first;
    return array;
}
template <class T, int N, class... I> INLINE auto row(const Array<T, N>& array, py::Tuple<I...> index) {
    static_assert(N == sizeof...(I), "one index for each axis");
    if constexpr (N == 1) return row(array, index.first);
    else return row(array(index.first), index.rest);
}

INLINE auto item(const auto& array, const auto& index) { return row(array, index)(0); }

INLINE Lanes get(const auto& array, const auto& index) {
    const auto from = row(array, index);
    LANEWISE(from(k))
}

INLINE Lanes load_whole(const auto& array, const auto& index) { return get(array, index); }

INLINE void put(const auto& array, const auto& index, const Lanes& x) {
    const auto to = row(array, index);
    EACH_LANE to(k) = X;
}

#undef X
#undef Y
#undef Z

}  // namespace lanes
