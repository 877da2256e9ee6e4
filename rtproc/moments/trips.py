"""Flags second-trip echo, where the transmit phase changes from pulse to pulse.

Cohering to the last pulse makes the echo of the pulse before it white. That echo is coherent
again with the phases of that pulse, which is how it is found.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.rays import Floats
from rtproc.moments.covariances import LARGEST_POWER
from rtproc.moments.lanes import WIDTH, kernel, load, multiply_add, store, swapped, where
from rtproc.moments.series import FIRST, LAG_H, PLANE, POWER_H, STEP, H, Series

_REACH = 2  # gates on each side
# Squared coherence times the number of pairs has a mean of 1 without a second trip.
_OWN_EVIDENCE, _MEAN_EVIDENCE, _EVIDENCE_CAP = 2.0, 3.3, 8.0
_SECOND_TRIP = np.uint32(Flag.SECOND_TRIP)


def flag_second_trip(
    series: Series, planes: Floats, dwell: int, sent_rad: NDArray[Any], flags: NDArray[np.uint32]
) -> None:
    """`series` is cohered to the first trip, and `sent_rad` is for each pulse of the dwell."""
    term = next(term for term in series.terms[dwell] if term[PLANE] == LAG_H)
    pairs = np.arange(term[FIRST], series.length[dwell] - 1, term[STEP])
    left_rad = np.diff(sent_rad, prepend=np.nan)[series.pulse[dwell, H, : series.length[dwell]]]
    turns = np.exp(1j * (left_rad[pairs + 1] - left_rad[pairs]))
    known = np.isfinite(turns)
    if known.sum() >= 4:
        rows, scale = series.rows[dwell, H], series.scale[dwell, H]
        _flag(series.samples, rows, scale, pairs[known], turns[known], planes[dwell], flags[dwell])


@kernel
def _flag(
    flat: NDArray[Any],
    rows: NDArray[np.int64],
    scale: Floats,
    pairs: NDArray[np.int64],
    turns: NDArray[np.complex128],
    planes: Floats,
    flags: NDArray[np.uint32],
) -> None:
    gates = len(flags)
    sums, leak = np.zeros((4, 2 * gates), np.float32), 0j
    for k in range(len(pairs)):
        n = pairs[k]
        turn = turns[k] * (scale[n] * scale[n + 1])
        leak += turns[k]
        for item in range(0, 2 * gates, WIDTH):
            x, y = load(flat, rows[n] + item), load(flat, rows[n + 1] + item)
            sound = multiply_add(x, x, y * y)
            sound = sound + swapped(sound) < LARGEST_POWER
            real, imag = where(sound, x * y, 0), where(sound, x * swapped(y), 0)
            store(sums, (0, item), multiply_add(real, turn.real, load(sums, (0, item))))
            store(sums, (1, item), multiply_add(real, turn.imag, load(sums, (1, item))))
            store(sums, (2, item), multiply_add(imag, turn.real, load(sums, (2, item))))
            store(sums, (3, item), multiply_add(imag, turn.imag, load(sums, (3, item))))
    evidence = np.zeros(gates + 2 * _REACH)
    for gate in range(gates):
        i, q = 2 * gate, 2 * gate + 1
        lag = complex(sums[0, i] + sums[0, q], sums[1, i] + sums[1, q])
        lag += 1j * complex(sums[2, i] - sums[2, q], sums[3, i] - sums[3, q])
        # One run of phases leaves the same share of the first trip coherent at every gate.
        lag -= leak * complex(planes[LAG_H, gate], planes[LAG_H + 1, gate])
        if planes[POWER_H, gate] > 0:
            squared = (lag.real**2 + lag.imag**2) / np.float64(planes[POWER_H, gate]) ** 2
            evidence[gate + _REACH] = squared / len(pairs)
    for gate in range(gates):
        own, total = evidence[gate + _REACH], 0.0
        for near in range(gate, gate + 2 * _REACH + 1):
            total += min(evidence[near], _EVIDENCE_CAP)
        if own > 2 * _EVIDENCE_CAP or (
            own > _OWN_EVIDENCE and total > _MEAN_EVIDENCE * (2 * _REACH + 1)
        ):
            flags[gate] |= _SECOND_TRIP
