// Arrays in device memory. Every access goes through `Array`, so that the tests can check each one.

#ifndef CHECK_INDEX
#define CHECK_INDEX(index, size)
#define CHECK_OWNER(pointer)
#endif

#define INLINE __device__ __forceinline__

struct All {};  // the index `:`

template <class T> constexpr bool is_all = false;
template <> constexpr bool is_all<All> = true;

namespace py {
template <class... T> struct Tuple;
}

// Laid out as `DeviceArray.packed`. Strides count items.
template <class T, int N> struct Array {
    T* data;
    int shape[N], stride[N];

    INLINE int shape_(int axis) const { return shape[axis]; }

    // An item, or with fewer indices than axes or with `All`, a view.
    template <class... I> INLINE decltype(auto) operator()(I... index) const {
        static_assert(sizeof...(I) <= N, "too many indices");
        constexpr int left = N - (0 + ... + !is_all<I>);
        Array<T, left ? left : 1> view;
        int axis = 0, kept = 0, offset = 0;
        (take(view, axis, kept, offset, index), ...);
        if constexpr (left == 0) {
            CHECK_OWNER(data + offset);
            return data[offset];
        } else {
#pragma unroll
            for (int k = sizeof...(I); k < N; ++k) take(view, axis, kept, offset, All{});
            view.data = data + offset;
            return view;
        }
    }

    template <class... I> INLINE decltype(auto) operator()(py::Tuple<I...> index) const {
        if constexpr (sizeof...(I) == 1) return (*this)(index.first);
        else return (*this)(index.first)(index.rest);
    }

    // The slice `first : first + 1` of one axis.
    INLINE Array only(int axis, int first) const {
        CHECK_INDEX(first, shape[axis]);
        Array view = *this;
        view.data += first * stride[axis];
        view.shape[axis] = 1;
        return view;
    }

    template <class View> INLINE void take(View&, int& axis, int&, int& offset, auto index) const {
        const int place{index};  // braces refuse a float
        CHECK_INDEX(place, shape[axis]);
        offset += place * stride[axis++];
    }

    template <class View> INLINE void take(View& view, int& axis, int& kept, int&, All) const {
        view.shape[kept] = shape[axis];
        view.stride[kept++] = stride[axis++];
    }
};

// The samples of a batch as they came: int16 or float32. The other array is empty.
struct Samples {
    Array<const short, 1> whole;
    Array<const float, 1> real;

    INLINE float operator()(int at, float scale) const {
        return whole.shape[0] ? whole(at) * scale : real(at);
    }
};
