// Arrays in device memory. Every access goes through `Array`, so that the tests can check each one.

#ifndef CHECK_INDEX
#define CHECK_INDEX(index, size)
#define CHECK_OWNER(pointer)
#endif

#define INLINE __device__ __forceinline__

namespace py {
template <class... T> struct Tuple;
}

template <class T> INLINE T& checked(T* pointer) {
    CHECK_OWNER(pointer);
    return *pointer;
}

// Laid out as `DeviceArray.packed`. Strides count items.
template <class T, int N> struct Array {
    T* data;
    int shape[N], stride[N];

    INLINE int shape_(int axis) const { return shape[axis]; }

    // An item, or with fewer indices than axes a view.
    template <class... I> INLINE decltype(auto) operator()(I... index) const {
        static_assert(sizeof...(I) <= N, "too many indices");
        constexpr int left = N - sizeof...(I);
        if constexpr (left == 0) {
            return checked(data + offset<0>(index...));
        } else {
            Array<T, left> view;
            int axis = 0, first = 0;
            (take(axis, first, index), ...);
#pragma unroll
            for (int k = 0; k < left; ++k) view.shape[k] = shape[axis + k], view.stride[k] = stride[axis + k];
            view.data = data + first;
            return view;
        }
    }

    template <class... I> INLINE T& operator()(py::Tuple<I...> index) const {
        return checked(data + offset<0>(index));
    }

    // Given the indices from AXIS on.
    template <int AXIS> INLINE int offset(auto index, auto... more) const {
        if constexpr (requires { index.rest.first; }) {
            return offset<AXIS>(index.first, index.rest);
        } else if constexpr (requires { index.first; }) {
            return offset<AXIS>(index.first);
        } else {
            static_assert((AXIS == N - 1) == (sizeof...(more) == 0), "one index for each axis");
            const int place{index};  // braces refuse a float
            CHECK_INDEX(place, shape[AXIS]);
            if constexpr (AXIS < N - 1) {
                return place * stride[AXIS] + offset<AXIS + 1>(more...);
            } else {
                return place * stride[AXIS];
            }
        }
    }

    INLINE void take(int& axis, int& first, auto index) const {
        const int place{index};
        CHECK_INDEX(place, shape[axis]);
        first += place * stride[axis++];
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
