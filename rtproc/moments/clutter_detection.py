"""Whether a gate that the kernel has filtered on trial really holds clutter.

Two things must hold. The spectrum must show a narrow peak at zero velocity. And that peak must not
be weather, which its shape cannot tell: snow at rest is as narrow. Its polarimetry along the ray
can, weighed with its strength, the beam's height and the site's map.

Evidence is a log-likelihood ratio. The two mistakes cost unequally: filtering wide weather only
adds scatter, but narrow weather may vanish. So the spectrum is asked for more where the filter
would do harm.
"""

from typing import NamedTuple

import numpy as np

from rtproc.kernels.fusion import fused, shifted
from rtproc.kernels.spectral.records import Detection
from rtproc.kernels.spectral.tuning import FAR_EXTENT
from rtproc.model.geometry import beam_height_m
from rtproc.model.rays import Floats
from rtproc.moments import tuning
from rtproc.moments.candidates import Candidates, Place
from rtproc.moments.clutter_map import ClutterMap
from rtproc.moments.continuity import Echoes, Question, weather_odds
from rtproc.moments.covariance import Estimate, Values, independent_lag
from rtproc.moments.gates import Mask, positive
from rtproc.moments.pulse_pair import decibels
from rtproc.windows import over_run

CERTAIN = 99.0


@fused
def spectral_margin(found: Detection, is_uneven: Values) -> tuple[Values, Values]:
    """The evidence beyond that asked for, and whether the filter is harmless.

    Uneven samples have more notches, and the filter may put the weather beside the wrong one.
    """
    leaves_wide = (found.weather_extent > tuning.WIDE_EXTENT) & (found.weather_snr > 2)
    is_wide = found.whole_extent > tuning.WIDE_EXTENT
    harmless = leaves_wide & is_wide & ~(is_uneven & (found.weather_extent > FAR_EXTENT))

    needed = tuning.NEEDED_PER_EXTENT * (found.whole_extent - tuning.EVEN_ODDS_EXTENT)
    needed = np.minimum(needed, tuning.MAX_NEEDED)
    needed = np.where(leaves_wide & ~is_wide, np.minimum(needed, tuning.NEEDED_FOR_SPIKE), needed)
    # Weather alone is a special case of the other fit: far below zero, that has not converged.
    margin = np.where(
        harmless,
        np.maximum(found.log_ratio, -1) - tuning.NEEDED_IF_HARMLESS,
        found.log_ratio - needed,
    )
    # A tall spike in range that is this narrow is clutter, however Gaussian it looks.
    is_narrow = found.whole_extent < tuning.NARROW_EXTENT
    margin = np.where(is_narrow, np.maximum(margin, 2 - tuning.MAX_SPIKE_EVIDENCE), margin)

    excess = found.orthogonal_excess - np.where(harmless, *tuning.ORTHOGONAL_EXCESS)
    by_polarimetry = (excess > 0) & (found.log_ratio > tuning.FAILED_FIT)
    margin = np.where(by_polarimetry, np.maximum(margin, excess), margin)
    is_certain = (found.is_certain > 0) | (found.whole_extent < tuning.CLUTTER_EXTENT)
    margin = np.where(is_certain, CERTAIN, np.fmin(np.fmax(margin, -CERTAIN), CERTAIN))
    return margin, harmless & ~is_certain


@fused
def neighbour_evidence(r0_h: Floats, weather: Floats, is_likely: Mask) -> tuple[Floats, Floats]:
    """Of a spike in range, as weather changes little, and of a patch, as clutter comes in those.

    `weather` is the power without the clutter, in the gates where that `is_likely`.
    """
    side, limit_db, own_db = tuning.NEIGHBOUR_GATES, tuning.MAX_STEP_DB, decibels(r0_h)
    weather_db, spikes_db, cluttered = decibels(positive(weather)), [], 0
    for step in (-1, 1):
        beside_db = [shifted(weather_db, k * step, np.nan) for k in range(1, side + 1)]
        above_db = (np.clip(own_db - each, -limit_db, limit_db) for each in beside_db)
        count = over_run(np.add, weather > 0, step, side, step)
        spikes_db.append(sum(np.where(np.isnan(each), 0, each) for each in above_db) / count)
        cluttered += over_run(np.add, is_likely, step, side, step)
    spike = np.fmin(*spikes_db) - tuning.SPIKE_DB
    spike = np.nan_to_num(np.clip(spike, -tuning.SPIKE_DB, tuning.MAX_SPIKE_EVIDENCE))
    return spike, np.minimum(cluttered / side, 1) * tuning.MAX_PATCH_EVIDENCE


class Decision(NamedTuple):
    """For each candidate."""

    is_clutter: Mask
    is_doubtful: Mask  # kept as weather, though the spectrum is that of clutter


class Site(NamedTuple):
    """Where the candidates lie, and what is known of the ground there."""

    range_m: Floats
    elevation_deg: Floats
    beamwidth_deg: float
    constant_db: float  # from dBm to dBZ at 1 km; NaN if unknown
    dry_snr_db: Floats | None = None  # by the site's map


