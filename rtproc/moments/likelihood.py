"""The likelihood estimator: where the kernel's fit is used, and how it enters an estimate.

The test of fit is Hausman's (1978). Pulse pair is right on average for any spectrum, so where the
model holds it differs from the fit only by chance. The differences are judged gate by gate, and
summed along the ray, where a flaw too small to show in one gate adds up.
"""

from dataclasses import replace

import numpy as np

from rtproc.kernels.fusion import fused
from rtproc.kernels.spectral.batch import Segments, Spectra
from rtproc.kernels.spectral.records import Fit
from rtproc.model.flags import Flag
from rtproc.moments import tuning
from rtproc.moments.clutter_filter import doppler_variance
from rtproc.moments.covariance import Estimate, Signals, Values, Variances
from rtproc.moments.gates import Mask, abs2, flagged, has, nan_unless
from rtproc.moments.pulse_pair import lag_correlation
from rtproc.windows import window_sum


def _log_ratio(a: Values, b: Values) -> Values:
    """To second order, which is enough for a test."""
    return 2 * (a - b) / (a + b)


def _powers(signals: Signals) -> tuple[Values, Values]:
    """Of the two series that the fit saw: H and V, or H twice."""
    cov, noise = signals.cov, signals.noise
    h = cov.r0_h - noise.h
    return h, cov.r0_v - noise.v if signals.scheme.is_dual_pol else h


def _is_simultaneous(signals: Signals) -> bool:
    return signals.scheme.is_dual_pol and not signals.scheme.pulses_in_turn


def differences(signals: Signals, fit: Fit, segments: Segments) -> list[Values]:
    """Of the fit from pulse pair, in standard errors: velocity, power, and ZDR and ΦDP if given."""
    h, v = _powers(signals)
    each, plain_aa = 1 / (segments.number * segments.length), fit.unweighted_signal_signal
    inverse_snr = fit.noise / (h + v)
    an = inverse_snr * (each / (1 + signals.scheme.is_dual_pol))
    nn = an * inverse_snr
    width = fit.width + tuning.TEST_WIDTH_MARGIN * segments.resolution
    doppler = fit.doppler_change / np.sqrt(
        0.5 * doppler_variance(segments.short, width, plain_aa, an, nn)
    )
    share = np.where(segments.aliases > 1, *tuning.POWER_DIFFERENCE_SHARES)
    power = _log_ratio(fit.power, h + v) / np.sqrt(share * plain_aa + nn)
    if not _is_simultaneous(signals):
        return [doppler, power]

    # The variance of each difference is the difference of the variances.
    rhv = signals.cov.rhv
    rhohv2 = np.minimum((np.abs(rhv) / h) * (np.abs(rhv) / v), 1)
    unlike = np.maximum(1 - np.minimum(abs2(fit.hv) / (fit.h * fit.v), rhohv2), 1e-4)
    noise = signals.noise.h / h + signals.noise.v / v
    of_noise = (each - fit.noise_noise) * noise * noise / 4
    spread = (plain_aa - fit.signal_signal) * unlike + (each - fit.signal_noise) * noise + of_noise
    spread = np.maximum(spread, tuning.MIN_DIFFERENCE_SHARE * (plain_aa * unlike + each * noise))
    zdr = _log_ratio(fit.v * h, fit.h * v) / np.sqrt(2 * spread + np.maximum(of_noise, 0))
    phidp = np.angle(fit.hv * rhv.conj()) * np.sqrt(2 * rhohv2 / spread)
    return [doppler, power, zdr, phidp]


def passes_test(signals: Signals, fit: Fit, segments: Segments, fitted: Mask) -> Mask:
    limit, reach, blank = tuning.GATE_SIGMAS, tuning.TEST_WINDOW_GATES, nan_unless(fitted)
    ray_limit = tuning.RAY_SIGMAS * np.sqrt(window_sum(fitted, reach))
    passes = fitted
    for difference in differences(signals, fit, segments):
        passes = passes & (abs(difference) < limit)
        passes &= abs(window_sum(np.clip(difference, -limit, limit) + blank, reach)) < ray_limit
    if _is_simultaneous(signals):  # else nothing ties the shapes of the H and V spectra together
        h, v = _powers(signals)
        passes &= np.abs(signals.cov.rhv) >= tuning.MIN_FIT_RHOHV * np.sqrt(h) * np.sqrt(v)
    return passes


