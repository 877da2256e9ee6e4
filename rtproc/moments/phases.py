"""The phases that one gate cannot give alone, since they are followed along the ray."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.rays import PrtMode
from rtproc.moments import alternate, pulse_pair, staggered
from rtproc.moments.calibration import Constants
from rtproc.moments.covariance import Estimate, Values, allow_nan
from rtproc.moments.gates import Mask, has, mark, nan_unless, per_ray


class Followed(NamedTuple):
    """None where pulse pair's formula holds."""

    doppler_rad: Values = None  # over one pulse interval; the shorter, if staggered
    phidp_rad: Values = None  # less the system phase


def folds_of(estimate: Estimate) -> NDArray[np.float64]:
    """By which staggering raises each ray's Nyquist velocity; 0 if it does not."""
    if not estimate.scheme.is_staggered:
        return np.zeros(len(estimate.headers))
    return staggered.usable_folds(estimate.headers["prt_s"], estimate.headers["prt2_s"])


def nyquist_m_s(estimate: Estimate, constants: Constants) -> Values:
    if estimate.scheme.prt_mode is PrtMode.IRREGULAR:
        return np.nan
    m_s_per_rad = abs(constants.m_per_rad) / estimate.headers["prt_s"]
    return math.pi * m_s_per_rad * np.maximum(folds_of(estimate), 1)


@allow_nan
def follow_phases(estimate: Estimate, constants: Constants, has_doppler: Mask | None) -> Followed:
    """Also flags the gates whose fold is repaired or in doubt, unless no velocity is given."""
    if estimate.scheme.pulses_in_turn:
        return _in_turns(estimate, constants, has_doppler)
    if has_doppler is None or not estimate.scheme.is_staggered:
        return Followed()
    cov, dual_pol, folds = estimate.cov, estimate.scheme.is_dual_pol, folds_of(estimate)
    doppler = pulse_pair.doppler_rad(cov, dual_pol) + nan_unless(has_doppler)
    long_r1 = staggered.pooled_long_r1(cov, dual_pol)
    unfolded, misfit = staggered.unfolded_rad(doppler, long_r1, per_ray(folds))
    doppler = np.where(per_ray(folds), unfolded, doppler)
    return Followed(staggered.repair_folds(doppler, misfit, folds, estimate.flags))


def _in_turns(estimate: Estimate, constants: Constants, has_doppler: Mask | None) -> Followed:
    cov, flags = estimate.cov, estimate.flags
    system_rad, sign = math.radians(constants.system_phidp_deg or 0), constants.phidp_factor
    if not estimate.scheme.mode.alternates:
        phases = alternate.hhvv_phases(cov, system_rad, sign)
        return Followed(phases.doppler_rad, phases.phidp_rad)
    phases = alternate.alternate_phases(cov, estimate.noise, estimate.samples, system_rad, sign)
    if has_doppler is not None:
        doubtful = phases.is_doubtful & has_doppler
        if constants.system_phidp_deg is None:
            doubtful = ~has(flags, Flag.NO_DATA)
        mark(flags, Flag.VELOCITY_AMBIGUOUS, doubtful)
        # Only the final velocity tells the second notch from the first.
        is_second = has_doppler & (abs(phases.doppler_rad) > math.pi / 2)
        flags[~is_second] &= ~np.uint32(Flag.SECOND_NOTCH)
    return Followed(phases.doppler_rad, phases.phidp_rad)
