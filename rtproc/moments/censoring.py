"""Which gates are removed, and why. Each field is censored by its own needs.

Reflectivity and polarimetry need an echo that is not noise. Velocity and width also need it to be
coherent from pulse to pulse. The default thresholds lie just above what noise reaches in the
dwell, so short dwells pass no more noise than long ones, and long ones keep weaker echo.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from rtproc.kernels.fusion import fused
from rtproc.kernels.series import Scheme
from rtproc.model.flags import Flag
from rtproc.model.rays import PrtMode
from rtproc.model.settings.moments import ThresholdSettings
from rtproc.moments import tuning
from rtproc.moments.covariance import Covariances, Noise, Signals, Values, allow_nan
from rtproc.moments.gates import Mask, flagged, has, nan_unless
from rtproc.moments.pulse_pair import pooled_r1
from rtproc.moments.staggered import pooled_long_r1
from rtproc.windows import over_run, side_means

FALSE_ALARM_RATE = 1e-3  # of each test, before speckle is removed
_FALSE_ALARM_SIGMAS = 3.1  # the same
_SMALLEST_POWER = np.finfo(np.float32).tiny
# The mean, variance and third cumulant of |z|, for a circular Gaussian z of power 1.
_RAYLEIGH = (math.sqrt(math.pi) / 2, 1 - math.pi / 4, math.sqrt(math.pi) * (math.pi - 3) / 4)


class Kept(NamedTuple):
    echo: Mask  # reflectivity and polarimetry
    doppler: Mask  # velocity and width
    total: Mask  # DBTH, which keeps the gates that held only clutter
    flags: Values  # with the reasons for what is not kept


def lag_pairs(scheme: Scheme, samples: Values) -> Values:
    """The products of one series that give the velocity."""
    return samples / 2 if scheme.pulses_in_turn == 2 else samples - 1


def chance_power(samples: Values) -> Values:
    """The mean power that noise of 1 seldom passes: a gamma quantile, by Wilson and Hilferty."""
    spread = 1 / (9 * samples)
    return tuning.NOISE_MARGIN * (1 - spread + _FALSE_ALARM_SIGMAS * spread**0.5) ** 3


def min_snr(thresholds: ThresholdSettings, samples: Values) -> Values:
    """As a ratio, for one series that is judged by its power alone."""
    if not thresholds.enabled:
        return 0.0
    return (
        chance_power(samples) - 1 if thresholds.snr_db is None else 10 ** (thresholds.snr_db / 10)
    )


def chance_coherence(pairs: Values) -> Values:
    """The |R1| / R0 that white noise seldom passes: its square has a beta distribution."""
    return np.maximum(np.sqrt(1 - FALSE_ALARM_RATE ** (1 / pairs)), tuning.MIN_COHERENCE)


@allow_nan
def coherence(cov: Covariances, scheme: Scheme) -> Values:
    """Of the covariances that give the velocity, scaled so that noise reaches equally far."""
    size = np.abs(pooled_r1(cov, scheme.is_dual_pol))
    if scheme.is_staggered:
        size = (size + np.abs(pooled_long_r1(cov, scheme.is_dual_pol))) * tuning.STAGGERED_COHERENCE
    if scheme.mode.alternates:
        unlike = (np.abs(cov.rhv) + np.abs(cov.rvh)) * tuning.UNLIKE_COHERENCE
        size = np.maximum(size, unlike) * tuning.ALTERNATE_COHERENCE
    return size / (cov.r0_h + cov.r0_v if scheme.is_dual_pol else cov.r0_h)


@allow_nan
def coherency_sum(cov: Covariances, noise: Noise, scheme: Scheme) -> tuple[Values, Values]:
    """The two parts of Ph + Pv + |Rh(T) + Rv(T)| + |Rhv(0)| (Ivić et al. 2009), for each channel.

    Each series is in units of its noise. The H-V covariance survives any spectrum width.
    """
    share = 0.5 if scheme.is_dual_pol else 1.0
    h, v = share / noise.h, share / noise.v
    power = cov.r0_h * h + cov.r0_v * v if scheme.is_dual_pol else cov.r0_h * h
    lags = [(cov.r1_h, cov.r1_v), (cov.r1_long_h, cov.r1_long_v)][: 1 + scheme.is_staggered]
    sizes = [np.abs(of_h * h + of_v * v if scheme.is_dual_pol else of_h * h) for of_h, of_v in lags]
    crosses = [cov.rhv, cov.rvh][: scheme.is_dual_pol + (scheme.pulses_in_turn > 0)]
    sizes += [np.abs(each) * (np.sqrt(h) * np.sqrt(v) / share) for each in crosses]
    weights = (weight for weight, _ in _coherency_terms(scheme, 2.0))
    return power, functools.reduce(
        np.add, (w * size for w, size in zip(weights, sizes, strict=True))
    )


def _coherency_terms(scheme: Scheme, samples: Values) -> list[tuple[float, Values]]:
    """The weight of each covariance in the sum, and the products that it is the mean of."""
    pairs = lag_pairs(scheme, samples) * (1 + scheme.is_dual_pol)
    if scheme.pulses_in_turn:
        return [(0.5, pairs), *[(0.5, samples / scheme.pulses_in_turn)] * 2]
    lags = [(0.5, pairs / 2)] * 2 if scheme.is_staggered else [(1.0, pairs)]
    return lags + [(0.5, samples)] * scheme.is_dual_pol


def coherency_thresholds(scheme: Scheme, samples: Values) -> tuple[Values, Values]:
    """What noise seldom passes: in the whole sum, and in its second part over its first.

    In noise the sum is P (1 + X), where P is a gamma variable and X a sum of Rayleigh variables
    that do not depend on it. The cumulants of their logarithms add.
    """
    count = samples * (1 + scheme.is_dual_pol)
    scales = [weight / pairs**0.5 for weight, pairs in _coherency_terms(scheme, samples)]
    mean, variance, third = (
        k * sum(each**n for each in scales) for n, k in enumerate(_RAYLEIGH, 1)
    )
    relative = variance / (1 + mean) ** 2
    log_sum = _quantile(
        np.log1p(mean) - relative / 2 - 0.5 / count,
        relative + 1 / count,
        third / (1 + mean) ** 3 - 3 * relative**2 - 1 / count**2,
    )
    return np.exp(log_sum), _quantile(mean, variance, third)


def _quantile(mean: Values, variance: Values, third: Values) -> Values:
    """By the expansion of Cornish and Fisher."""
    z = _FALSE_ALARM_SIGMAS
    return mean + z * variance**0.5 + third / variance * (z * z - 1) / 6


@fused
def is_detected(signals: Signals) -> Mask:
    """Echo that noise seldom mimics.

    A stated noise level may be out of date. Near it, and where there is none, coherence alone must
    show the echo.
    """
    noise, scheme = signals.noise, signals.scheme
    is_known = (noise.h > 0) & ((noise.v > 0) | (not scheme.is_dual_pol))
    noise = Noise(np.where(is_known, noise.h, 1), np.where(is_known, noise.v, 1))
    power, coherent = coherency_sum(signals.cov, noise, scheme)
    of_sum, of_ratio = coherency_thresholds(scheme, signals.samples)
    total = power + coherent
    margin = np.where(is_known, signals.is_noise_stated * tuning.STATED_NOISE_MARGIN, np.inf)
    is_sure = (total > of_sum * margin) | (coherent > of_ratio * power)
    return (total > of_sum * tuning.NOISE_MARGIN * is_known) & is_sure


def speckle(kept: Mask, longest: int) -> Mask:
    """The runs along the ray that are no longer than `longest`."""
    starts_longer = over_run(np.add, kept, 0, longest + 1, 1) > longest
    return kept & (over_run(np.add, starts_longer, 0, longest + 1, -1) == 0)


@fused
def censor(signals: Signals, thresholds: ThresholdSettings, removes_speckle: bool) -> Kept:
    cov, noise, flags = signals.cov, signals.noise, signals.flags
    measured, signal = cov.r0_h + cov.r0_v > _SMALLEST_POWER, cov.r0_h - noise.h
    filtered, coded = has(flags, Flag.CLUTTER_FILTERED), has(flags, Flag.PHASE_CODED)
    if thresholds.enabled and thresholds.snr_db is None:
        # The filter has judged what it left. Uncohered echo may show nothing but its power.
        echo = (signal > 0) & (is_detected(signals) | filtered | (coded & (noise.h == 0)))
    else:
        echo = signal > min_snr(thresholds, signals.samples) * noise.h
    flags = flags | flagged(Flag.NO_DATA, ~measured) | flagged(Flag.LOW_SNR, measured & ~echo)
    flags |= flagged(Flag.CLUTTER_ONLY, filtered & ~echo)
    if not thresholds.enabled:
        return Kept(measured, measured & ~coded, measured, flags)

    incoherent = measured & ~coded & _is_incoherent(signals, thresholds, echo)
    flags |= flagged(Flag.LOW_SQI, incoherent)
    echo &= measured & ~has(flags, Flag.CLUTTER_ONLY) & ~(incoherent & has(flags, Flag.SECOND_TRIP))
    if removes_speckle:
        lone = speckle(echo, thresholds.speckle_gates)
        flags |= flagged(Flag.SPECKLE, lone)
        echo &= ~lone
    return Kept(echo, echo & ~(incoherent | coded), echo | filtered, flags)


def _is_incoherent(signals: Signals, thresholds: ThresholdSettings, echo: Mask) -> Values:
    cov, scheme = signals.cov, signals.scheme
    if scheme.prt_mode is PrtMode.IRREGULAR:
        return False  # pulses at odd intervals need not be coherent
    if thresholds.sqi is not None:
        return np.abs(cov.r1_h) < thresholds.sqi * cov.r0_h
    pairs, found = lag_pairs(scheme, signals.samples), coherence(cov, scheme)
    low = found < np.minimum(
        chance_coherence(pairs * (1 + scheme.is_dual_pol)), tuning.MAX_COHERENCE
    )
    # A second trip is white, but the same in H and V.
    second_trip = has(signals.flags, Flag.SECOND_TRIP)
    low |= second_trip & (found < chance_coherence(pairs))
    first_trip = echo & ~second_trip
    evidence = pairs * found * found + nan_unless(first_trip)
    return low & ~(first_trip & is_wide_weather(evidence, signals.lag))


def is_wide_weather(evidence: Values, lag: int) -> Mask:
    """Gates whose coherence is low by chance, in echo that is only just coherent all around.

    To remove them would bias the width low. `evidence` is the squared coherence times the pairs,
    which has a mean of 1 in white echo.
    """
    low, high = tuning.WIDE_EVIDENCE
    sides = side_means(np.minimum(evidence, 2 * high), tuning.ERROR_WINDOW_GATES, lag)
    mean = (np.fmin(*sides) + np.fmax(*sides)) / 2
    return (np.fmin(*sides) > (1 + low) / 2) & (mean > low) & (mean < high)
