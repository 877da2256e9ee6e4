"""One gate's folded series (see `tables`): reading them, and linear work on them.

A gate is `x[row, parity, n]`. Each segment of the dwell has four rows: I and Q of H, then of V.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.model.rays import Floats
from rtproc.moments.lanes import WIDTH, Lanes, full, load
from rtproc.moments.spectral.tables import KINDS, WeatherTables
from rtproc.moments.spectral.vectors import (
    add_multiple,
    cos_sin,
    dot,
    get,
    inlined,
    item,
    lane,
    padded,
    part,
    put,
    total,
)

ROWS = 4
TILE = 8  # gates that are read together: a cache line of each pulse


class Source(NamedTuple):
    """The arrays of a `Series`. One of the first two is empty, so that one kernel serves both."""

    whole: NDArray[np.int16]
    real: Floats
    places: NDArray[np.int64]
    scale: Floats
    skips: NDArray[np.int64]  # [series]: the first sample that is used


class Plan(NamedTuple):
    """What to do, and what the series are."""

    detect: bool  # filter where there is clutter
    filter_all: bool
    refill: bool  # put back the weather that the notch takes
    order: int  # of the filter, if that is fixed; else 0
    fit: bool  # where there is no clutter
    tested: bool  # the fit is used only where it passes its test
    channels: int  # co-polar series: 2, or 1 if the fit is to H alone
    in_turns: bool  # H and V come from different pulses
    cross_polar: bool  # V is the cross-polar series


class Work(NamedTuple):
    """Scratch space. Rows end in a spare vector of zeros, so that they can be read one value on."""

    turned: Floats  # [ROWS, parity, n]
    phases: Floats  # [cos or sin, n]
    components: Floats  # [row, parity, k]: the series in the weather's eigenvectors
    modes: Floats  # [mode, parity, k]: the clutter modes in those
    whitened: Floats  # [mode, parity, k]: the same, made orthonormal under the weather's covariance
    gains: Floats  # [2, parity, k]: 1/(1 + SNR) of each component, and a spare
    factor: Floats  # [mode, mode]: Cholesky's, of the modes' information
    amounts: Floats  # [mode, row]: how much of each mode has been taken out of the series
    scores: Floats  # [mode, row]: the amounts, in units of what weather and noise would give
    excess: Floats  # [2, mode]: mean square score, and the information of each mode
    series: Floats  # [H or V, sample, I or Q]: one segment, unfolded
    means: NDArray[np.complex128]  # [3, kind]: covariances of H, of V, and the model's


def make_work(half: int, segments: int, highest: int) -> Work:
    size, rows, modes = padded(half) + WIDTH, ROWS * segments, padded(highest)
    shapes = (
        (ROWS, 2, size), (2, size), (rows, 2, size), (modes, 2, size), (modes, 2, size),
        (2, 2, size), (modes, modes), (modes, rows), (modes, rows), (2, modes), (2, 2 * half, 2),
    )  # fmt: skip
    arrays: list[Any] = [np.zeros(shape, np.float32) for shape in shapes]
    return Work._make([*arrays, np.zeros((3, KINDS), complex)])


@inlined
def _four_gates(source: Source, at: int) -> Lanes:
    if len(source.whole):
        return load(source.whole, min(at, len(source.whole)))
    return load(source.real, min(at, len(source.real)))


@part
def fold(
    source: Source, dwell: int, pair: tuple[int, int], gate: int, half: int, tile: Floats
) -> None:
    """Read two series of the gates from `gate` on."""
    places, scale = source.places, source.scale
    for row in range(0, tile.shape[1], 2):
        series = pair[row // 2 % 2]
        centre = source.skips[series] + (row // ROWS * 2 + 1) * half
        real, imag = np.uint64(row), np.uint64(row + 1)
        for n in range(np.uint64(half)):
            late, early = (
                (dwell, series, centre + np.int64(n)),
                (dwell, series, centre - 1 - np.int64(n)),
            )
            for first in range(0, TILE, WIDTH // 2):
                at = 2 * (gate + first)
                a = _four_gates(source, item(places, late) + at) * item(scale, late)
                b = _four_gates(source, item(places, early) + at) * item(scale, early)
                even, odd = (a + b) * math.sqrt(0.5), (a - b) * math.sqrt(0.5)
                minus = 0 - odd
                for k in range(WIDTH // 2):
                    tile[first + k, real, 0, n] = lane(even, 2 * k)
                    tile[first + k, imag, 0, n] = lane(even, 2 * k + 1)
                    tile[first + k, real, 1, n] = lane(odd, 2 * k + 1)
                    tile[first + k, imag, 1, n] = lane(minus, 2 * k)


@inlined
def unfold(x: Floats, row: int, half: int, series: Floats) -> None:
    """The segment that starts at `row`, times √2."""
    for s in range(2):
        real, imag = row + 2 * s, row + 2 * s + 1
        for n in range(half):
            even_i, even_q = item(x, (real, 0, n)), item(x, (imag, 0, n))
            odd_i, odd_q = item(x, (real, 1, n)), item(x, (imag, 1, n))
            late, early = np.uint64(half + n), np.uint64(half - 1 - n)
            series[s, late, 0], series[s, late, 1] = even_i - odd_q, even_q + odd_i
            series[s, early, 0], series[s, early, 1] = even_i + odd_q, even_q - odd_i


@inlined
def energy_of(x: Floats, half: int) -> float:
    result = 0.0
    for row in range(len(x)):
        result += dot(x, row, x, row, half)
    return result


@inlined
def rescale(x: Floats, half: int, factor: float) -> None:
    for row in range(len(x)):
        for n in range(0, half, WIDTH):
            put(x, (row, 0, n), factor * get(x, (row, 0, n)))
            put(x, (row, 1, n), factor * get(x, (row, 1, n)))


@part
def polarimetry(x: Floats, weights: Floats, count: int) -> tuple[float, float, complex]:
    """The sums of |H|², |V|² and H* V, with `weights[1]` on the values of each row."""
    hh = vv = real = imag = full(0)
    for row in range(0, len(x), ROWS):
        for parity in range(2):
            for n in range(0, count, WIDTH):
                weight = get(weights, (1, parity, n))
                hi, hq = get(x, (row, parity, n)), get(x, (row + 1, parity, n))
                vi, vq = get(x, (row + 2, parity, n)), get(x, (row + 3, parity, n))
                hh += weight * (hi * hi + hq * hq)
                vv += weight * (vi * vi + vq * vq)
                real += weight * (hi * vi + hq * vq)
                imag += weight * (hi * vq - hq * vi)
    return total(hh), total(vv), complex(total(real), total(imag))


@inlined
def plain_polarimetry(x: Floats, half: int, spare: Floats) -> tuple[float, float, complex]:
    for n in range(0, half, WIDTH):
        put(spare, (1, 0, n), full(1))
        put(spare, (1, 1, n), full(1))
    return polarimetry(x, spare, half)


@part
def set_order(x: Floats, modes: Floats, half: int, old: int, new: int, amounts: Floats) -> None:
    """Take modes out of the series, or put them back, until the first `new` are out."""
    for mode in range(min(old, new), max(old, new)):
        for row in range(len(x)):
            if new > old:
                amounts[mode, row] = dot(x, row, modes, mode, half)
            amount = -amounts[mode, row] if new > old else amounts[mode, row]
            add_multiple(x, row, amount, modes, mode, half)


@inlined
def set_phases(times: Floats, doppler: float, phases: Floats) -> None:
    for n in range(0, len(times), WIDTH):
        cos, sin = cos_sin(get(times, n) * doppler)
        put(phases, (0, n), cos)
        put(phases, (1, n), sin)


@inlined
def turn(x: Floats, first: int, half: int, phases: Floats, turned: Floats) -> None:
    """Take the Doppler shift out of four rows."""
    for n in range(0, half, WIDTH):
        cos, sin = get(phases, (0, n)), get(phases, (1, n))
        for row in range(ROWS):
            even, odd = get(x, (first + row, 0, n)), get(x, (first + row, 1, n))
            put(turned, (row, 0, n), even * cos + odd * sin)
            put(turned, (row, 1, n), odd * cos - even * sin)


@part
def project(
    x: Floats, first: int, vectors: Floats, place: int, count: int, out: Floats, to: int
) -> None:
    """Four rows onto the first `count` of `vectors[place]`. Most of the fit's time goes here."""
    for k in range(0, count, WIDTH):
        e0 = e1 = e2 = e3 = o0 = o1 = o2 = o3 = full(0)
        for n in range(vectors.shape[2]):
            even, odd = get(vectors, (place, 0, n, k)), get(vectors, (place, 1, n, k))
            e0 += even * item(x, (first, 0, n))
            e1 += even * item(x, (first + 1, 0, n))
            e2 += even * item(x, (first + 2, 0, n))
            e3 += even * item(x, (first + 3, 0, n))
            o0 += odd * item(x, (first, 1, n))
            o1 += odd * item(x, (first + 1, 1, n))
            o2 += odd * item(x, (first + 2, 1, n))
            o3 += odd * item(x, (first + 3, 1, n))
        put(out, (to, 0, k), e0)
        put(out, (to + 1, 0, k), e1)
        put(out, (to + 2, 0, k), e2)
        put(out, (to + 3, 0, k), e3)
        put(out, (to, 1, k), o0)
        put(out, (to + 1, 1, k), o1)
        put(out, (to + 2, 1, k), o2)
        put(out, (to + 3, 1, k), o3)


