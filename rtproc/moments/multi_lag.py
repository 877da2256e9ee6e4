"""The multi-lag estimator for weak echo (Lei et al. 2012), which needs no noise level.

White noise adds to lag 0 alone. So a Gaussian, ln|R(m)| = ln S - d m², is fitted by least squares
to the lags from 1 up, and another to the H-V covariance on both sides of lag 0.
"""

import numpy as np

from rtproc.kernels.lags import lag_covariance
from rtproc.kernels.series import H, Series, V
from rtproc.model.flags import Flag
from rtproc.moments import tuning
from rtproc.moments.covariance import Estimate, Values, allow_nan
from rtproc.moments.gates import Mask, has
from rtproc.windows import window_sum

LAGS = 3


def gaussian_fit(lags: range, covariances: list[Values]) -> tuple[Values, Values]:
    """The size at lag 0, and the decay d."""
    design = np.stack((np.ones(len(lags)), -np.square(lags)), axis=1)
    weights = np.linalg.pinv(design).astype(np.float32)
    logs = [np.log(np.abs(each)) for each in covariances]
    log_size, decay = (sum(w * each for w, each in zip(row, logs, strict=True)) for row in weights)
    return np.exp(log_size), decay


@allow_nan
def multi_lag(estimate: Estimate, series: Series, usable: Mask) -> str | None:
    """Used where the echo is weak, and its neighbours are still coherent at the last lag."""
    cov, noise, scheme = estimate.cov, estimate.noise, estimate.scheme
    if not scheme.is_even or scheme.pulses_in_turn or series.length.min() <= 2 * LAGS:
        return (
            f"The multi-lag estimator needs over {2 * LAGS} pulses at one PRT, and H and V "
            "together: pulse pair is used."
        )
    later = range(1, LAGS + 1)
    of_h = [lag_covariance(series, H, H, lag) for lag in later]
    signal_h, decay = gaussian_fit(later, of_h)
    first, last = (
        window_sum(np.abs(of_h[k]) / cov.r0_h, tuning.ERROR_WINDOW_GATES) for k in (0, -1)
    )
    used = (
        usable & ~has(estimate.flags, Flag.CLUTTER_FILTERED) & (last > tuning.MIN_LAST_LAG * first)
    )
    used &= (signal_h > 0) & ((signal_h < tuning.MULTI_LAG_SNR * noise.h) | (noise.h == 0))
    if scheme.is_dual_pol:
        signal_v, decay_v = gaussian_fit(later, [lag_covariance(series, V, V, m) for m in later])
        around = range(-LAGS, LAGS + 1)
        size, _ = gaussian_fit(around, [lag_covariance(series, H, V, m) for m in around])
        used &= (signal_v > 0) & (size > 0)
        decay = (decay + decay_v) / 2
        np.copyto(cov.r0_v, signal_v + noise.v, where=used)
        np.copyto(cov.rhv, cov.rhv * (size / np.abs(cov.rhv)), where=used)
    for r0 in (cov.r0_h, estimate.unfiltered_r0_h):
        np.copyto(r0, signal_h + noise.h, where=used)
    width, _ = estimate.own_results()
    np.copyto(width, np.sqrt(np.maximum(decay, 0) / 2) / np.pi, where=used)
    return None
