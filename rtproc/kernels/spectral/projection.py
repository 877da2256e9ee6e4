"""Series in the eigenvectors of each gate's own spectrum. Most of the fit's time goes here.

The gates in the lanes differ in width, and so in their tables. So `project` and `look_up` work on
one gate at a time, with components in the lanes, and then transpose. A GPU has its own.
"""

from rtproc.kernels.simd import (
    WIDTH,
    Lanes,
    Scratch,
    full,
    helper,
    inlined,
    item,
    lane,
    largest,
    load_whole,
    phasor,
    transpose,
    where,
)
from rtproc.kernels.spectral.job import ROWS, Job, Work
from rtproc.kernels.spectral.tables import GROUP
from rtproc.model.rays import Floats


@helper
def set_phases(doppler: Lanes, job: Job, work: Work) -> None:
    times, phases = job.weather.times, work.phases
    for n in range(len(times)):
        turn = phasor(doppler * times[n])
        phases[0, 2 * n], phases[0, 2 * n + 1] = turn.real, turn.imag


@inlined
def demodulate(x: Scratch, first: int, job: Job, work: Work) -> None:
    """Take the Doppler shift of `set_phases` out of four rows."""
    phases, out = work.phases, work.demodulated
    for n in range(0, 2 * job.weather.half, 2):
        cos, sin = phases[0, n], phases[0, n + 1]
        for row in range(ROWS):
            even, odd = x[first + row, n], x[first + row, n + 1]
            out[row, n], out[row, n + 1] = even * cos + odd * sin, odd * cos - even * sin


@inlined
def demodulate_modes(first: int, order: Lanes, job: Job, work: Work) -> None:
    """The same for four of the clutter's modes. Those from `order` on become zero."""
    basis, phases, out = job.clutter.basis, work.phases, work.demodulated
    for row in range(0, ROWS, 2):
        has_even, has_odd = where(order > first + row, 1, 0), where(order > first + row + 1, 1, 0)
        for n in range(job.weather.half):
            cos, sin = phases[0, 2 * n], phases[0, 2 * n + 1]
            even = has_even * item(basis, (first + row, n))
            odd = has_odd * item(basis, (first + row + 1, n))
            out[row, 2 * n], out[row, 2 * n + 1] = even * cos, -even * sin
            out[row + 1, 2 * n], out[row + 1, 2 * n + 1] = odd * sin, odd * cos


@inlined
def _project_gate(
    x: Scratch,
    gate: int,
    vectors: Floats,
    index: int,
    first: int,
    groups: int,
    out: Scratch,
    to: int,
) -> None:
    """Onto up to three groups from `first` on. The more at a time, the fewer loads for each."""
    for parity in range(2):
        a0 = b0 = c0 = d0 = a1 = b1 = c1 = d1 = a2 = b2 = c2 = d2 = full(0)
        for n in range(parity, vectors.shape[2] // WIDTH if groups else 0, 2):
            a, b, c, d = x[0, n, gate], x[1, n, gate], x[2, n, gate], x[3, n, gate]
            v = load_whole(vectors, (index, first, n * WIDTH))
            a0, b0, c0, d0 = a0 + v * a, b0 + v * b, c0 + v * c, d0 + v * d
            if groups > 1:
                v = load_whole(vectors, (index, first + 1, n * WIDTH))
                a1, b1, c1, d1 = a1 + v * a, b1 + v * b, c1 + v * c, d1 + v * d
            if groups > 2:
                v = load_whole(vectors, (index, first + 2, n * WIDTH))
                a2, b2, c2, d2 = a2 + v * a, b2 + v * b, c2 + v * c, d2 + v * d
        k = first * GROUP + 2 * gate + parity
        out[to, k], out[to + 1, k], out[to + 2, k], out[to + 3, k] = a0, b0, c0, d0
        if groups > 1:
            k += GROUP
            out[to, k], out[to + 1, k], out[to + 2, k], out[to + 3, k] = a1, b1, c1, d1
        if groups > 2:
            k += GROUP
            out[to, k], out[to + 1, k], out[to + 2, k], out[to + 3, k] = a2, b2, c2, d2


@helper
def project(
    x: Scratch, vectors: Floats, indices: Lanes, counts: Lanes, out: Scratch, to: int
) -> None:
    """Four rows onto the first `counts` of `vectors[indices]`; zero from there to the largest."""
    most = largest(counts)
    for gate in range(WIDTH):
        index, groups, first = int(lane(indices, gate)), int(lane(counts, gate)) // GROUP, 0
        while first * GROUP < most:
            left = groups - first
            step = 3 if left == 3 or left > 4 else 2 if left > 1 else 1
            if step == 3:  # as constants, so that each gets a loop of its own
                _project_gate(x, gate, vectors, index, first, 3, out, to)
            elif step == 2:
                _project_gate(x, gate, vectors, index, first, 2, out, to)
            else:
                _project_gate(x, gate, vectors, index, first, int(left > 0), out, to)
            first += step
    for row in range(to, to + ROWS):
        for k in range(0, most, WIDTH):
            transpose(out, row, (k & -GROUP) + (k & WIDTH) // WIDTH, 2)


@helper
def look_up(values: Floats, indices: Lanes, counts: Lanes, out: Scratch) -> None:
    """The first `counts` of each column of `values[indices]`; zero from there to the largest."""
    for k in range(0, largest(counts), WIDTH):
        for gate in range(WIDTH):
            index, is_used = int(lane(indices, gate)), lane(counts, gate) > k
            for column in range(3):
                out[column, k + gate] = (
                    load_whole(values, (index, column, k)) if is_used else full(0)
                )
    for column in range(3):
        for k in range(0, largest(counts), WIDTH):
            transpose(out, column, k, 1)
