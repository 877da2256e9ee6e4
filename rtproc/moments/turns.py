"""ΦDP and velocity where H and V take turns, so that arg Ra = ω + ΦDP and arg Rb = ω - ΦDP.

Half their difference (Bringi et al. 1991, equation 9) is ΦDP but for 180°, and the wrong choice
moves the velocity by the Nyquist velocity. With H, H, V, V the lag-1 phase decides; otherwise
continuity along the ray does.
"""

import math
from typing import Any

import numpy as np

from rtproc.model.rays import Floats
from rtproc.moments.estimators import DEGREES, TURN, pair, pooled, read
from rtproc.moments.lanes import (
    WIDTH,
    absolute,
    angle,
    anywhere,
    at_most,
    load_whole,
    magnitude,
    part,
    rounded,
    store_whole,
    where,
    wrapped,
)
from rtproc.moments.series import VH

# The rows of `work`. The first three are the results, in radians: ΦDP less the system phase,
# the Doppler phase, and how far alternate ΦDP lay from the track that chose its half turn.
PHIDP, DOPPLER, OFF_TRACK, _LIKE, _WEIGHT, _COHERENT, _SMOOTH, _MOVES, TURN_ROWS = range(9)
DOUBTFUL_RAD = math.radians(60)  # of the 90° at which the other half turn is as near

# Alternate ΦDP starts within 90° of this: a little above the system phase (DZ98 III.3.1).
_START_RAD = math.radians(15)
_SMOOTH_RAD = math.radians(25)  # from gate to gate, in echo that ΦDP is followed through


@part
def phases_in_turns(
    planes: Floats, noise: Floats, ray: int, samples: int, recipe: Any, work: Floats
) -> None:
    """`work` has TURN_ROWS rows that reach two vectors past the ray, and began as zeros."""
    gates, lag_pulses, sign = planes.shape[2], recipe.lag_pulses, recipe.phidp_factor
    system, chance = recipe.system_phidp_deg / DEGREES, min(6 / samples, 0.4)
    for gate in range(0, gates, WIDTH):
        means = read(planes, noise, ray, gate)
        ra, rb = means.hv, pair(planes, ray, VH, gate, means.unit)
        lag = pooled(means.lag_h, means.lag_v, True)
        size_a, size_b = magnitude(*ra), magnitude(*rb)
        a, like = angle(*ra), angle(*lag)
        half = (a - angle(*rb)) * 0.5
        if lag_pulses == 1:
            half = a - like + wrapped(half - a + like, math.pi)
        # Like pulses do not carry ΦDP's noise, but decorrelate sooner. A phase's variance
        # goes with 1/coherence² - 1: move towards theirs as far as it is the smaller.
        like2, cross2 = lag[0] * lag[0] + lag[1] * lag[1], (size_a + size_b) * (size_a + size_b)
        ratio = (1 - like2) * cross2 / (4 * like2 * (1 - cross2))
        store_whole(work, (PHIDP, gate), sign * half - system)
        store_whole(work, (DOPPLER, gate), a)
        store_whole(work, (_LIKE, gate), like)
        store_whole(work, (_WEIGHT, gate), where(ratio < 1, at_most(1 - ratio, 1), 0))
        coherent = size_a * size_b - chance * means.power_h * means.power_v
        store_whole(work, (_COHERENT, gate), coherent)
    if lag_pulses == 2:
        _follow_phidp(gates, work)
    for gate in range(0, gates, WIDTH):
        doppler = load_whole(work, (DOPPLER, gate))
        doppler -= sign * (load_whole(work, (PHIDP, gate)) + system)
        off = wrapped(load_whole(work, (_LIKE, gate)) - lag_pulses * doppler, TURN) * 0.5
        if lag_pulses == 2:
            off *= load_whole(work, (_WEIGHT, gate))
        store_whole(work, (DOPPLER, gate), wrapped(doppler + off, TURN))


@part
def _follow_phidp(gates: int, work: Floats) -> None:
    """Move each phase by half turns to lie nearest a track that starts at the system phase.

    Only five coherent gates in a row with a smooth phase move the track, so that noise, clutter
    and gaps leave it where it was.
    """
    for gate in range(0, gates, WIDTH):  # [k] is the step from gate k - 2 to k - 1
        step = load_whole(work, (PHIDP, gate + 1)) - load_whole(work, (PHIDP, gate))
        sound = load_whole(work, (_COHERENT, gate)) > 0
        sound = sound & (load_whole(work, (_COHERENT, gate + 1)) > 0)
        smooth = sound & (absolute(wrapped(step, math.pi)) < _SMOOTH_RAD)
        store_whole(work, (_SMOOTH, gate + 2), where(smooth, 1, 0))
    work[_SMOOTH, 0] = work[_SMOOTH, 1] = work[_SMOOTH, gates + 1] = work[_SMOOTH, gates + 2] = 1
    track, half_turn = np.float32(_START_RAD), np.float32(math.pi)
    for gate in range(0, gates, WIDTH):
        steps = load_whole(work, (_SMOOTH, gate)) + load_whole(work, (_SMOOTH, gate + 1))
        steps += load_whole(work, (_SMOOTH, gate + 2)) + load_whole(work, (_SMOOTH, gate + 3))
        moves = (steps > 3) & (load_whole(work, (_COHERENT, gate)) > 0)
        phidp = load_whole(work, (PHIDP, gate))
        phidp += math.pi * rounded((track - phidp) * (1 / math.pi))
        store_whole(work, (PHIDP, gate), phidp)
        store_whole(work, (OFF_TRACK, gate), phidp - track)
        store_whole(work, (_MOVES, 0), where(moves, 1, 0))
        for k in range(WIDTH if anywhere(moves) else 0):
            value = work[PHIDP, np.uint64(gate + k)]
            if abs(value - track) > half_turn / 2:  # the track has moved far within the vector
                value += half_turn * np.rint((track - value) / half_turn)
                work[PHIDP, np.uint64(gate + k)] = value
            work[OFF_TRACK, np.uint64(gate + k)] = value - track
            if work[_MOVES, np.uint64(k)]:
                track = (track + value) * np.float32(0.5)
