"""Flags second-trip echo, where the transmit phase changes from pulse to pulse.

Cohering to the last pulse makes the echo of the pulse before it white. That echo is coherent
again with the phases of that pulse, which is how it is found.
"""

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.lags import weighted_lag_sum
from rtproc.kernels.series import FIRST, R1_H, STEP, TARGET, H, Series
from rtproc.moments.covariance import Covariances, allow_nan
from rtproc.moments.gates import Mask, abs2
from rtproc.windows import window_sum

_REACH_GATES = 2  # on each side
_MIN_PAIRS = 4
# Squared coherence times the number of pairs has a mean of 1 without a second trip.
_OWN_EVIDENCE, _MEAN_EVIDENCE, _EVIDENCE_CAP = 2.0, 3.3, 8.0


@allow_nan
def has_second_trip(series: Series, cov: Covariances, sent_rad: list[NDArray[np.float64]]) -> Mask:
    """`series` is cohered to the first trip. `sent_rad` has each dwell's transmit phases."""
    weights = np.zeros((len(sent_rad), series.rows.shape[2]), complex)
    for d, phases_rad in enumerate(sent_rad):
        term = next(term for term in series.terms[d] if term[TARGET] == R1_H)
        first = np.arange(term[FIRST], series.length[d] - 1, term[STEP])
        left_rad = np.diff(phases_rad, prepend=np.nan)[series.pulse[d, H, : series.length[d]]]
        weights[d, first] = np.nan_to_num(np.exp(1j * (left_rad[first + 1] - left_rad[first])))
    pairs = np.count_nonzero(weights, axis=1, keepdims=True)
    # One run of phases leaves the same share of the first trip coherent at every gate.
    leak = weights.sum(axis=1, keepdims=True).astype(np.complex64)
    r1 = weighted_lag_sum(series, H, H, 1, weights) - leak * cov.r1_h
    evidence = abs2(r1 / cov.r0_h) / pairs.astype(np.float32)
    around = window_sum(np.minimum(evidence, _EVIDENCE_CAP), _REACH_GATES) / (2 * _REACH_GATES + 1)
    in_patch = (evidence > _OWN_EVIDENCE) & (around > _MEAN_EVIDENCE)
    return ((evidence > 2 * _EVIDENCE_CAP) | in_patch) & (pairs >= _MIN_PAIRS)
