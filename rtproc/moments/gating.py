"""Which gates are removed, and why.

The default thresholds lie just above what noise reaches in a dwell of that length, so short
dwells pass no more noise than long ones, and long ones keep weaker echo.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.rays import Floats
from rtproc.moments.estimators import Means, long_lag, pair, pooled, read
from rtproc.moments.lanes import (
    WIDTH,
    Lanes,
    anywhere,
    at_least,
    has,
    inlined,
    load,
    load_whole,
    magnitude,
    marked,
    part,
    store,
    store_whole,
    where,
)
from rtproc.moments.series import VH, H

# The rows of `blanks`, which are added to fields: NaN where the gate is removed, otherwise 0.
# DOPPLER is for velocity and width; TOTAL for DBTH, which keeps the gates that held only clutter.
BLANK, BLANK_DOPPLER, BLANK_TOTAL, BLANK_ROWS = range(4)

_NOISE_SIGMAS = 3.1  # noise passes the SNR threshold once in 1,000 gates
_NOISE_MARGIN = 1.05  # for a noise level that is 0.2 dB wrong
_SQI_CHANCE = 1e-3  # and the SQI threshold as often
_LEAST_SQI, _MOST_SQI = 0.05, 0.5
_STRONG_SNR = 4.0  # 6 dB: such power is not noise, however incoherent it is

_LOW_SNR, _LOW_SQI, _SPECKLE = int(Flag.LOW_SNR), int(Flag.LOW_SQI), int(Flag.SPECKLE)
_CLUTTER_ONLY, _FILTERED = int(Flag.CLUTTER_ONLY), int(Flag.CLUTTER_FILTERED)
_NO_DATA, _CODED, _SECOND_TRIP = int(Flag.NO_DATA), int(Flag.PHASE_CODED), int(Flag.SECOND_TRIP)


@inlined
def least_snr(recipe: Any, samples: int) -> float:
    """The threshold, as a ratio. The default is a gamma quantile, by Wilson and Hilferty's cube."""
    if not recipe.gated:
        return 0.0
    if recipe.least_snr >= 0:
        return np.float64(recipe.least_snr)
    spread = 1 / (9 * samples)
    return _NOISE_MARGIN * (1 - spread + _NOISE_SIGMAS * math.sqrt(spread)) ** 3 - 1


@inlined
def _coherence(planes: Floats, ray: int, gate: int, means: Means, recipe: Any) -> Lanes:
    """Of the covariances that give the velocity, scaled so that noise reaches equally far."""
    size = magnitude(*pooled(means.lag_h, means.lag_v, recipe.pools_v))
    if recipe.staggered:
        size = (size + magnitude(*long_lag(planes, ray, gate, means.unit, recipe.pools_v))) * 0.47
    if recipe.lag_pulses == 2:
        unlike = magnitude(*means.hv) + magnitude(*pair(planes, ray, VH, gate, means.unit))
        size = at_least(size, unlike * 0.94) * 0.96
    return size if recipe.pools_v else size / means.power_h


@part
def gate_ray(
    planes: Floats,
    noise: Floats,
    ray: int,
    samples: int,
    recipe: Any,
    flags: NDArray[np.uint32],
    blanks: Floats,
) -> None:
    """Add the reasons for removing gates to `flags`, and fill `blanks` to whole vectors."""
    level, series = noise[H, ray], 1 + recipe.pools_v
    pairs = series * (samples / 2 if recipe.pulses_in_turn == 2 else samples - 1)
    chance = max(math.sqrt(1 - _SQI_CHANCE ** (1 / pairs)), _LEAST_SQI)
    # A second trip or the residue of clutter is white, but the same in H and V.
    shared_chance = max(math.sqrt(1 - _SQI_CHANCE ** (series / pairs)), _LEAST_SQI)
    least_power = least_snr(recipe, samples) * level
    strong_power = _STRONG_SNR * level if level > 0 else np.inf
    removing = _NO_DATA | (_LOW_SNR | _CLUTTER_ONLY if recipe.gated else 0)
    for gate in range(0, planes.shape[2], WIDTH):
        means, bits = read(planes, noise, ray, gate), load(flags, (ray, gate))
        measured = means.power_h + means.power_v > 0
        measured = measured & (means.unit < np.inf)
        bits = marked(marked(bits, _NO_DATA, ~measured), recipe.flags, measured)
        bits = marked(bits, _LOW_SNR, measured & ~(means.h > least_power * means.unit))
        strong, whitened = means.h > strong_power * means.unit, has(bits, _FILTERED | _SECOND_TRIP)
        if recipe.least_sqi >= 0:
            low = magnitude(*means.lag_h) < recipe.least_sqi * means.power_h
        else:
            sqi = _coherence(planes, ray, gate, means, recipe)
            low = sqi < where(strong, min(chance, _MOST_SQI), chance)
            low = low | (whitened & (sqi < shared_chance))
        low = low & measured & ~has(bits, _CODED)
        # Incoherent power that is strong is wide weather, unless there is a likelier cause.
        void = low & (whitened | ~strong)
        residue = has(bits, _FILTERED) & (void | has(bits, _LOW_SNR))
        bits = marked(marked(bits, _LOW_SQI, low), _CLUTTER_ONLY, residue)
        store(flags, (ray, gate), bits)
        blank = where(void | has(bits, removing), np.nan, 0)
        store_whole(blanks, (BLANK, gate), blank)
        store_whole(blanks, (BLANK_DOPPLER, gate), where(low | has(bits, _CODED), np.nan, blank))
        total = where(has(bits, _FILTERED | _CLUTTER_ONLY), 0, blank)
        store_whole(blanks, (BLANK_TOTAL, gate), total)
    if recipe.speckle_gates:
        _despeckle(recipe.speckle_gates, ray, flags, blanks)


@part
def _despeckle(longest: int, ray: int, flags: NDArray[np.uint32], blanks: Floats) -> None:
    gates, run = flags.shape[1], 0
    blanks[BLANK, gates] = np.nan
    for first in range(0, gates + 1, WIDTH):
        kept = load_whole(blanks, (BLANK, first)) < 1
        if not anywhere(~kept):
            run += WIDTH
            continue
        if not run and not anywhere(kept):
            continue
        for gate in range(first, min(first + WIDTH, gates + 1)):
            if blanks[BLANK, gate] == 0:
                run += 1
                continue
            for lone in range(gate - run if run <= longest else gate, gate):
                flags[ray, lone] |= _SPECKLE
                blanks[BLANK, lone] = blanks[BLANK_DOPPLER, lone] = np.nan
                if not flags[ray, lone] & _FILTERED:
                    blanks[BLANK_TOTAL, lone] = np.nan
            run = 0
