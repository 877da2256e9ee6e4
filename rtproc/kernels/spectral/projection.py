"""Series in the eigenvectors of each gate's own spectrum. Most of the fit's time goes here.

The gates in the lanes differ in width, and so in their tables. So `project` and `look_up` work on
one gate at a time, with components in the lanes, and then transpose. A GPU has its own of these two.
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


@helper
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
def _put_four(out: Scratch, row: int, k: int, values: tuple[Lanes, Lanes, Lanes, Lanes]) -> None:
    out[row, k], out[row + 1, k], out[row + 2, k], out[row + 3, k] = values


@helper
def project(
    x: Scratch, vectors: Floats, indices: Lanes, counts: Lanes, out: Scratch, to: int
) -> None:
    """Four rows onto the first `counts` of `vectors[indices]`; zero from there to the largest."""
    most, size = largest(counts), vectors.shape[2]
    for gate in range(WIDTH):
        index, groups = int(lane(indices, gate)), int(lane(counts, gate)) // GROUP
        for group in range(0, groups - 1, 2):  # two at a time need fewer loads
            for parity in range(2):
                p = q = r = s = t = u = v = w = full(0)
                for n in range(parity, size, 2):
                    low = load_whole(vectors, (index, group, n, 0))
                    high = load_whole(vectors, (index, group + 1, n, 0))
                    a, b, c, d = x[0, n, gate], x[1, n, gate], x[2, n, gate], x[3, n, gate]
                    p, q, r, s = p + low * a, q + low * b, r + low * c, s + low * d
                    t, u, v, w = t + high * a, u + high * b, v + high * c, w + high * d
                _put_four(out, to, group * GROUP + 2 * gate + parity, (p, q, r, s))
                _put_four(out, to, (group + 1) * GROUP + 2 * gate + parity, (t, u, v, w))
        for group in range(groups & -2, most // GROUP):
            p = q = r = s = t = u = v = w = full(0)
            for n in range(0, size if group < groups else 0, 2):
                even = load_whole(vectors, (index, group, n, 0))
                odd = load_whole(vectors, (index, group, n + 1, 0))
                p, q = p + even * x[0, n, gate], q + even * x[1, n, gate]
                r, s = r + even * x[2, n, gate], s + even * x[3, n, gate]
                t, u = t + odd * x[0, n + 1, gate], u + odd * x[1, n + 1, gate]
                v, w = v + odd * x[2, n + 1, gate], w + odd * x[3, n + 1, gate]
            _put_four(out, to, group * GROUP + 2 * gate, (p, q, r, s))
            _put_four(out, to, group * GROUP + 2 * gate + 1, (t, u, v, w))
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
