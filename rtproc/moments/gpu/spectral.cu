// `spectral.gates.refine_dwells`, with a thread for each gate. The functions that these kernels call
// are translated from the CPU's source, and take the place of the line that says so.

// `spectral.folded.fold`, for one gate.
__device__ __noinline__ void fold(
    const Source& source, int dwell, py::Tuple<int, int> pair, int gate, int half,
    const Array<float, 4>& tile
) {
    const Samples samples{source.whole_, source.real_};
    const auto x = tile(0);
    const float weight = 0.70710678f;
    for (int row = 0; row < x.shape[0]; row += 2) {
        const int series = pair(row / 2 % 2);
        const int centre = source.skips_(series) + (row / ROWS * 2 + 1) * half;
        const auto places = source.places_(dwell, series);
        const auto scale = source.scale_(dwell, series);
        for (int n = 0; n < half; ++n) {
            const int late = centre + n, early = centre - 1 - n;
            const int a = places(late) + 2 * gate, b = places(early) + 2 * gate;
            const float ai = samples(a, scale(late)), aq = samples(a + 1, scale(late));
            const float bi = samples(b, scale(early)), bq = samples(b + 1, scale(early));
            x(row, 0, n) = (ai + bi) * weight;
            x(row + 1, 0, n) = (aq + bq) * weight;
            x(row, 1, n) = (aq - bq) * weight;
            x(row + 1, 1, n) = (bi - ai) * weight;
        }
        for (int n = half; n % WIDTH; ++n)
            x(row, 0, n) = x(row + 1, 0, n) = x(row, 1, n) = x(row + 1, 1, n) = 0;
    }
}

// TRANSLATED

template <class T> INLINE void skip(Array<T, 1>& array, int count) {
    if (array.shape[0]) array.data += count, array.shape[0] -= count;
}

// Each thread shows the CPU's code a ray of one gate. The threads' scratch arrays are interleaved,
// so that neighbours touch neighbouring items. There may be fewer threads than gates.
extern "C" __global__ void refine_gates(
    int threads, Source source, Array<const float, 2> noise, Plan plan, WeatherTables weather,
    ClutterTables clutter, Work work, Array<float, 5> tiles, Array<float, 3> records,
    Array<float, 3> planes, Array<float, 3> results, Array<unsigned, 2> flags
) {
    const int thread = blockIdx.x * blockDim.x + threadIdx.x, gates = planes.shape[2];
    if (thread >= threads) return;
    work.each([=](auto& array) { array.data += thread; });
    tiles.data += thread;
    for (int place = thread; place < planes.shape[0] * gates; place += threads) {
        const int d = place / gates, gate = place % gates;
        Source own = source;
        skip(own.whole_, 2 * gate);
        skip(own.real_, 2 * gate);
        gates_refine_gates(
            d, own, noise, plan, weather, clutter, work, tiles, records(d).only(0, gate),
            planes.only(2, gate), results.only(2, gate), flags.only(1, gate)
        );
    }
}

// A thread for each dwell.
extern "C" __global__ void finish_rays(
    Array<const float, 2> noise, Plan plan, Array<float, 3> records, Array<float, 3> planes,
    Array<float, 3> results, Array<unsigned, 2> flags
) {
    const int d = blockIdx.x * blockDim.x + threadIdx.x;
    if (d < planes.shape[0]) gates_finish_ray(d, noise, plan, records(d), planes, results, flags);
}
