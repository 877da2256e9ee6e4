"""The per-sample work: from time series to the covariances that `series` names.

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

from rtproc.kernels.series import (
    FIRST,
    LAG,
    PACKED_ROWS,
    PEAK,
    R0_H,
    R0_HX,
    R0_V,
    R0_VX,
    R1_H,
    R1_V,
    RHV,
    STEP,
    TARGET,
    A,
    B,
    H,
    Series,
    V,
)
from rtproc.kernels.simd import (
    WIDTH,
    Lanes,
    at_least,
    evens,
    full,
    helper,
    inlined,
    kernel,
    load,
    load_whole,
    multiply_add,
    odds,
    prefetch,
    store,
    store_whole,
    swapped,
    total,
    unrolled_kernel,
    where,
)
from rtproc.model.rays import Floats

Rows = NDArray[np.int64]

MAX_POWER = 1e30  # a sample beyond it is no more a measurement than NaN is
_PASS = 8  # pulses summed in registers
_SPAN = 512  # pulses summed before their sum joins the total, which keeps float32 accurate
_TILE = 256  # vectors whose sums stay in the cache together
_AHEAD = 64  # items, along a row
_LONG_ROW_GATES = 750  # the processor's own prefetching hardly gets going in a shorter row
_CACHE_WAYS, _CACHE_WAY_BYTES, _LINE_BYTES = 8, 4096, 64


@dataclass(frozen=True, eq=False)
class PackedCovariances:
    packed: Floats  # [dwell, row, gate]; rows that the mode does not form hold anything
    missing: NDArray[np.int32] | None  # [dwell, gate]: samples left out, if there were any


def covariances(series: Series) -> PackedCovariances:
    """The means of `series.terms`, and PEAK. Samples that are not numbers are left out."""
    packed = np.empty((len(series.length), PACKED_ROWS, series.gates), np.float32)
    arrays = (series.samples, series.rows, series.scale, series.length, series.terms, packed)
    if not _sum_all(*arrays):
        return PackedCovariances(packed, None)
    missing = np.zeros((len(packed), series.gates), np.int32)
    _sum_intact(*arrays, missing)
    return PackedCovariances(packed, missing if missing.any() else None)


def scaled(samples: NDArray[Any], values: Lanes, scale: float) -> Lanes:
    return values * scale if samples.dtype == np.int16 else values


@overload(scaled, jit_options={"forceinline": True})
def _scaled(samples, values, scale):  # type: ignore[no-untyped-def]
    if samples.dtype == types.int16:
        return lambda samples, values, scale: values * scale
    return lambda samples, values, scale: values


@inlined
def _read(samples: NDArray[Any], rows: Rows, scale: Floats, series: int, n: int, at: int) -> Lanes:
    place = (np.uint64(series), np.uint64(n))
    return scaled(samples, load_whole(samples, rows[place] + at), scale[place])


@inlined
def _add(sums: Floats, vector: int, slot: int, values: Lanes, fresh: bool) -> None:
    at = (vector, slot, 0)
    store_whole(sums, at, values if fresh else values + load_whole(sums, at))


@inlined
def _sum_usual(
    samples: NDArray[Any],
    rows: Rows,
    scale: Floats,
    first: int,
    count: int,
    start: int,
    ahead: int,
    sums: Floats,
    both: bool,
) -> None:
    """The sums that nearly every mode needs, of `count` samples, with one read of each.

    Their slots are their packed rows; H*[n] V[n] is in that of RHV. Sample n's lag is from n - 1.
    """
    fresh = first % _SPAN == 0
    for vector in range(len(sums)):
        at = start + vector * WIDTH
        power_h = power_v = h_real = h_imag = v_real = v_imag = hv_real = hv_imag = full(0)
        last_h = last_v = full(0)
        if first > 0:
            last_h = _read(samples, rows, scale, H, first - 1, at)
            last_v = _read(samples, rows, scale, V, first - 1, at)
        peak = full(0) if fresh else load_whole(sums, (vector, PEAK, 0))
        for k in range(count):
            n = np.uint64(first + k)
            prefetch(samples, rows[H, n] + at + ahead)
            h = _read(samples, rows, scale, H, n, at)
            h_real = multiply_add(last_h, h, h_real)
            h_imag = multiply_add(last_h, swapped(h), h_imag)
            square, last_h = h * h, h
            power_h += square
            if both:
                prefetch(samples, rows[V, n] + at + ahead)
                v = _read(samples, rows, scale, V, n, at)
                v_real = multiply_add(last_v, v, v_real)
                v_imag = multiply_add(last_v, swapped(v), v_imag)
                hv_real, hv_imag = multiply_add(h, v, hv_real), multiply_add(h, swapped(v), hv_imag)
                power_v, square, last_v = multiply_add(v, v, power_v), multiply_add(v, v, square), v
            peak = at_least(peak, square)
        store_whole(sums, (vector, PEAK, 0), peak)
        _add(sums, vector, R0_H, power_h, fresh)
        _add(sums, vector, R1_H, h_real, fresh)
        _add(sums, vector, R1_H + 1, h_imag, fresh)
        if both:
            _add(sums, vector, R0_V, power_v, fresh)
            _add(sums, vector, R1_V, v_real, fresh)
            _add(sums, vector, R1_V + 1, v_imag, fresh)
            _add(sums, vector, RHV, hv_real, fresh)
            _add(sums, vector, RHV + 1, hv_imag, fresh)


@inlined
def _sum_term(
    samples: NDArray[Any],
    rows: Rows,
    scale: Floats,
    term: Rows,
    first: int,
    stop: int,
    start: int,
    ahead: int,
    sums: Floats,
    slot: int,
) -> None:
    """Any one term: those of its pairs whose later sample is from `first` to `stop`."""
    a, b, lag, step = term[A], term[B], term[LAG], term[STEP]
    fresh, begin = first % _SPAN == 0, max(first - max(lag, 0), term[FIRST])
    begin += (term[FIRST] - begin) % step
    count = (stop - max(lag, 0) - begin + step - 1) // step
    if _is_power(term):
        for vector in range(len(sums)):
            at, real = start + vector * WIDTH, full(0)
            for n in range(begin, begin + count):
                prefetch(samples, rows[a, np.uint64(n)] + at + ahead)
                x = _read(samples, rows, scale, a, n, at)
                real = multiply_add(x, x, real)
            _add(sums, vector, slot, real, fresh)
        return
    for vector in range(len(sums)):
        at, real, imag = start + vector * WIDTH, full(0), full(0)
        for k in range(count):
            x = _read(samples, rows, scale, a, begin + k * step, at)
            y = _read(samples, rows, scale, b, begin + k * step + lag, at)
            real, imag = multiply_add(x, y, real), multiply_add(x, swapped(y), imag)
        _add(sums, vector, slot, real, fresh)
        _add(sums, vector, slot + 1, imag, fresh)


@inlined
def _is_power(term: Rows) -> bool:
    return term[A] == term[B] and term[LAG] == 0


@inlined
def pair_count(term: Rows, length: int) -> int:
    return max(length - max(term[LAG], 0) - term[FIRST] + term[STEP] - 1, 0) // term[STEP]


@inlined
def _plan_reading(rows: Rows, length: int, gates: int, item_bytes: int) -> tuple[int, int]:
    """The pulses of a pass, and how many items ahead to prefetch."""
    crowd = 0
    for series in range(1 + (rows[H, 0] != rows[V, 0])):
        for n in range(min(length, _PASS + 1)):
            apart = (rows[series, n] - rows[H, 0]) * item_bytes + _LINE_BYTES
            crowd += apart % _CACHE_WAY_BYTES < 2 * _LINE_BYTES
    if crowd > _CACHE_WAYS:  # rows a power of two apart push each other out of the cache
        return _PASS // 2, _AHEAD
    if length > _PASS and (gates < _LONG_ROW_GATES or item_bytes == 2):
        return _PASS, rows[H, _PASS] - rows[H, 0]
    return _PASS, _AHEAD


@helper
def _find_slots(terms: Rows, both: bool, slots: Rows) -> int:
    """Give each term the slot where it is summed, and return the number of slots."""
    count = PEAK + 1
    for t, term in enumerate(terms):
        if term[STEP] > 1 or max(term[A], term[B]) > V or (term[A] != term[B] and term[LAG]):
            slots[t] = count
            count += 2 - _is_power(term)
        elif term[A] != term[B]:
            slots[t] = RHV if both else R0_H
        elif both or term[A] == H:
            slots[t] = term[TARGET]
        else:
            slots[t] = R0_H if term[TARGET] == R0_V else R1_H
    return count


@unrolled_kernel
def _sum_all(
    samples: NDArray[Any], rows: Rows, scale: Floats, length: Rows, terms: Rows, packed: Floats
) -> bool:
    """Returns whether gates are left for `_sum_intact`, marked by NaN in PEAK: those with samples
    that are not numbers, and those of a ray that does not fill one vector.
    """
    gates, slots = packed.shape[2], np.empty(terms.shape[1], np.int64)
    vectors = 2 * gates // WIDTH
    room = np.empty(min(vectors, _TILE) * 2 * PACKED_ROWS * WIDTH, np.float32)
    tiles = -(-vectors // _TILE)
    left_over = False
    for d in range(len(packed)):
        at, factor, both = rows[d], scale[d], rows[d, H, 0] != rows[d, V, 0]
        used = _find_slots(terms[d], both, slots)
        pulses, ahead = _plan_reading(at, length[d], gates, samples.itemsize)
        for tile in range(tiles + (2 * gates > vectors * WIDTH > 0)):
            size, start = min(_TILE, vectors - tile * _TILE), tile * _TILE * WIDTH
            if tile == tiles:  # the gates that are left over, with some that are not
                size, start = 1, 2 * gates - WIDTH
            sums = room[: size * used * WIDTH].reshape(size, used, WIDTH)
            for first in range(0, length[d], pulses):
                stop = min(first + pulses, length[d])
                if both and stop - first == _PASS:  # as a constant, so that the loop is unrolled
                    _sum_usual(samples, at, factor, first, _PASS, start, ahead, sums, True)
                elif both and stop - first == _PASS // 2:
                    _sum_usual(samples, at, factor, first, _PASS // 2, start, ahead, sums, True)
                elif both:
                    _sum_usual(samples, at, factor, first, stop - first, start, ahead, sums, True)
                else:
                    _sum_usual(samples, at, factor, first, stop - first, start, ahead, sums, False)
                for t, slot in enumerate(slots):
                    if slot > PEAK:
                        term = terms[d, t]
                        _sum_term(samples, at, factor, term, first, stop, start, ahead, sums, slot)
                if stop == length[d] or stop % _SPAN == 0:
                    fresh = stop <= _SPAN
                    _join(sums, slots, terms[d], length[d], both, fresh, start // 2, packed[d])
        if not vectors:
            store(packed, (d, PEAK, 0), np.nan)
        left_over |= _mark_unsound(terms[d], length[d], packed[d])
    return left_over


@helper
def _join(
    sums: Floats,
    slots: Rows,
    terms: Rows,
    length: int,
    both: bool,
    fresh: bool,
    first_gate: int,
    packed: Floats,
) -> None:
    """Bring the halves of one span's sums together, and add them to the means."""
    last = len(sums) - 1
    for t, term in enumerate(terms):
        for imaginary in range(2 - _is_power(term)):
            slot, row = slots[t] + imaginary, term[TARGET] + imaginary
            weight, sign = 1 / pair_count(term, length), 1 - 2 * imaginary
            if imaginary and slots[t] == RHV and term[A] == V:
                weight = -weight  # V*[n] H[n] is the conjugate
            if imaginary and slots[t] == R0_H:
                slot, weight = R0_H, 0.0  # V repeats H
            for vector in range(0, len(sums), 2):
                low = load_whole(sums, (vector, slot, 0))
                high = load_whole(sums, (min(vector + 1, last), slot, 0))
                mean = multiply_add(odds(low, high), sign, evens(low, high)) * weight
                place = (row, first_gate + vector * (WIDTH // 2))
                store(packed, place, mean if fresh else mean + load(packed, place))
    for vector in range(0, len(sums), 2):
        low = load_whole(sums, (vector, PEAK, 0))
        high = load_whole(sums, (min(vector + 1, last), PEAK, 0))
        peak = at_least(evens(low, high), odds(low, high)) * (1 if both else 2)
        top = (PEAK, first_gate + vector * (WIDTH // 2))
        store(packed, top, peak if fresh else at_least(peak, load(packed, top)))


@helper
def _mark_unsound(terms: Rows, length: int, packed: Floats) -> bool:
    """Make PEAK NaN where a sample was not a number, and return whether any PEAK is NaN."""
    crossed, peaks = terms[-1, TARGET] == R0_HX, full(0)
    for gate in range(0, packed.shape[1], WIDTH):
        power = load(packed, (R0_H, gate)) + load(packed, (R0_V, gate))
        if crossed:
            power += load(packed, (R0_VX, gate)) + load(packed, (R0_HX, gate))
        peak = where(power * length < MAX_POWER, load(packed, (PEAK, gate)), np.nan)
        store(packed, (PEAK, gate), peak)
        peaks += peak
    return np.isnan(total(peaks))


@inlined
def _intact(samples: NDArray[Any], at: int, scale: float) -> tuple[Lanes, Lanes]:
    """Four samples with zero for each that is not a number, and 1 for each that is."""
    x = scaled(samples, load(samples, at), scale)
    sound = x * x + swapped(x * x) < MAX_POWER
    return where(sound, x, 0), where(sound, 1, 0)


@kernel
def _sum_intact(
    samples: NDArray[Any],
    rows: Rows,
    scale: Floats,
    length: Rows,
    terms: Rows,
    packed: Floats,
    missing: NDArray[np.int32],
) -> None:
    """The slow way, for gates whose PEAK is NaN: means over the pairs that are intact."""
    gates = packed.shape[2]
    totals, held = np.empty((3, WIDTH)), np.empty((3, WIDTH), np.float32)
    for d in range(len(packed)):
        for first in range(0, gates, WIDTH // 2):
            stop = min(first + WIDTH // 2, gates)
            left = False
            for gate in range(first, stop):
                left |= np.isnan(packed[d, PEAK, gate])
            if not left:
                continue
            for t in range(terms.shape[1]):
                row, a, b, lag, begin, step = terms[d, t]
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
                    store(held, (0, 0), real + swapped(real))
                    store(held, (1, 0), imag - swapped(imag))
                    store(held, (2, 0), pairs)
                    for k in range(3 * WIDTH):
                        totals.flat[k] += held.flat[k]
                for gate in range(first, stop):
                    lane = 2 * (gate - first)
                    packed[d, row, gate] = totals[0, lane] / totals[2, lane]
                    if a == b and lag == 0:
                        missing[d, gate] += length[d] - int(totals[2, lane])
                    else:
                        packed[d, row + 1, gate] = totals[1, lane] / totals[2, lane]
            peak = full(0)
            for n in range(length[d]):
                h, _ = _intact(samples, rows[d, H, n] + 2 * first, scale[d, H, n])
                v, _ = _intact(samples, rows[d, V, n] + 2 * first, scale[d, V, n])
                peak = at_least(peak, h * h + v * v)
            store(held, (0, 0), at_least(peak, swapped(peak)))
            for gate in range(first, stop):
                packed[d, PEAK, gate] = held[0, 2 * (gate - first)]