@inlined
def pulse_pair(x: Floats, tables: WeatherTables) -> tuple[complex, complex, float]:
    """Means of H and V together: at the short lag, at the long one, and the power of the pairs."""
    half, is_short = tables.half, tables.is_short
    real = imag = short_real = short_imag = power = pairs = full(0)
    centre, ends = 0j, 0.0
    for n in range(0, half, WIDTH):
        these_real = these_imag = full(0)
        for row in range(len(x)):
            even, odd = get(x, (row, 0, n)), get(x, (row, 1, n))
            next_even, next_odd = get(x, (row, 0, n + 1)), get(x, (row, 1, n + 1))
            these_real += even * next_even + odd * next_odd
            these_imag += even * next_odd - odd * next_even
            power += even * even + odd * odd
        short = get(is_short, n + 1)
        real, imag, pairs = real + these_real, imag + these_imag, pairs + short
        short_real, short_imag = short_real + short * these_real, short_imag + short * these_imag
    for row in range(len(x)):
        even, odd = x[row, 0, 0], x[row, 1, 0]
        centre += complex(0.5 * (even * even - odd * odd), even * odd)
        ends += x[row, 0, half - 1] ** 2 + x[row, 1, half - 1] ** 2
    segments, every, shorts = len(x) // ROWS, 2 * half - 1, 2 * total(pairs) + is_short[0]
    at_short = complex(total(short_real), total(short_imag)) + centre * is_short[0]
    at_long = complex(total(real), total(imag)) + centre - at_short
    return (
        at_short * (1 / (segments * shorts)),
        at_long * (1 / (segments * max(every - shorts, 1))),
        (total(power) - 0.5 * ends) / (segments * every),
    )
