"""Whether what the clutter filter left in a gate is weather, or the clutter's residue.

A wide spectrum is nearly white in a short, slow dwell, and so is residue. But residue lies far
under its clutter, and has that clutter's polarimetry, while weather has its neighbours'.
"""

import numpy as np

from rtproc.kernels.fusion import fused
from rtproc.model.rays import Floats
from rtproc.moments import tuning
from rtproc.moments.candidates import Candidates, Place
from rtproc.moments.censoring import chance_coherence, chance_power, coherence, lag_pairs
from rtproc.moments.continuity import Echoes, Question, weather_odds
from rtproc.moments.covariance import Estimate, independent_lag
from rtproc.moments.gates import Mask
from rtproc.moments.pulse_pair import decibels


def residue_evidence(level_db: Floats, phase_noise_dbc: float) -> Floats:
    """Against weather, from the level of a white echo relative to the clutter."""
    evidence = (phase_noise_dbc - level_db) / tuning.RESIDUE_DB_PER_EVIDENCE
    return np.clip(evidence, -tuning.MAX_LEVEL_EVIDENCE, tuning.MAX_LEVEL_EVIDENCE)


@fused
def judge_alone(found: Candidates, phase_noise_dbc: float) -> tuple[Mask, Mask, Floats]:
    """What is surely weather, what may be, and the evidence against the second."""
    filtering, scheme, dual_pol = found.filtering, found.scheme, found.scheme.is_dual_pol
    left = filtering.left_h + dual_pol * filtering.left_v
    floor = found.noise.h + dual_pol * found.noise.v
    level_db = decibels((left - floor) / (filtering.clutter_h + dual_pol * filtering.clutter_v))
    samples = (found.segments.length - filtering.order) * found.segments.number
    is_detected = (filtering.has_signal > 0) & (
        left > floor * chance_power(samples * (1 + dual_pol))
    )

    # Residue is the same in H and V, so their coherence counts as that of one series.
    by_chance = chance_coherence(lag_pairs(scheme, found.samples))
    is_weather, is_high = filtering.is_weather > 0, level_db > tuning.SURE_LEVEL_DB
    is_coherent = is_weather & (coherence(found.filtered, scheme) > by_chance)
    is_sure = is_coherent & ((found.detection.weather_extent > tuning.WIDE_EXTENT) | is_high)
    is_sure |= is_weather & is_detected & is_high
    against = np.select(
        [is_coherent, ~is_weather & ~(filtering.is_white > 0)],
        [-tuning.SHAPE_EVIDENCE, tuning.SHAPE_EVIDENCE],
        residue_evidence(level_db, phase_noise_dbc),
    )
    return is_sure, (is_detected | is_coherent) & ~is_sure, against


def residual_weather_odds(
    estimate: Estimate, place: Place, found: Candidates, chosen: Mask, phase_noise_dbc: float
) -> Floats:
    """The log odds for each candidate that is `chosen`; minus infinity where there is only noise.

    `estimate` is not yet filtered.
    """
    is_sure, is_open, against = judge_alone(found, phase_noise_dbc)
    odds, is_open = np.where(is_sure, np.float32(np.inf), np.float32(-np.inf)), is_open & chosen
    if not is_open.any():
        return odds
    cov, filtering, dual_pol = estimate.cov, found.filtering, estimate.scheme.is_dual_pol
    echoes = Echoes(cov.r0_h.copy(), (cov.r0_v if dual_pol else cov.r0_h).copy(), cov.rhv.copy())
    left_v = filtering.left_v if dual_pol else filtering.left_h
    filtered, has_echo = (place[0][chosen], place[1][chosen]), is_open | is_sure
    for whole, part in zip(echoes, (filtering.left_h, left_v, filtering.left_hv), strict=True):
        whole[filtered] = np.where(has_echo, part, 0)[chosen]
    odds[is_open] = weather_odds(
        echoes,
        ((estimate.noise.h + estimate.noise.v) / 2 if dual_pol else estimate.noise.h)[:, 0],
        Question._make(each[is_open] for each in (*place, against, is_open)),
        independent_lag(estimate.info.stream),
        tuning.AFTER_THE_FILTER,
        dual_pol and not estimate.scheme.pulses_in_turn,
    )
    return odds
