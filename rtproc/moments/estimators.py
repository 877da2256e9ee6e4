"""From covariances to moments: the formulas, which exist once for all estimators and devices.

B91 is Bringi et al. (1991) and DZ98 is Doviak and Zrnić (1998). Each function takes and gives
eight gates. `noise` is `[series, ray]`, with 0 for unknown. Doppler phases are in radians a pulse.
"""

import math
from typing import NamedTuple

import numpy as np

from rtproc.model.rays import Floats
from rtproc.moments.lanes import (
    Lanes,
    absolute,
    angle,
    at_least,
    at_most,
    full,
    inlined,
    load,
    log,
    magnitude,
    rounded,
    sqrt,
    where,
    wrapped,
)
from rtproc.moments.series import HV, LAG_H, LAG_V, LONG_H, LONG_V, POWER_H, POWER_V, H, V

Complex = tuple[Lanes, Lanes]

DB = 10 / math.log(10)
DEGREES = 180 / math.pi
TURN = 2 * math.pi

_RHOHV_CEILING = 1.05
_FAINT_V = 8.0  # 9 dB


class Means(NamedTuple):
    """The covariances that every mode has, times `unit`, so that squares stay within float32."""

    unit: Lanes  # 1 over the power of H and V together
    power_h: Lanes  # with the noise
    power_v: Lanes
    h: Lanes  # without it
    v: Lanes
    lag_h: Complex
    lag_v: Complex
    hv: Complex


@inlined
def signal(planes: Floats, ray: int, plane: int, gate: int, noise: float) -> Lanes:
    return load(planes, (ray, plane, gate)) - noise


@inlined
def pair(planes: Floats, ray: int, plane: int, gate: int, scale: Lanes) -> Complex:
    return load(planes, (ray, plane, gate)) * scale, load(planes, (ray, plane + 1, gate)) * scale


@inlined
def read(planes: Floats, noise: Floats, ray: int, gate: int) -> Means:
    h, v = load(planes, (ray, POWER_H, gate)), load(planes, (ray, POWER_V, gate))
    unit = 1 / (h + v)
    return Means(
        unit,
        h * unit,
        v * unit,
        (h - noise[H, ray]) * unit,
        (v - noise[V, ray]) * unit,
        pair(planes, ray, LAG_H, gate, unit),
        pair(planes, ray, LAG_V, gate, unit),
        pair(planes, ray, HV, gate, unit),
    )


@inlined
def pooled(h: Complex, v: Complex, pools_v: bool) -> Complex:
    """The sum of the H and V lag covariances, which wins back 1.5 dB (DZ98 III.47)."""
    return (h[0] + v[0], h[1] + v[1]) if pools_v else h


@inlined
def long_lag(planes: Floats, ray: int, gate: int, unit: Lanes, pools_v: bool) -> Complex:
    """The pooled covariance over the longer of two staggered intervals."""
    h, v = pair(planes, ray, LONG_H, gate, unit), pair(planes, ray, LONG_V, gate, unit)
    return pooled(h, v, pools_v)


@inlined
def lag_correlation2(means: Means, pools_v: bool) -> Lanes:
    """|ρ|² of the signal at the series' own spacing; NaN where there is no signal."""
    power = means.h + means.v if pools_v else means.h
    real, imag = pooled(means.lag_h, means.lag_v, pools_v)
    return where(power > 0, (real * real + imag * imag) / (power * power), np.nan)


@inlined
def power_db(planes: Floats, ray: int, plane: int, gate: int, noise: float) -> Lanes:
    """The signal in dBm, or NaN. Reflectivity, SNR, ZDR (B91 8c) and LDR are sums of these."""
    return DB * log(signal(planes, ray, plane, gate, noise))


@inlined
def quality_index(means: Means) -> Lanes:
    """SQI: |R(1)| / R(0) of the H series, noise included."""
    return at_most(magnitude(*means.lag_h) / means.power_h, 1)


@inlined
def _width_rad(lag: Complex, power: Lanes) -> Lanes:
    """Of a Gaussian spectrum, over the series' spacing: sqrt(2 ln(S / |R|))."""
    return sqrt(at_least(log(power * power / (lag[0] * lag[0] + lag[1] * lag[1])), 0))


@inlined
def width_rad(means: Means, pools_v: bool) -> Lanes:
    """The mean of the H and V widths, or that of H where V is far weaker."""
    h = where(means.h > 0, _width_rad(means.lag_h, means.h), np.nan)
    if not pools_v:
        return h
    return where(means.v * _FAINT_V > means.h, (h + _width_rad(means.lag_v, means.v)) * 0.5, h)


@inlined
def doppler_rad(means: Means, pools_v: bool) -> Lanes:
    """Pulse pair: arg R(1)."""
    return angle(*pooled(means.lag_h, means.lag_v, pools_v))


@inlined
def staggered_rad(short: Lanes, long: Lanes, folds: float) -> tuple[Lanes, Lanes]:
    """The unfolded phase over T1, and by what share of a turn the two phases disagree with it.

    The phases over the two intervals differ by that over T2 - T1, which is unambiguous but
    noisy. It only chooses the fold; the result comes from the phase over T1 + T2. `folds` is
    T1 / (T2 - T1).
    """
    difference = wrapped(long - short, TURN)
    turns = (folds * difference - short) * (1 / TURN)
    unfolded = short + TURN * rounded(turns)
    phase = wrapped((2 * unfolded + difference) * (1 / (2 * folds + 1)), TURN)
    return folds * phase, absolute(turns - rounded(turns))


@inlined
def phidp_deg(means: Means, factor: float, system_deg: float) -> Lanes:
    """`factor` times arg(H* V), less the system phase."""
    return wrapped(factor * DEGREES * angle(*means.hv) - system_deg, 360)


@inlined
def correlation(means: Means, cross: Lanes) -> Lanes:
    """ρhv(0), not yet limited, from the size of the H-V covariance at one instant."""
    return where((means.h > 0) & (means.v > 0), cross / sqrt(means.h * means.v), np.nan)


@inlined
def cross_in_turns(means: Means, vh: Complex, lag_pulses: int) -> Lanes:
    """That size where H and V take turns: B91 12, with noise-free powers."""
    one_pulse = sqrt(lag_correlation2(means, True))
    if lag_pulses == 2:
        one_pulse = sqrt(sqrt(one_pulse))
    return (magnitude(*means.hv) + magnitude(*vh)) / (2 * one_pulse)


@inlined
def rhohv_limit(variances: Floats, ray: int, gate: int, h: Lanes, v: Lanes, samples: int) -> Lanes:
    """1, or at gates of the spectral estimators 1 plus the scatter from noise, up to 1.05.

    Cutting off the upper half of a wide scatter makes the mean too low. Pulse pair scatters so
    widely in weak echo that the cut still lowers its error. `h` and `v` are 1/SNR.
    """
    if not len(variances):
        return full(1)
    limit = at_most(1 + (h + v) * (0.5 / math.sqrt(samples)), _RHOHV_CEILING)
    return where(load(variances, (4, ray, gate)) > 0, limit, 1)
