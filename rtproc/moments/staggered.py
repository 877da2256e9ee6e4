"""Velocity from staggered PRT: unfolded at each gate, then checked against the gates beside it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.rays import Floats
from rtproc.moments.estimators import TURN, long_lag, staggered_rad
from rtproc.moments.lanes import WIDTH, angle, anywhere, full, has, inlined, load, part, store

_MOST_FOLDS = 8.5  # intervals nearer than 8:9 cannot choose the fold
# By how much the two phases disagree: beyond the first the neighbours are asked, and beyond the
# second the gate is doubtful unless they settle it. A gate that is sure of itself stands.
_UNSURE_TURNS, _DOUBTFUL_TURNS = 0.15, 0.35
_REACH_GATES = 4
_REPAIRED, _AMBIGUOUS = int(Flag.VELOCITY_REPAIRED), int(Flag.VELOCITY_AMBIGUOUS)
_FILTERED = int(Flag.CLUTTER_FILTERED)


@inlined
def usable_folds(header: Any) -> float:
    """T1 / (T2 - T1) of a stagger that can be unfolded, otherwise 0."""
    folds = np.float64(header.prt_s) / (header.prt2_s - header.prt_s)
    if abs(folds - np.rint(folds)) < 0.01 * folds:
        folds = np.rint(folds)
    return folds if 1 <= folds < _MOST_FOLDS else 0.0


@part
def unfold(
    planes: Floats, ray: int, pools_v: bool, m_s_per_rad: float, folds: float, velocity: Floats,
    flags: NDArray[np.uint32], unfolded: Floats, misfit: Floats,
) -> None:  # fmt: skip
    """`velocity` comes as that over the shorter interval. The last two are room to work in."""
    gates = len(velocity)
    for gate in range(0, gates, WIDTH):
        short = load(velocity, gate) * (1 / m_s_per_rad)
        long = angle(*long_lag(planes, ray, gate, full(1), pools_v))
        doppler, turns = staggered_rad(short, long, folds)
        store(velocity, gate, m_s_per_rad * doppler)
        store(unfolded, gate, m_s_per_rad * doppler)
        store(misfit, gate, turns)
    interval_m_s = TURN * folds * abs(m_s_per_rad)
    step_m_s = interval_m_s / (2 * folds + 1)  # a turn of the phase over T1 + T2
    for first in range(0, gates, WIDTH):
        unsure, bits = load(misfit, first) > _UNSURE_TURNS, load(flags, first)
        if not anywhere(unsure | has(bits, _FILTERED)):
            continue
        for gate in range(first, min(first + WIDTH, gates)):
            filtered = flags[gate] & _FILTERED != 0 and not np.isnan(misfit[gate])
            if filtered:
                # The filter's covariances agree with whichever alias of the spectrum it chose.
                shift_m_s = _vote(unfolded[:gates], gate, step_m_s, int(folds), interval_m_s)
            elif misfit[gate] > _UNSURE_TURNS:
                # A wrong fold adds a turn to both phases, and so two to their sum.
                shift_m_s = _vote(unfolded[:gates], gate, 2 * step_m_s, 1, interval_m_s)
            else:
                continue
            if abs(shift_m_s) > 0:
                velocity[gate] = _wrap(unfolded[gate] + shift_m_s, interval_m_s)
                flags[gate] |= _REPAIRED
            elif np.isnan(shift_m_s) and (filtered or misfit[gate] > _DOUBTFUL_TURNS):
                flags[gate] |= _AMBIGUOUS


@inlined
def _wrap(value: float, period: float) -> float:
    return value - period * np.rint(value / period)


@part
def _vote(unfolded: Floats, gate: int, step_m_s: float, most: int, interval_m_s: float) -> float:
    """The shift of up to `most` steps that brings this gate to most of its neighbours, or NaN."""
    for k in range(2 * most + 1):
        shift_m_s = (k + 1) // 2 * (step_m_s if k % 2 else -step_m_s)
        voters = agreeing = 0
        for near in range(max(gate - _REACH_GATES, 0), min(gate + _REACH_GATES + 1, len(unfolded))):
            if near != gate and not np.isnan(unfolded[near]):
                off_m_s = _wrap(unfolded[gate] + shift_m_s - unfolded[near], interval_m_s)
                voters, agreeing = voters + 1, agreeing + (abs(off_m_s) < 0.35 * step_m_s)
        if agreeing >= 2 and 2 * agreeing > voters:
            return shift_m_s
    return np.nan