def widths_agree(signals: Signals, fit: Fit, fitted: Mask, asked: Mask) -> Mask:
    """The fit's width may be right though the spectrum is not Gaussian, as in rain at the zenith.

    It is, if along the ray it gives the correlation that pulse pair measures.
    """
    reach, blank = tuning.TEST_WINDOW_GATES, nan_unless(fitted)
    scheme, (h, v) = signals.scheme, _powers(signals)
    measured = 1 - lag_correlation(signals.cov, signals.noise, scheme.is_dual_pol)
    modelled = -np.expm1(-2 * np.square(np.pi * fit.width * scheme.lag_pulses))
    # Weighted by power, as a gate in a fade looks wider than it is to pulse pair.
    count, weight = window_sum(fitted, reach), h + v + blank
    difference = (measured - modelled) * weight * count / window_sum(weight, reach)
    limit = tuning.WIDTH_SIGMAS * np.sqrt(window_sum(difference * difference, reach))
    has_company = window_sum(asked, reach) >= tuning.TEST_WINDOW_GATES / 2
    return asked & has_company & (abs(window_sum(difference, reach)) < limit)


def use_fit(estimate: Estimate, spectra: Spectra, usable: Mask, tested: bool) -> None:
    """Take the width, and the covariances of V, from the fit. H's power stays pulse pair's."""
    estimate.flags, estimate.width, changed, stated = _from_fit(
        estimate.signals, spectra.fit, spectra.segments, usable, tested, tuning.FIT_FACTORS
    )
    estimate.cov = replace(estimate.cov, **changed)
    earlier = estimate.variances._asdict() if estimate.variances else {}
    estimate.variances = Variances(**earlier | stated)


@fused
def _from_fit(
    signals: Signals, fit: Fit, segments: Segments, usable: Mask, tested: bool,
    factors: tuning.FitFactors,
) -> tuple[Values, Values, dict[str, Values], dict[str, Values]]:  # fmt: skip
    """The flags, the width, and the covariances and variances that change."""
    cov, (h, v) = signals.cov, _powers(signals)
    fitted = (fit.h > 0) & (fit.v > 0) & (h > 0) & (v > 0)
    used = has_width = fitted = fitted & ~has(signals.flags, Flag.CLUTTER_FILTERED)
    if tested:
        used = passes_test(signals, fit, segments, fitted)
        has_width = used | widths_agree(signals, fit, fitted, fitted & ~used)
    used = used & usable
    flags = signals.flags | flagged(Flag.LIKELIHOOD, used)
    none = np.nan * h
    width = np.where(
        has_width & usable, fit.width, none if signals.width is None else signals.width
    )
    stated = {} if signals.variances else dict.fromkeys(Variances._fields, none)
    if not _is_simultaneous(signals):
        return flags, width, {}, stated

    scale = h / fit.h
    changed = {
        "r0_v": np.where(used, signals.noise.v + scale * fit.v, cov.r0_v),
        "rhv": np.where(used, scale * fit.hv, cov.rhv),
    }
    for name in ("r1_v", "r1_long_v")[: 1 + signals.scheme.is_staggered]:
        changed[name] = getattr(cov, name) * np.where(used, scale * fit.v / v, 1)  # as coherent
    # The weights are a step short of the best.
    short_of_best = 1 + factors.per_decrement * np.minimum(fit.decrement, 10)
    short_of_best += factors.of_segments * (segments.number > 1)
    for name, values in (
        ("signal_signal", fit.signal_signal * short_of_best),
        ("signal_noise", fit.signal_noise),
        ("noise_noise", fit.noise_noise),
    ):
        stated[name] = np.where(used, values, getattr(signals.variances, name, none))
    return flags, width, changed, stated
