// Lets g++ compile the CUDA source, and checks every access to device memory.
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#if defined(__SSE__)
#include <xmmintrin.h>
#endif

#define __launch_bounds__(...)
#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__ __attribute__((noinline))

struct Dim { unsigned x, y, z; };
static Dim gridDim, blockDim, blockIdx, threadIdx;

inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline int atomicAdd(int* counter, int step) { return (*counter += step) - step; }

// An allocation, and for each four bytes of it the last thread that touched them.
struct Region { char* start; uint64_t size; uint64_t* owners; };
static Region *regions, *regions_end, *recent;
static uint64_t this_thread, first_thread;
static char fault[200];

[[noreturn]] __noinline__ static void fail(const char* what, int a, int b) {
    snprintf(fault, sizeof fault, what, a, b);
    throw 1;
}

#define CHECK_INDEX(index, size) \
    if (unsigned(index) >= unsigned(size)) fail("index %d is outside an axis of %d", index, size)
#define CHECK_OWNER(pointer) check_owner(pointer)

// No kernel synchronizes its threads, so two that touch one writable item are a race. Without any,
// running the threads one after another gives what every order would.
__noinline__ static void own(char* at) {
    if (uint64_t(at - recent->start) >= recent->size)
        for (recent = regions; uint64_t(at - recent->start) >= recent->size;)
            if (++recent == regions_end) fail("an address outside device memory", 0, 0);
    uint64_t& owner = recent->owners[(at - recent->start) / 4];
    if (owner >= first_thread && owner != this_thread)
        fail("threads %d and %d race", owner - first_thread, this_thread - first_thread);
    owner = this_thread;
}
template <class T> inline void check_owner(const T*) {}
template <class T> inline void check_owner(T* pointer) { own((char*)pointer); }

template <int... I> struct Places {};

// As on a device, a kernel gets its arguments as bytes, and numbers too small to be normal are zero.
template <class... T, int... I>
const char* launch(void (*kernel)(T...), Places<I...>, void** arguments, const int* sizes, int count,
                   const Dim* shape, Region* known, int known_count, uint64_t first) {
    if (count != sizeof...(T) || ((sizes[I] != sizeof(T)) || ...)) return "wrong arguments";
    gridDim = shape[0], blockDim = shape[1];
    recent = regions = known, regions_end = known + known_count;
    this_thread = first_thread = first;
    const char* result = nullptr;
#if defined(__SSE__)
    const unsigned control = _mm_getcsr();
    _mm_setcsr(control | 0x8040);
#endif
    try {
        for (blockIdx.z = gridDim.z; blockIdx.z--;)
            for (blockIdx.y = gridDim.y; blockIdx.y--;)
                for (blockIdx.x = gridDim.x; blockIdx.x--;)
                    for (threadIdx.x = blockDim.x; threadIdx.x--; ++this_thread)
                        kernel(*(T*)arguments[I]...);
    } catch (int) {
        result = fault;
    }
#if defined(__SSE__)
    _mm_setcsr(control);
#endif
    return result;
}
template <class... T> auto places(void (*)(T...)) { return Places<__integer_pack(sizeof...(T))...>{}; }

#define LAUNCHER(kernel) \
    extern "C" const char* launch_##kernel( \
        void** arguments, const int* sizes, int count, const Dim* shape, Region* known, \
        int known_count, uint64_t first) { \
        return launch(kernel, places(kernel), arguments, sizes, count, shape, known, known_count, first); \
    }
