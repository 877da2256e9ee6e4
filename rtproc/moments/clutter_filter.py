"""What to ask of the clutter filter, and how its results enter an estimate."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.fusion import fused
from rtproc.kernels.series import Scheme
from rtproc.kernels.spectral.batch import Segments
from rtproc.kernels.spectral.job import Plan
from rtproc.kernels.spectral.records import Filtering
from rtproc.kernels.spectral.tuning import MIN_ORDER, PULSE_PAIR_EXPONENT
from rtproc.model.bands import ASSUMED_WAVELENGTH_M
from rtproc.model.flags import Flag
from rtproc.model.geometry import wrap
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Dwells, Floats
from rtproc.model.settings.clutter import ClutterSettings
from rtproc.moments import tuning
from rtproc.moments.candidates import Candidates, Place
from rtproc.moments.covariance import Covariances, Estimate, Values, Variances
from rtproc.moments.gates import Mask, flagged
from rtproc.moments.residue import residual_weather_odds

# Of the widest clutter, in cycles per pulse interval: the limits, and the grid between them.
_CYCLES, _USUAL_CYCLES, _GRID_RATIO = (1e-4, 0.04), 0.01, 1.1


def make_plan(scheme: Scheme, clutter: ClutterSettings, fit: bool) -> Plan:
    order = clutter.regression_order if clutter.filter == "regression" else None
    return Plan(
        detect=clutter.mode != "off",
        filter_all=clutter.mode == "all",
        refill=clutter.filter == "likelihood",
        order=0 if order is None else max(order + 1, MIN_ORDER),
        fit=fit,
        channels=2 if scheme.is_dual_pol else 1,
        in_turns=scheme.pulses_in_turn > 0,
        cross_polar=scheme.has_two_series and not scheme.is_dual_pol,
    )


def motion_width_hz(rate_deg_s: Values, elevation_deg: Values, beamwidth_deg: Values) -> Values:
    """Of fixed targets in a turning beam; 0 if that is unknown. Doviak and Zrnić (1993), C.23."""
    beams_per_s = abs(rate_deg_s * np.sin(np.radians(90 - np.nan_to_num(elevation_deg))))
    beams_per_s = np.where(beams_per_s < np.inf, beams_per_s / beamwidth_deg, 0)
    return math.sqrt(math.log(2)) / math.pi * beams_per_s


def widest_clutter(dwells: Dwells, clutter: ClutterSettings) -> NDArray[np.float64]:
    """For each dwell, in cycles per pulse interval, on a coarse grid so that tables are shared."""
    stream, radar = dwells.info.stream, dwells.info.stream.radar
    steps = _steps_to_widest(
        dwells.rays["scan_rate_deg_s"],
        dwells.rays["elevation_deg"],
        dwells.rays["prt_s"],
        2 * clutter.widest_m_s / (radar.wavelength_m or ASSUMED_WAVELENGTH_M),
        radar.beamwidth_h_deg or radar.beamwidth_v_deg or math.inf,
        dwells.info.scan_mode is ScanMode.RHI,
        Scheme(stream.mode).is_dual_pol,
    )
    return _USUAL_CYCLES * _GRID_RATIO ** steps.astype(float)


@fused
def _steps_to_widest(
    rate_deg_s: Values, elevation_deg: Values, prt_s: Values, width_hz: Values,
    beamwidth_deg: float, is_rhi: bool, dual_pol: bool,
) -> Floats:  # fmt: skip
    # Snow overhead has almost no width, and without polarimetry would pass for clutter.
    if not dual_pol:
        width_hz *= np.where(abs(elevation_deg - 90) < tuning.ZENITH_DEG, tuning.ZENITH_SHARE, 1)
    moving_hz = motion_width_hz(rate_deg_s, 0.0 if is_rhi else elevation_deg, beamwidth_deg)
    cycles = np.maximum(width_hz, tuning.MOTION_MARGIN * moving_hz) * prt_s
    cycles = np.clip(np.nan_to_num(cycles, nan=_USUAL_CYCLES), *_CYCLES)
    return np.rint(np.log(cycles / _USUAL_CYCLES) / math.log(_GRID_RATIO))


def doppler_variance(lag: Values, width: Values, aa: Values, an: Values, nn: Values) -> Values:
    """Of pulse pair, in cycles², from its terms of signal with signal, signal with noise, and
    noise with noise. Doviak and Zrnić (1993), eq. 6.21."""
    square = np.maximum(np.exp(-np.square(math.tau * width * lag)), 1e-3)
    terms = aa * (1 - square) + 2 * an * (1 - square * square) + nn
    return terms / (2 * square * (math.tau * lag) ** 2)


def filtered_variances(
    found: Filtering,
    segments: Segments,
    inverse_snr: Values,
    plan: Plan,
    factors: tuning.FitFactors,
) -> Variances:
    """Far from the notch they are pulse pair's. In it they come from the fit's information."""
    samples, is_refilled = segments.length * segments.number, plan.refill & (found.is_weather > 0)
    lost = is_refilled * (1 - found.kept)
    aa = np.clip(found.overlap / (segments.length * found.kept) ** 2, 1 / segments.length, 1)
    aa /= segments.number
    an = found.floor_ratio * found.gain / samples
    nn = an * an * samples * (1 - found.order / segments.length)
    with_noise, of_noise = an * inverse_snr, nn * inverse_snr**2

    fitted = found.power_variance * (1 + factors.power_in_notch * lost) / segments.number
    power = (1 - lost) * (aa + 2 * with_noise + of_noise) + lost * fitted
    beside = np.minimum(abs(found.doppler) / (2 * found.width + 1e-9), 1)
    fitted = found.doppler_variance * (1 + factors.doppler_beside_notch * found.kept * beside)
    plain = doppler_variance(
        segments.short, found.width, aa, with_noise / plan.channels, of_noise / plan.channels
    )
    plain *= np.where(segments.aliases > 1, tuning.STAGGERED_VARIANCE, 1)
    weight = (1 - lost) ** PULSE_PAIR_EXPONENT
    doppler = math.tau**2 * (weight * plain + (1 - weight) * fitted / segments.number)
    return Variances(power, doppler, aa, an, nn)


def apply_filter(
    estimate: Estimate, place: Place, found: Candidates, chosen: Mask, plan: Plan,
    phase_noise_dbc: float,
) -> None:  # fmt: skip
    """Put the filtered covariances of the chosen candidates into the estimate."""
    odds = residual_weather_odds(estimate, place, found, chosen, phase_noise_dbc)
    flags, white, results = _results(found, odds, plan, tuning.FIT_FACTORS)
    which = np.flatnonzero(chosen)
    place = place[0][which], place[1][which]
    estimate.unfiltered_r0_h = estimate.cov.r0_h.copy()
    for name, values in vars(replace(found.filtered, **white)).items():
        if (covariance := getattr(estimate.cov, name)) is not None:
            covariance[place] = values[which]
    width, variances = estimate.own_results()
    for target, values in zip((width, *variances), results, strict=True):
        target[place] = values[which]
    estimate.flags[place] |= flags[which]


@fused
def _results(
    candidates: Candidates, odds: Floats, plan: Plan, factors: tuning.FitFactors
) -> tuple[Values, dict[str, Values], list[Values]]:
    """The flags, the covariances that change, and the width and the variances."""
    found, segments, cov = candidates.filtering, candidates.segments, candidates.filtered
    is_kept, is_fitted = odds > 0, found.is_weather > 0
    is_white, is_refilled = is_kept & ~is_fitted, is_fitted & plan.refill
    # Of weather that no spectrum was fitted to, the notch took its share and no more.
    left = {"r0_h": found.left_h, "r0_v": found.left_v, "rhv": found.left_hv} if plan.refill else {}
    changed = {name: np.where(is_white, left[name], getattr(cov, name)) for name in left}
    cov, noise = replace(cov, **changed), candidates.noise.h + candidates.noise.v

    signal, samples = cov.r0_h + cov.r0_v - noise, (segments.length - found.order) * segments.number
    final = found._replace(doppler=_final_doppler(found, cov, segments, is_refilled))
    stated = filtered_variances(final, segments, noise / signal, plan, factors)
    white = (1 + noise / signal) ** 2 / samples, np.nan, *[1 / samples] * 3
    has_signal = (found.has_signal > 0) & (signal > 0)
    variances = [
        np.where(has_signal, np.where(is_white, if_white, values), np.nan)
        for values, if_white in zip(stated, white, strict=True)
    ]

    flags = flagged(Flag.VELOCITY_AMBIGUOUS, found.is_ambiguous > 0)
    flags |= flagged(Flag.CLUTTER_ONLY, ~is_kept) | np.uint32(Flag.CLUTTER_FILTERED)
    flags |= flagged(Flag.CLUTTER_DOUBT, is_kept & (odds < tuning.SURE_ODDS))
    off_zero = (segments.short > 1) | (abs(found.doppler) * (1 + segments.long) > 0.5)
    flags |= flagged(Flag.SECOND_NOTCH, is_fitted & (found.kept < tuning.IN_NOTCH) & off_zero)
    return flags, changed, [np.where(is_refilled, found.width, np.nan), *variances]


def _final_doppler(
    found: Filtering, cov: Covariances, segments: Segments, is_refilled: Mask
) -> Values:
    """The infill has moved the fit's velocity towards pulse pair's."""
    cycles = np.angle(cov.r1_h + cov.r1_v) / math.tau
    return (
        found.doppler
        + is_refilled * wrap(cycles - found.doppler * segments.short, 1) / segments.short
    )
