"""The CPU's kernel: each dwell's gates through their tasks, a vector at a time."""

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.series import R0_H
from rtproc.kernels.simd import (
    WIDTH,
    Lanes,
    any_lane,
    by_reference,
    full,
    helper,
    inlined,
    kernel,
    lane,
    load,
    load_whole,
    where,
)
from rtproc.kernels.spectral import gates as tasks
from rtproc.kernels.spectral.gates import DONE, FIT, SCREEN
from rtproc.kernels.spectral.job import Gates, Job, Work, work_in
from rtproc.model.rays import Floats

_LANES = np.arange(WIDTH, dtype=np.float32)


def make_queues(gates: int) -> tuple[Floats, NDArray[np.int64]]:
    """`[task, place]`: the numbers of the gates that wait; and how many do."""
    return np.empty((DONE + 1, gates + 2 * WIDTH), np.float32), np.zeros(DONE + 1, np.int64)


@inlined
def _enqueue(numbers: Lanes, following: Lanes, queues: Floats, counts: NDArray[np.int64]) -> None:
    for k in range(WIDTH):
        task = np.uint64(lane(following, k))
        queues[task, np.uint64(counts[task])] = lane(numbers, k)
        counts[task] += 1
    counts[DONE] = 0


@inlined
def _advance(task: int, gates: Gates, job: Job, work: Work) -> Lanes:
    if task == tasks.CHECK:
        return tasks.check(gates, job, work)
    if task == tasks.START:
        return tasks.start(gates, job, work)
    if task == tasks.CHOOSE:
        return tasks.choose(gates, job, work)
    if task == tasks.SEPARATE:
        return tasks.separate(gates, job, work)
    if task == tasks.COMPARE:
        return tasks.compare(gates, job, work)
    # The fit's first step follows the screening at once, while the series are at hand.
    following = tasks.screen(gates, job, work) if task == SCREEN else full(FIT)
    active = gates.active & (following == FIT)
    if any_lane(active):
        return where(active, tasks.fit(gates, active, job, work), following)
    return following


@helper
def _process_dwell(
    dwell: int, queues: Floats, counts: NDArray[np.int64], job: Job, work: Work
) -> None:
    packed, second, lanes = job.batch.packed, R0_H + job.plan.channels - 1, load_whole(_LANES, 0)
    for first in range(0, packed.shape[2], WIDTH):
        power = load(packed, (dwell, R0_H, first)) + load(packed, (dwell, second, first))
        _enqueue(
            lanes + first, where(tasks.has_echo(dwell, power, job), SCREEN, DONE), queues, counts
        )
    for task in range(DONE):
        while counts[task]:
            count, counts[task] = counts[task], 0
            for first in range(0, count, WIDTH):
                active = lanes < count - first
                numbers = where(active, load_whole(queues, (task, first)), queues[task, first])
                following = _advance(
                    task, tasks.read_gates(dwell, numbers, active, job, work), job, work
                )
                _enqueue(numbers, where(active, following, DONE), queues, counts)


@kernel
def process_dwells(
    dwells: NDArray[np.int64], job: Job, room: Floats, queues: Floats, counts: NDArray[np.int64]
) -> None:
    shared, work = by_reference(job), by_reference(work_in(room, job.segments))
    for dwell in dwells:
        _process_dwell(dwell, queues, counts, shared, work)
