"""The per-sample work: from time series to the covariance planes that `series` names.

The kernels keep I and Q side by side, four gates to a vector. A product x y then holds the two
halves of Re x* y, and x swapped(y) those of Im x* y; the halves meet once, at the end. Gates run
inside pulses, so that memory is read in order, and several pulses are summed in registers.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import NDArray

from rtproc.model.rays import Floats
from rtproc.moments.lanes import (
    WIDTH,
    Lanes,
    at_least,
    evens,
    full,
    inlined,
    kernel,
    load,
    load_whole,
    multiply_add,
    odds,
    prefetch,
    store,
    swapped,
    where,
)
from rtproc.moments.series import (
    FIRST,
    HV,
    LAG,
    LAG_H,
    LAG_V,
    PEAK,
    PLANE,
    PLANES,
    POWER_H,
    POWER_V,
    STEP,
    VH,
    A,
    B,
    H,
    Series,
    V,
)

LARGEST_POWER = 1e30  # a sample beyond it is no more a measurement than NaN is
_PASS = 8  # pulses summed in registers
_SPAN = 512  # pulses summed before their sum joins the total, which keeps float32 accurate
_TILE = 1024  # gates whose sums stay in the cache together
_AHEAD = 64  # items


@dataclass(frozen=True, eq=False)
class Covariances:
    planes: Floats  # [dwell, plane, gate]; planes that the mode does not form hold anything
    missing: NDArray[np.int32] | None  # [dwell, gate]: samples left out, if there were any


def covariances(series: Series) -> Covariances:
    """The means of `series.terms`, and PEAK. Samples that are not numbers are left out."""
    planes = np.empty((len(series.length), PLANES, series.gates), np.float32)
    arrays = (series.samples, series.rows, series.scale, series.length, series.terms, planes)
    if not _sum_all(*arrays):
        return Covariances(planes, None)
    missing = np.zeros((len(planes), series.gates), np.int32)
    _sum_intact(*arrays, missing)
    return Covariances(planes, missing if missing.any() else None)


def scaled(samples: NDArray[Any], values: Lanes, scale: float) -> Lanes:
    raise NotImplementedError("only for kernels")


@overload(scaled, jit_options={"forceinline": True})
def _scaled(samples, values, scale):  # type: ignore[no-untyped-def]
    if samples.dtype == types.int16:
        return lambda samples, values, scale: values * scale
    return lambda samples, values, scale: values


@inlined
def _add(sums: Floats, item: int, plane: int, values: Lanes) -> None:
    at = (item * PLANES) + plane * WIDTH
    store(sums, at, load_whole(sums, at) + values)


@kernel
def _sum_usual(
    samples: NDArray[Any],
    rows: NDArray[np.int64],
    scale: Floats,
    first: int,
    stop: int,
    start: int,
    items: int,
    sums: Floats,
) -> None:
    """The sums that nearly every mode needs, of samples `first` to `stop`, with one read of each.

    H*[n] V[n] goes to HV. The lag of sample n is that from n - 1.
    """
    before = max(first - 1, 0)
    for item in range(0, items, WIDTH):
        at = start + item
        power_h = power_v = h_real = h_imag = v_real = v_imag = hv_real = hv_imag = full(0)
        last_h = last_v = full(0)
        if first > 0:
            last_h = scaled(samples, load_whole(samples, rows[H, before] + at), scale[H, before])
            last_v = scaled(samples, load_whole(samples, rows[V, before] + at), scale[V, before])
        peak = load_whole(sums, item * PLANES + PEAK * WIDTH)
        for n in range(np.uint64(first), np.uint64(stop)):
            prefetch(samples, rows[H, n] + at + _AHEAD)
            prefetch(samples, rows[V, n] + at + _AHEAD)
            h = scaled(samples, load_whole(samples, rows[H, n] + at), scale[H, n])
            v = scaled(samples, load_whole(samples, rows[V, n] + at), scale[V, n])
            h_real, v_real = multiply_add(last_h, h, h_real), multiply_add(last_v, v, v_real)
            h_imag = multiply_add(last_h, swapped(h), h_imag)
            v_imag = multiply_add(last_v, swapped(v), v_imag)
            hv_real, hv_imag = multiply_add(h, v, hv_real), multiply_add(h, swapped(v), hv_imag)
            square_h, square_v = h * h, v * v
            power_h, power_v = power_h + square_h, power_v + square_v
            both = square_h + square_v
            peak = at_least(peak, both + swapped(both))
            last_h, last_v = h, v
        store(sums, item * PLANES + PEAK * WIDTH, peak)
        _add(sums, item, POWER_H, power_h)
        _add(sums, item, POWER_V, power_v)
        _add(sums, item, LAG_H, h_real)
        _add(sums, item, LAG_H + 1, h_imag)
        _add(sums, item, LAG_V, v_real)
        _add(sums, item, LAG_V + 1, v_imag)
        _add(sums, item, HV, hv_real)
        _add(sums, item, HV + 1, hv_imag)


@kernel
def _sum_term(
    samples: NDArray[Any],
    rows: NDArray[np.int64],
    scale: Floats,
    term: NDArray[np.int64],
    first: int,
    stop: int,
    start: int,
    items: int,
    sums: Floats,
    plane: int,
) -> None:
    """The sum of any one term, for n from `first` to `stop`."""
    a, b, lag, step = np.uint64(term[A]), np.uint64(term[B]), term[LAG], term[STEP]
    for item in range(0, items, WIDTH):
        at = start + item
        real = imag = full(0)
        n = first
        while n < stop:
            i, j = np.uint64(n), np.uint64(n + lag)
            x = scaled(samples, load_whole(samples, rows[a, i] + at), scale[a, i])
            if a == b and lag == 0:
                prefetch(samples, rows[a, i] + at + _AHEAD)
                real = multiply_add(x, x, real)
            else:
                y = scaled(samples, load_whole(samples, rows[b, j] + at), scale[b, j])
                real, imag = multiply_add(x, y, real), multiply_add(x, swapped(y), imag)
            n += step
        _add(sums, item, plane, real)
        if not _is_power(term):
            _add(sums, item, plane + 1, imag)


@inlined
def _is_power(term: NDArray[np.int64]) -> bool:
    return term[A] == term[B] and term[LAG] == 0


@inlined
def _stop(term: NDArray[np.int64], length: int) -> int:
    return length - max(term[LAG], 0)


@inlined
def pair_count(term: NDArray[np.int64], length: int) -> int:
    return max(_stop(term, length) - term[FIRST] + term[STEP] - 1, 0) // term[STEP]


@inlined
def _source(term: NDArray[np.int64]) -> tuple[int, bool]:
    """Where the term is summed, and whether `_sum_usual` does that."""
    if term[STEP] == 1 and term[A] != term[B] and term[LAG] == 0:
        return HV, True
    if term[STEP] == 1 and term[A] == term[B] and term[A] <= V:
        return term[PLANE], True
    if term[PLANE] == HV and term[STEP] == 1:
        return VH, False  # a dwell that starts on V, where the usual sum is that of VH
    return term[PLANE], False


@kernel
def _sum_all(
    samples: NDArray[Any],
    rows: NDArray[np.int64],
    scale: Floats,
    length: NDArray[np.int64],
    terms: NDArray[np.int64],
    planes: Floats,
) -> bool:
    """Returns whether some gates are left for `_sum_intact`; their PEAK is NaN."""
    gates = planes.shape[2]
    # The last vector may run past the row's end. Those lanes are dropped, but must be readable.
    padded = (2 * gates + WIDTH - 1) // WIDTH * WIDTH
    sums = np.empty((2 * min(gates, _TILE) + 2 * WIDTH) * PLANES, np.float32)
    spare = np.empty_like(sums)
    left_over = False
    for d in range(len(planes)):
        readable = padded if rows[d].max() + padded <= len(samples) else padded - WIDTH
        for start in range(0, readable, 2 * _TILE):
            items = min(2 * _TILE, readable - start)
            for span in range(0, length[d], _SPAN):
                sums[:] = 0
                for first in range(span, min(span + _SPAN, length[d]), _PASS):
                    stop = min(first + _PASS, length[d])
                    _sum_usual(samples, rows[d], scale[d], first, stop, start, items, sums)
                    for term in terms[d]:
                        plane, usual = _source(term)
                        if usual:
                            continue
                        if first == span:
                            _clear(spare, items, plane, 2 - _is_power(term))
                        # Each pair is summed in the pass that brings its later sample.
                        late = max(term[LAG], 0)
                        n = max(first - late, term[FIRST])
                        n += (term[FIRST] - n) % term[STEP]
                        _sum_term(
                            samples, rows[d], scale[d], term, n, stop - late, start, items,
                            spare, plane,
                        )  # fmt: skip
                _join(sums, spare, terms[d], length[d], span == 0, start // 2, items, planes[d])
        for gate in range(0, gates, WIDTH):
            power = full(0)
            for term in terms[d]:
                if _is_power(term):
                    power += load(planes, (d, term[PLANE], gate))
            sound = power * length[d] < LARGEST_POWER
            store(planes, (d, PEAK, gate), where(sound, load(planes, (d, PEAK, gate)), np.nan))
        planes[d, PEAK, readable // 2 :] = np.nan
        for gate in range(gates):
            left_over |= np.isnan(planes[d, PEAK, gate])
    return left_over


@inlined
def _clear(sums: Floats, items: int, plane: int, count: int) -> None:
    for item in range(0, items + WIDTH, WIDTH):
        for part in range(count):
            store(sums, item * PLANES + (plane + part) * WIDTH, 0)


@kernel
def _join(
    sums: Floats,
    spare: Floats,
    terms: NDArray[np.int64],
    length: int,
    fresh: bool,
    first_gate: int,
    items: int,
    planes: Floats,
) -> None:
    """Bring the halves of one span's sums together, and add them to the means."""
    for term in terms:
        source, usual = _source(term)
        held = sums if usual else spare
        for part in range(2 - _is_power(term)):
            weight = 1 / np.float64(pair_count(term, length))
            if part and source == HV and term[A] == V:
                weight = -weight
            for item in range(0, items, 2 * WIDTH):
                at = item * PLANES + (source + part) * WIDTH
                low, high = load_whole(held, at), load_whole(held, at + WIDTH * PLANES)
                mean = multiply_add(odds(low, high), 1 - 2 * part, evens(low, high)) * weight
                place = (term[PLANE] + part, first_gate + item // 2)
                store(planes, place, mean if fresh else mean + load(planes, place))
    for item in range(0, items, 2 * WIDTH):
        at, top = item * PLANES + PEAK * WIDTH, (PEAK, first_gate + item // 2)
        peak = evens(load_whole(sums, at), load_whole(sums, at + WIDTH * PLANES))
        store(planes, top, peak if fresh else at_least(peak, load(planes, top)))


@inlined
def _intact(samples: NDArray[Any], at: int, scale: float) -> tuple[Lanes, Lanes]:
    """Four samples with zero for each that is not a number, and 1 for each that is."""
    x = scaled(samples, load(samples, at), scale)
    sound = x * x + swapped(x * x) < LARGEST_POWER
    return where(sound, x, 0), where(sound, 1, 0)


@kernel
def _sum_intact(
    samples: NDArray[Any],
    rows: NDArray[np.int64],
    scale: Floats,
    length: NDArray[np.int64],
    terms: NDArray[np.int64],
    planes: Floats,
    missing: NDArray[np.int32],
) -> None:
    """The slow way, for gates whose PEAK is NaN: means over the pairs that are intact."""
    gates = planes.shape[2]
    totals, part = np.empty((3, WIDTH)), np.empty((3, WIDTH), np.float32)
    for d in range(len(planes)):
        for first in range(0, gates, WIDTH // 2):
            stop = min(first + WIDTH // 2, gates)
            left = False
            for gate in range(first, stop):
                left |= np.isnan(planes[d, PEAK, gate])
            if not left:
                continue
            for t in range(terms.shape[1]):
                plane, a, b, lag, begin, step = terms[d, t]
                end = length[d] - max(lag, 0)
                totals[:] = 0
                for span in range(begin, end, _SPAN):
                    real = imag = pairs = full(0)
                    for n in range(span, min(span + _SPAN, end), step):
                        m = n + lag
                        x, has_x = _intact(samples, rows[d, a, n] + 2 * first, scale[d, a, n])
                        y, has_y = _intact(samples, rows[d, b, m] + 2 * first, scale[d, b, m])
                        real, imag = multiply_add(x, y, real), multiply_add(x, swapped(y), imag)
                        pairs = multiply_add(has_x, has_y, pairs)
                    store(part, (0, 0), real + swapped(real))
                    store(part, (1, 0), imag - swapped(imag))
                    store(part, (2, 0), pairs)
                    for k in range(3 * WIDTH):
                        totals.flat[k] += part.flat[k]
                for gate in range(first, stop):
                    lane = 2 * (gate - first)
                    planes[d, plane, gate] = totals[0, lane] / totals[2, lane]
                    if a == b and lag == 0:
                        missing[d, gate] += length[d] - int(totals[2, lane])
                    else:
                        planes[d, plane + 1, gate] = totals[1, lane] / totals[2, lane]
            peak = full(0)
            for n in range(length[d]):
                h, _ = _intact(samples, rows[d, H, n] + 2 * first, scale[d, H, n])
                v, _ = _intact(samples, rows[d, V, n] + 2 * first, scale[d, V, n])
                both = h * h + v * v
                peak = at_least(peak, both + swapped(both))
            store(part, (0, 0), peak)
            for gate in range(first, stop):
                planes[d, PEAK, gate] = part[0, 2 * (gate - first)]