def decide(
    estimate: Estimate, place: Place, found: Candidates, at_zero: Echoes, constant_db: float,
    site_map: ClutterMap | None,
) -> Decision:  # fmt: skip
    """`at_zero` are the covariances of all gates at zero velocity."""
    stream, r0_h, dual_pol = estimate.info.stream, estimate.cov.r0_h, estimate.scheme.is_dual_pol
    margin, harmless = spectral_margin(found.detection, found.segments.short < found.segments.long)
    weather, is_likely = r0_h.copy(), np.zeros(r0_h.shape, bool)
    weather[place] = np.where(margin > 0, found.filtered.r0_h, found.r0_h)
    is_likely[place] = margin > 0
    spike, patch = (each[place] for each in neighbour_evidence(r0_h, weather, is_likely))
    # Weather at rest comes in patches too, and only polarimetry can save it then.
    has_peak = margin + np.where(harmless, patch, spike + patch if dual_pol else spike) > 0
    if not has_peak.any():
        return Decision(has_peak, has_peak)

    range_m = stream.first_gate_m + stream.gate_spacing_m * place[1].astype(np.float32)
    elevation_deg = 90 - abs(90 - estimate.headers["elevation_deg"])
    elevation_deg = np.where(np.isnan(elevation_deg), 0, elevation_deg)[place[0]]
    site = Site(range_m, elevation_deg, stream.radar.beamwidth_v_deg or 1.0, constant_db)
    if site_map is not None:
        azimuth_deg = estimate.headers["azimuth_deg"][place[0]]
        site = site._replace(dry_snr_db=site_map.snr_db_at(azimuth_deg, elevation_deg, range_m))
    cuts_little = found.filtered.r0_h > tuning.SMALL_CUT * found.r0_h
    may_be_mixed = (margin < CERTAIN) & ~(harmless & cuts_little)
    columns = (*place, prior_evidence(found, site), may_be_mixed)
    noise = (estimate.noise.h + estimate.noise.v) / 2 if dual_pol else estimate.noise.h
    odds = np.full(len(has_peak), np.inf, np.float32)
    odds[has_peak] = weather_odds(
        at_zero,
        noise[:, 0],
        Question._make(each[has_peak] for each in columns),
        independent_lag(stream),
        tuning.AT_ZERO_VELOCITY if dual_pol else tuning.WITHOUT_POLARIMETRY,
        dual_pol,
    )
    is_clutter = odds <= 0
    return Decision(
        is_clutter, has_peak & ~is_clutter & ((odds < tuning.SURE_ODDS) | (not dual_pol))
    )


@fused
def prior_evidence(found: Candidates, site: Site) -> Floats:
    """For clutter, from all but the polarimetry."""
    power_dbm, extent = decibels(found.filtering.clutter_h), found.detection.whole_extent
    snr_db = power_dbm - decibels(found.noise.h)

    # Weather this narrow is snow or drizzle: it is not strong, nor ever a pure line.
    dbz = power_dbm + site.constant_db + 2 * decibels(site.range_m / 1000)
    usual_dbz, max_dbz = tuning.NARROW_WEATHER_DBZ
    too_strong = (extent < tuning.CLUTTER_EXTENT) * np.fmax(
        (dbz - usual_dbz) / (max_dbz - usual_dbz), 0
    )
    too_narrow = (extent < tuning.LINE_EXTENT) & (snr_db > tuning.LINE_SNR_DB) & (snr_db < np.inf)
    is_foreign = stands_on_other_weather(found)
    unlike = np.minimum(too_strong + (too_narrow | is_foreign), 1)
    # Overhead, where the wind adds no width, ice can be all of these.
    is_overhead = site.elevation_deg > 90 - tuning.ZENITH_DEG
    evidence: Floats = np.where(is_overhead, 0, tuning.NO_WEATHER_EVIDENCE * unlike)
    evidence += tuning.PEAK_EVIDENCE

    # Near the radar, sidelobes meet the ground at any elevation.
    lowest_m = beam_height_m(site.range_m, site.elevation_deg - site.beamwidth_deg)
    aloft = np.clip((lowest_m - tuning.LOW_BEAM_M) / (tuning.HIGH_BEAM_M - tuning.LOW_BEAM_M), 0, 1)
    is_far = site.range_m > np.where(is_overhead, *tuning.SIDELOBE_RANGES_M)
    evidence -= tuning.HIGH_BEAM_EVIDENCE * aloft * is_far

    if site.dry_snr_db is not None:
        by_map = (site.dry_snr_db + tuning.MAP_MARGIN_DB - snr_db) / tuning.MAP_DB_PER_EVIDENCE
        evidence += np.nan_to_num(np.clip(by_map, *tuning.MAP_EVIDENCE))
    return evidence


def stands_on_other_weather(candidates: Candidates) -> Mask:
    """A narrow peak over wider weather that has another velocity, or another polarization.

    The turbulence and shear that widen the one would have widened the other, were it weather too.
    """
    found, left, detection = candidates.filtering, candidates.filtered, candidates.detection
    stands = (found.clutter_width < tuning.CLUTTER_WIDTH) & (found.is_weather > found.is_white)
    stands &= (detection.weather_extent > tuning.WIDE_EXTENT) & (detection.weather_snr > 1)
    is_apart = abs(found.doppler) > tuning.APART_WIDTHS * found.width
    is_apart &= detection.weather_extent > tuning.APART_EXTENT
    if not candidates.scheme.is_dual_pol:
        return stands & is_apart
    h, v = left.r0_h - candidates.noise.h, left.r0_v - candidates.noise.v
    peak = found.clutter_h + found.clutter_v
    # The product of the two normalised Stokes vectors.
    alike = (h - v) / (h + v) * (found.clutter_h - found.clutter_v) / peak
    alike += 4 * (left.rhv / (h + v) * np.conj(found.clutter_hv / peak)).real
    is_rain = np.abs(left.rhv) > tuning.OTHER_RHOHV * np.sqrt(h) * np.sqrt(v)
    return stands & (is_apart | (is_rain & ((1 - alike) / 2 > tuning.OTHER_ORTHOGONAL_SHARE)))
