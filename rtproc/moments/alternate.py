"""Moments where H and V take turns, so that arg Ra = ω + ΦDP and arg Rb = ω - ΦDP.

Half their difference (Bringi et al. 1991, eq. 9) is ΦDP but for 180°, and the wrong choice moves
the velocity by the Nyquist velocity. With H, H, V, V the lag-1 phase decides; otherwise continuity
along the ray does (Doviak and Zrnić 1998, section III.3.1).
"""

import math
from typing import NamedTuple

import numpy as np

from rtproc.kernels.compiled import scalar_kernel
from rtproc.model.geometry import wrap
from rtproc.model.rays import Floats
from rtproc.moments import tuning
from rtproc.moments.covariance import Covariances, Noise, Values, allow_nan
from rtproc.moments.gates import Mask, abs2, nan_unless
from rtproc.moments.pulse_pair import argument, lag_correlation, pooled_r1
from rtproc.moments.pulse_pair import rhohv as gate_rhohv
from rtproc.windows import window_sum

_wrap = scalar_kernel(wrap)


class Phases(NamedTuple):
    phidp_rad: Values  # less the system phase
    doppler_rad: Values  # over one pulse interval
    is_doubtful: Values  # the other choice of ΦDP is nearly as good


@allow_nan
def rhv_size(cov: Covariances, noise: Noise, lag_pulses: int = 2) -> Values:
    """|Rhv(0)|, though H and V are never sampled together. Bringi et al. (1991), eq. 12.

    It is (|Ra| + |Rb|) / (2 |ρ(T)|), and |ρ(T)| = |ρ(2T)|^(1/4) for a Gaussian spectrum.
    """
    one_pulse = lag_correlation(cov, noise)
    if lag_pulses == 2:
        one_pulse = np.sqrt(np.sqrt(one_pulse))
    return (np.abs(cov.rhv) + np.abs(cov.rvh)) / (2 * one_pulse)


def hhvv_phases(cov: Covariances, system_rad: float = 0.0, sign: int = 1) -> Phases:
    """For H, H, V, V. `sign` is -1 for a receiver whose ΦDP falls through rain."""
    a, like = argument(cov.rhv), argument(pooled_r1(cov))
    half = (a - argument(cov.rvh)) / 2
    phidp = a - like + wrap(half - (a - like), math.pi)
    doppler = a - phidp
    doppler += wrap(like - doppler, math.tau) / 2
    return Phases(sign * phidp - system_rad, wrap(doppler, math.tau), False)


@allow_nan
def alternate_phases(
    cov: Covariances, noise: Noise, samples: Values, system_rad: float = 0.0, sign: int = 1
) -> Phases:
    """For H, V, H, V. `sign` is -1 for a receiver whose ΦDP falls through rain."""
    a, r2 = argument(cov.rhv), pooled_r1(cov)
    size_a, size_b = np.abs(cov.rhv), np.abs(cov.rvh)
    chance = np.minimum(tuning.COHERENT_CHANCES / samples, tuning.MAX_CHANCE_COHERENCE)
    is_coherent = (size_a / cov.r0_h) * (size_b / cov.r0_v) > chance
    phidp = sign * (a - argument(cov.rvh)) / 2 - system_rad
    rhohv = _mean_rhohv(cov, noise, is_coherent)
    phidp, is_doubtful = follow_phidp(
        phidp, _is_smooth(phidp, is_coherent), rhohv > tuning.RAIN_RHOHV
    )
    # Birds and insects have a backscatter phase of any size.
    is_doubtful |= rhohv < tuning.PRECIPITATION_RHOHV
    doppler = a - sign * (phidp + system_rad)

    # Like pulses do not carry ΦDP's noise, but decorrelate sooner. A phase's variance goes with
    # 1/coherence² - 1: move towards theirs as far as it is the smaller.
    power = cov.r0_h + cov.r0_v
    like2, unlike2 = abs2(r2 / power), np.square((size_a + size_b) / power)
    ratio = (1 - like2) * unlike2 / (4 * like2 * (1 - unlike2))
    weight = np.where(ratio < 1, np.minimum(1 - ratio, 1), 0)
    doppler += weight * wrap(argument(r2) - 2 * doppler, math.tau) / 2
    return Phases(phidp, wrap(doppler, math.tau), is_doubtful)


def _is_smooth(phidp_rad: Floats, is_coherent: Mask) -> Mask:
    """The middle of five coherent gates in a row whose phase changes little."""
    small = abs(wrap(np.diff(phidp_rad), math.pi)) < tuning.SMOOTH_STEP_RAD
    steps = np.ones((len(phidp_rad), phidp_rad.shape[1] + 3), bool)
    steps[:, 2:-2] = small & is_coherent[:, 1:] & is_coherent[:, :-1]
    return is_coherent & steps[:, :-3] & steps[:, 1:-2] & steps[:, 2:-1] & steps[:, 3:]


def _mean_rhohv(cov: Covariances, noise: Noise, is_coherent: Mask) -> Floats:
    """Over the coherent gates nearby, with each estimate held to a sound range."""
    own = np.minimum(gate_rhohv(cov, noise, rhv_size(cov, noise)), 1.05) + nan_unless(is_coherent)
    return window_sum(own, tuning.RHOHV_GATES) / window_sum(np.isfinite(own), tuning.RHOHV_GATES)


@scalar_kernel
def follow_phidp(phidp_rad: Floats, is_smooth: Mask, is_rain: Mask) -> tuple[Floats, Mask]:
    """Each phase moved by a multiple of 180° to lie nearest a track, and where that is in doubt.

    Noise, clutter and gaps leave the track where it was. Echo other than rain may lead it astray,
    so the last rain's phase is kept too, and the nearer of the two decides. Once rain has been
    joined in doubt, so is all beyond it.
    """
    unfolded, is_doubtful = np.empty_like(phidp_rad), np.empty(phidp_rad.shape, np.bool_)
    for ray in range(len(phidp_rad)):
        track = last_rain = tuning.TRACK_START_RAD
        is_lost = False
        for gate in range(phidp_rad.shape[1]):
            phase = phidp_rad[ray, gate]
            off, off_rain = _wrap(phase - track, math.pi), _wrap(phase - last_rain, math.pi)
            nearest = track
            if abs(off) > tuning.MAX_FOLLOWED_RAD and abs(off_rain) < abs(off):
                nearest, off = last_rain, off_rain
            in_doubt = abs(off) > tuning.OFF_TRACK_RAD
            unfolded[ray, gate], is_doubtful[ray, gate] = nearest + off, in_doubt or is_lost
            if is_smooth[ray, gate] and (is_rain[ray, gate] or abs(off) < tuning.MAX_FOLLOWED_RAD):
                track = nearest + off / 2
                if is_rain[ray, gate]:
                    last_rain, is_lost = track, is_lost or in_doubt
    return unfolded, is_doubtful
