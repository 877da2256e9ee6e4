// The tasks of `spectral.gates`, with a thread for each gate. They are translated from the CPU's
// source, and take the place of the line that says so.

using lanes::Scratch;

// `spectral.projection.project`: four rows at a time, onto two components of each parity.
INLINE void project(
    const Scratch& x, const Array<const float, 3>& vectors, float index, float count,
    const Scratch& out, int to
) {
#pragma unroll 1
    for (int k = 0; k < int(count); k += 4) {
        const auto table = vectors(int(index), k / GROUP);
#pragma unroll 1
        for (int parity = 0; parity < 2; ++parity) {
            float sums[ROWS][2] = {};
#pragma unroll 1
            for (int n = parity; n < table.shape[0] / WIDTH; n += 2) {
                const float one = table(n * WIDTH + k % GROUP / 2);
                const float other = table(n * WIDTH + k % GROUP / 2 + 1);
#pragma unroll
                for (int row = 0; row < ROWS; ++row)
                    sums[row][0] += one * x(row, n), sums[row][1] += other * x(row, n);
            }
#pragma unroll
            for (int row = 0; row < ROWS; ++row)
                out(to + row, k + parity) = sums[row][0], out(to + row, k + parity + 2) = sums[row][1];
        }
    }
}

// `spectral.projection.look_up`.
INLINE void look_up(const Array<const float, 3>& values, float index, float count, const Scratch& out) {
#pragma unroll 1
    for (int k = 0; k < int(count); ++k)
        for (int column = 0; column < 3; ++column) out(column, k) = values(int(index), column, k);
}

// TRANSLATED

// Four kernels run in turn. Each puts its gates into the queues of later ones, so that the threads of
// a warp all have work, and the same kind of it. There may be fewer threads than gates. Eight blocks
// at a time leave each thread 128 registers.
#define KERNEL extern "C" __launch_bounds__(64, 8)
#define ARGUMENTS int threads, Array<const int, 1> dwells, Job job, Array<float, 3> room, Array<int, 2> queues

constexpr int WARP = 32, TASKS = DONE + 1;
enum { STARTING, SEPARATING, FITTING };  // the queues. Each begins with its length

INLINE int this_thread_number() { return blockIdx.x * blockDim.x + threadIdx.x; }

// A warp's scratch space is interleaved, so that its threads touch neighbouring items.
INLINE auto work_of(int thread, const Array<float, 3>& room, const Job& job) {
    float* start = room.data + thread / WARP * room.stride[0] + thread % WARP;
    const Scratch own{start, {room.shape[1], ROW_SIZE}, {ROW_SIZE * WARP, WARP}};
    return job_work_in(own, job.segments_);
}

INLINE void enqueue(const Array<int, 2>& queues, int place, int task) {
    const int queue = task < SEPARATE ? STARTING : task < FIT ? SEPARATING : FITTING;
    if (task != DONE) queues(queue, 1 + atomicAdd(queues(queue).data, 1)) = place * TASKS + task;
}

// Gives each gate of a queue to `advance`, for as long as its next task is at most `last`.
INLINE void work_off(int queue, int last, auto advance, ARGUMENTS) {
    const int thread = this_thread_number(), gates = job.batch_.packed_.shape[2];
    if (thread >= threads) return;
    const auto work = work_of(thread, room, job);
    const int* waiting = queues(queue).data;
    for (int k = thread; k < waiting[0]; k += threads) {
        const int place = waiting[1 + k] / TASKS;
        int task = waiting[1 + k] % TASKS;
        do task = advance(task, gates_read_gates(place / gates, float(place % gates), true, job, work), work);
        while (task <= last);
        enqueue(queues, place, task);
    }
}

KERNEL __global__ void screen(ARGUMENTS) {
    const int thread = this_thread_number(), gates = job.batch_.packed_.shape[2];
    if (thread >= threads) return;
    const auto work = work_of(thread, room, job);
    for (int k = thread; k < dwells.shape[0] * gates; k += threads) {
        const int dwell = dwells(k / gates);
        const float gate = k % gates;
        if (!gates_has_echo(dwell, gates_power_of(dwell, gate, job), job)) continue;
        const int task = gates_screen(gates_read_gates(dwell, gate, true, job, work), job, work);
        enqueue(queues, dwell * gates + k % gates, task);
    }
}

KERNEL __global__ void start(ARGUMENTS) {
    const auto advance = [&](int task, const auto& gates, const auto& work) {
        if (task == CHECK) return gates_check(gates, job, work);
        return task == START ? gates_start(gates, job, work) : gates_choose(gates, job, work);
    };
    work_off(STARTING, CHOOSE, advance, threads, dwells, job, room, queues);
}

KERNEL __global__ void separate(ARGUMENTS) {
    const auto advance = [&](int, const auto& gates, const auto& work) {
        return gates_separate(gates, job, work);
    };
    work_off(SEPARATING, SEPARATE, advance, threads, dwells, job, room, queues);
}

KERNEL __global__ void fit(ARGUMENTS) {
    const auto advance = [&](int task, const auto& gates, const auto& work) {
        return task == FIT ? gates_fit(gates, true, job, work) : gates_compare(gates, job, work);
    };
    work_off(FITTING, COMPARE, advance, threads, dwells, job, room, queues);
}
