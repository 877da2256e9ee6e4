"""Series as even and odd parts (see `tables`): reading them, and linear work on them."""

import math
from typing import NamedTuple

from rtproc.kernels.simd import (
    ComplexLanes,
    Lanes,
    Scratch,
    any_lane,
    at_least,
    at_most,
    full,
    gather_pairs,
    helper,
    inlined,
    item,
    lane,
    largest,
    prefetch,
    square,
    to_complex,
    where,
)
from rtproc.kernels.spectral.job import ROWS, Job, Source

_AHEAD = 48  # items: three cache lines of float32


class Powers(NamedTuple):
    """|H|², |V|² and H* V."""

    h: Lanes
    v: Lanes
    hv: ComplexLanes


@inlined
def _sample(source: Source, place: tuple[int, int, int], gates: Lanes) -> ComplexLanes:
    at = item(source.starts, place)
    ahead = at + 2 * int(lane(gates, 0)) + _AHEAD
    if len(source.int16):
        prefetch(source.int16, ahead + _AHEAD)
        return gather_pairs(source.int16, at, gates) * item(source.scale, place)
    prefetch(source.float32, ahead)
    return gather_pairs(source.float32, at, gates)


@helper
def read_even_odd(
    dwell: int, gates: Lanes, pair: tuple[int, int], scale: Lanes, x: Scratch, job: Job
) -> Lanes:
    """Read two series into `x`, times `scale`. Returns their energy."""
    source, half, energy, scale = job.source, job.weather.half, full(0), scale * math.sqrt(0.5)
    for row in range(0, len(x), 2):
        series, evens, odds = pair[row // 2 % 2], full(0), full(0)
        centre = source.skips[series] + (row // ROWS * 2 + 1) * half
        for n in range(half):
            late = _sample(source, (dwell, series, centre + n), gates)
            early = _sample(source, (dwell, series, centre - 1 - n), gates)
            even, odd = (late + early) * scale, (late - early) * scale
            x[row, 2 * n], x[row + 1, 2 * n] = even.real, even.imag
            x[row, 2 * n + 1], x[row + 1, 2 * n + 1] = odd.imag, -odd.real
            evens += square(even.real) + square(even.imag)
            odds += square(odd.real) + square(odd.imag)
        energy += evens + odds
    return energy


@inlined
def to_time_order(x: Scratch, half: int, series: Scratch) -> None:
    """Times √2."""
    for i in range(0, len(x), 2):
        q = i + 1
        for n in range(half):
            even_i, even_q, odd_i, odd_q = (
                x[i, 2 * n],
                x[q, 2 * n],
                x[i, 2 * n + 1],
                x[q, 2 * n + 1],
            )
            series[i, half + n], series[q, half + n] = even_i - odd_q, even_q + odd_i
            series[i, half - 1 - n], series[q, half - 1 - n] = even_i + odd_q, even_q - odd_i


@inlined
def energy_of(x: Scratch, size: int) -> Lanes:
    energy = full(0)
    for row in range(0, len(x), ROWS):
        a = b = c = d = full(0)
        for n in range(size):
            a, b = a + square(x[row, n]), b + square(x[row + 1, n])
            c, d = c + square(x[row + 2, n]), d + square(x[row + 3, n])
        energy += (a + b) + (c + d)
    return energy


@inlined
def four_dots(
    a: Scratch, i: int, b: Scratch, j: int, size: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Of row `i` of `a` with row `j` of `b` and the next three. `size` is even."""
    p = q = r = s = t = u = v = w = full(0)
    for n in range(0, size, 2):
        even, odd = a[i, n], a[i, n + 1]
        p, q, r, s = (
            p + even * b[j, n],
            q + even * b[j + 1, n],
            r + even * b[j + 2, n],
            s + even * b[j + 3, n],
        )
        t, u = t + odd * b[j, n + 1], u + odd * b[j + 1, n + 1]
        v, w = v + odd * b[j + 2, n + 1], w + odd * b[j + 3, n + 1]
    return p + t, q + u, r + v, s + w


@inlined
def polarimetry(x: Scratch, size: int, weights: Scratch, is_weighted: bool) -> Powers:
    """Sums over the first `size` values of each row. The weights are in row 1."""
    hh = vv = real = imag = full(0)
    for row in range(0, len(x), ROWS):
        for n in range(size):
            hi, hq, vi, vq = x[row, n], x[row + 1, n], x[row + 2, n], x[row + 3, n]
            weight = weights[1, n] if is_weighted else full(1)
            hh, vv = hh + weight * (hi * hi + hq * hq), vv + weight * (vi * vi + vq * vq)
            real, imag = real + weight * (hi * vi + hq * vq), imag + weight * (hi * vq - hq * vi)
    return Powers(hh, vv, to_complex(real, imag))


@inlined
def _change(found: Lanes, old: Lanes, new: Lanes, row: int, mode: int, amounts: Scratch) -> Lanes:
    """How much of a mode to add to a row that holds `found` of it."""
    takes, puts = (old <= mode) & (new > mode), (new <= mode) & (old > mode)
    amounts[row, mode] = amount = where(takes, found, amounts[row, mode])
    return where(takes, -amount, where(puts, amount, 0))


@helper
def set_order(x: Scratch, old: Lanes, new: Lanes, amounts: Scratch, job: Job) -> None:
    """Take modes out of the series, or put them back, until the first `new` are out."""
    basis, half = job.clutter.basis, job.weather.half
    low, high = at_most(old, new), at_least(old, new)
    for j in range(largest(high)):  # with j + 2, which has the same parity
        changes = (low < high) & (((low <= j) & (high > j)) | ((low <= j + 2) & (high > j + 2)))
        for row in range(0, len(x) if j & 2 == 0 and any_lane(changes) else 0, ROWS):
            a = b = c = d = p = q = r = s = full(0)
            for n in range(half if any_lane(new > old) else 0):
                one, other, k = item(basis, (j, n)), item(basis, (j + 2, n)), 2 * n + (j & 1)
                hi, hq, vi, vq = x[row, k], x[row + 1, k], x[row + 2, k], x[row + 3, k]
                a, b, c, d = a + one * hi, b + one * hq, c + one * vi, d + one * vq
                p, q, r, s = p + other * hi, q + other * hq, r + other * vi, s + other * vq
            a, p = _change(a, old, new, row, j, amounts), _change(p, old, new, row, j + 2, amounts)
            b, q = (
                _change(b, old, new, row + 1, j, amounts),
                _change(q, old, new, row + 1, j + 2, amounts),
            )
            c, r = (
                _change(c, old, new, row + 2, j, amounts),
                _change(r, old, new, row + 2, j + 2, amounts),
            )
            d, s = (
                _change(d, old, new, row + 3, j, amounts),
                _change(s, old, new, row + 3, j + 2, amounts),
            )
            for n in range(half):
                one, other, k = item(basis, (j, n)), item(basis, (j + 2, n)), 2 * n + (j & 1)
                x[row, k] = x[row, k] + one * a + other * p
                x[row + 1, k] = x[row + 1, k] + one * b + other * q
                x[row + 2, k] = x[row + 2, k] + one * c + other * r
                x[row + 3, k] = x[row + 3, k] + one * d + other * s


@inlined
def _lag_product(x: Scratch, row: int, n: int, later: int) -> ComplexLanes:
    """The share of two places, on both sides of the centre, in the sum of x*[n] x[later]."""
    even, odd, next_even, next_odd = (
        x[row, 2 * n],
        x[row, 2 * n + 1],
        x[row, 2 * later],
        x[row, 2 * later + 1],
    )
    return to_complex(even * next_even + odd * next_odd, even * next_odd - odd * next_even)


@inlined
def second_lag(x: Scratch, half: int) -> tuple[ComplexLanes, Lanes]:
    """Means of H and V together: at two samples apart, and the power of those pairs."""
    lag, power = to_complex(0, 0), full(0)
    for row in range(len(x)):
        for n in range(half - 2):
            lag += _lag_product(x, row, n, n + 2)
        for n in range(2 * half - 4):
            power += square(x[row, n]) + square(x[row, n + 4])
    weight = ROWS / (len(x) * max(2 * half - 4, 1))
    return lag * weight, power * (0.5 * weight)


@inlined
def pulse_pair(x: Scratch, energy: Lanes, job: Job) -> tuple[ComplexLanes, ComplexLanes, Lanes]:
    """Means of H and V together: at the short lag, at the long one, and the power of the pairs."""
    half, is_short, segments = job.weather.half, job.weather.is_short, job.segments
    centre, ends, shorts = to_complex(0, 0), full(0), 0.0
    for row in range(len(x)):
        even, odd = x[row, 0], x[row, 1]
        centre += to_complex(0.5 * (even * even - odd * odd), even * odd)
        ends += square(x[row, 2 * half - 2]) + square(x[row, 2 * half - 1])
    at_any, at_short = centre, centre * is_short[0]
    for row in range(0, len(x), ROWS):
        for n in range(half - 1):
            these = _lag_product(x, row, n, n + 1) + _lag_product(x, row + 1, n, n + 1)
            these += _lag_product(x, row + 2, n, n + 1) + _lag_product(x, row + 3, n, n + 1)
            short = item(is_short, n + 1)
            at_any, at_short, shorts = at_any + these, at_short + these * short, shorts + 2 * short
    pairs, shorts = segments * (2 * half - 1), shorts + segments * is_short[0]
    at_long = (at_any - at_short) * (1 / max(pairs - shorts, segments))
    return at_short * (1 / shorts), at_long, (energy - 0.5 * ends) * (1 / pairs)


@inlined
def r1_change(x: Scratch, half: int) -> ComplexLanes:
    """The sum of x*[n] x[n+1] over the later half of each segment, less that over the earlier."""
    real = imag = full(0)
    for i in range(0, len(x), 2):
        q = i + 1
        for n in range(0, 2 * half - 2, 2):
            even_i, even_q, odd_i, odd_q = x[i, n], x[q, n], x[i, n + 1], x[q, n + 1]
            imag += (
                even_i * x[q, n + 2]
                - even_q * x[i, n + 2]
                + (odd_i * x[q, n + 3] - odd_q * x[i, n + 3])
            )
            real += (
                odd_i * x[q, n + 2]
                - odd_q * x[i, n + 2]
                - (even_i * x[q, n + 3] - even_q * x[i, n + 3])
            )
    return to_complex(real, imag)
