"""What the kernel finds at each gate.

In the kernel a record holds lanes, and `unpack` gives it arrays. Powers are I² + Q². Frequencies
and widths are in cycles per pulse interval, the shorter one if staggered. An extent is
sqrt(width² + Doppler²/2), in units of the widest clutter.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.compiled import scalar_kernel
from rtproc.kernels.simd import ComplexLanes, Lanes
from rtproc.model.rays import Floats


class Screening(NamedTuple):
    """Of every gate with echo; all zero elsewhere."""

    is_candidate: Lanes  # it was fitted with clutter, and has the last three records
    zero_h: Lanes  # the mean covariances of two spectral bins at zero velocity, noise included
    zero_v: Lanes
    zero_hv: ComplexLanes
    r1_change: (
        ComplexLanes  # the share of R1 of H + V from the dwell's later half, less the earlier's
    )


class Fit(NamedTuple):
    """A Gaussian spectrum fitted without clutter; all zero if there is none."""

    power: Lanes  # of H and V together
    width: Lanes
    doppler_change: Lanes  # from pulse pair's
    noise: Lanes  # of H and V together, as assumed
    decrement: Lanes  # of the last step
    h: Lanes  # the weighted sums of |H|², |V|² and H* V, less noise, on a scale of their own
    v: Lanes
    hv: ComplexLanes
    signal_signal: Lanes  # the three factors of their variances: see `moments.covariance`
    signal_noise: Lanes
    noise_noise: Lanes
    unweighted_signal_signal: Lanes


class Detection(NamedTuple):
    """Weather with clutter, against weather alone."""

    is_certain: Lanes  # weather alone was not worth fitting
    log_ratio: Lanes  # of the two likelihoods
    orthogonal_excess: Lanes  # power at zero velocity over the expected, where the weather cancels
    whole_extent: Lanes  # of one spectrum fitted to the whole echo
    weather_extent: Lanes  # of what the filter leaves
    weather_snr: Lanes


class Filtered(NamedTuple):
    """The covariances without the clutter, as `moments.covariance` defines them."""

    r0_h: Lanes
    r0_v: Lanes
    r1_h: ComplexLanes
    r1_v: ComplexLanes
    rhv: ComplexLanes
    rvh: ComplexLanes
    r1_long_h: ComplexLanes
    r1_long_v: ComplexLanes
    r0_vx: Lanes
    r0_hx: Lanes


class Filtering(NamedTuple):
    """What the filter did."""

    order: Lanes  # the modes taken out of each segment
    clutter_h: Lanes  # their mean powers and H* V
    clutter_v: Lanes
    clutter_hv: ComplexLanes
    clutter_width: Lanes  # the likeliest, in units of the widest
    left_h: Lanes  # the same of what is left, noise included, scaled as if that were white
    left_v: Lanes
    left_hv: ComplexLanes
    has_signal: Lanes  # that is above the noise
    is_white: Lanes  # and incoherent from pulse to pulse
    is_weather: Lanes  # or else its spectrum is neither that of clutter nor that of its phase noise
    is_ambiguous: Lanes  # uneven samples fit another velocity nearly as well
    fitted_power: Lanes  # of H and V together
    width: Lanes
    doppler: Lanes
    kept: Lanes  # the share of the fitted spectrum that lies outside the notch
    gain: Lanes  # by which the infill raised the power
    floor_ratio: Lanes  # of the white floor to the noise
    overlap: Lanes  # the trace of the square of the weather's filtered correlation matrix
    power_variance: Lanes  # of the fit to one segment: relative, and in cycles²
    doppler_variance: Lanes


Record = TypeVar("Record", Screening, Fit, Detection, Filtered, Filtering)


def _row_count(record: type) -> int:
    return sum(1 + (kind is ComplexLanes) for kind in record.__annotations__.values())


# Each record's first row in the kernel's `table[row, dwell, gate]`.
SCREENING_ROW = 0
FIT_ROW = SCREENING_ROW + _row_count(Screening)
DETECTION_ROW = FIT_ROW + _row_count(Fit)
FILTERED_ROW = DETECTION_ROW + _row_count(Detection)
FILTERING_ROW = FILTERED_ROW + _row_count(Filtered)
TABLE_ROWS = FILTERING_ROW + _row_count(Filtering)


def unpack(record: type[Record], rows: Floats) -> Record:
    """`rows` begin with the record's first. Its real arrays are views of them."""
    left = iter(rows)
    return record._make(
        _joined(next(left), next(left)) if kind is ComplexLanes else next(left)
        for kind in record.__annotations__.values()
    )


def _joined(real: Floats, imag: Floats) -> NDArray[np.complex64]:
    """Of two contiguous arrays. For one ray, a fused call would cost more than the work."""
    result = np.empty(real.shape, np.complex64)
    _interleave(real.ravel(), imag.ravel(), result.ravel())
    return result


@scalar_kernel
def _interleave(real: Floats, imag: Floats, out: NDArray[np.complex64]) -> None:
    for k in range(len(out)):
        out[k] = complex(real[k], imag[k])
