"""What the kernel finds at each gate.

In the kernel a record holds numbers, and `unpack` gives it arrays. Powers are I² + Q². Frequencies
and widths are in cycles per pulse interval, the shorter one if staggered. An extent is
sqrt(width² + Doppler²/2), in units of the widest clutter.
"""

from typing import Annotated, Any, NamedTuple, TypeVar

from rtproc.kernels.fusion import fused, to_complex
from rtproc.model.rays import Floats

Real = Annotated[Any, float]
Complex = Annotated[Any, complex]


class Screening(NamedTuple):
    """Of every gate with echo; all zero elsewhere."""

    is_candidate: Real  # it was fitted with clutter, and has the last three records
    zero_h: Real  # the mean covariances of two spectral bins at zero velocity, noise included
    zero_v: Real
    zero_hv: Complex
    r1_change: Complex  # the share of R1 of H + V from the dwell's later half, less the earlier's


class Fit(NamedTuple):
    """A Gaussian spectrum fitted without clutter; all zero if there is none."""

    power: Real  # of H and V together
    width: Real
    doppler_change: Real  # from pulse pair's
    noise: Real  # of H and V together, as assumed
    decrement: Real  # of the last step
    h: Real  # the weighted sums of |H|², |V|² and H* V, less noise, on a scale of their own
    v: Real
    hv: Complex
    signal_signal: Real  # the three factors of their variances: see `moments.covariance`
    signal_noise: Real
    noise_noise: Real
    unweighted_signal_signal: Real


class Detection(NamedTuple):
    """Weather with clutter, against weather alone."""

    is_certain: Real  # weather alone was not worth fitting
    log_ratio: Real  # of the two likelihoods
    orthogonal_excess: Real  # power at zero velocity over the expected, where the weather cancels
    whole_extent: Real  # of one spectrum fitted to the whole echo
    weather_extent: Real  # of what the filter leaves
    weather_snr: Real


class Filtered(NamedTuple):
    """The covariances without the clutter, as `moments.covariance` defines them."""

    r0_h: Real
    r0_v: Real
    r1_h: Complex
    r1_v: Complex
    rhv: Complex
    rvh: Complex
    r1_long_h: Complex
    r1_long_v: Complex
    r0_vx: Real
    r0_hx: Real


class Filtering(NamedTuple):
    """What the filter did."""

    order: Real  # the modes taken out of each segment
    clutter_h: Real  # their mean powers and H* V
    clutter_v: Real
    clutter_hv: Complex
    clutter_width: Real  # the likeliest, in units of the widest
    left_h: Real  # the same of what is left, noise included, scaled as if that were white
    left_v: Real
    left_hv: Complex
    has_signal: Real  # that is above the noise
    is_white: Real  # and incoherent from pulse to pulse
    is_weather: Real  # or else its spectrum is neither that of clutter nor that of its phase noise
    is_ambiguous: Real  # uneven samples fit another velocity nearly as well
    fitted_power: Real  # of H and V together
    width: Real
    doppler: Real
    kept: Real  # the share of the fitted spectrum that lies outside the notch
    gain: Real  # by which the infill raised the power
    floor_ratio: Real  # of the white floor to the noise
    overlap: Real  # the trace of the square of the weather's filtered correlation matrix
    power_variance: Real  # of the fit to one segment: relative, and in cycles²
    doppler_variance: Real


Record = TypeVar("Record", Screening, Fit, Detection, Filtered, Filtering)


def _row_count(record: type) -> int:
    return sum(1 + (kind is Complex) for kind in record.__annotations__.values())


# Each record's first row in the kernel's `table[row, dwell, gate]`.
SCREENING_ROW = 0
FIT_ROW = SCREENING_ROW + _row_count(Screening)
DETECTION_ROW = FIT_ROW + _row_count(Fit)
FILTERED_ROW = DETECTION_ROW + _row_count(Detection)
FILTERING_ROW = FILTERED_ROW + _row_count(Filtered)
TABLE_ROWS = FILTERING_ROW + _row_count(Filtering)


def unpack(record: type[Record], rows: Floats) -> Record:
    """`rows` begin with the record's first."""
    left, kinds = iter(rows), record.__annotations__
    parts = {
        name: (next(left), next(left)) if kinds[name] is Complex else next(left) for name in kinds
    }
    pairs = {name: parts[name] for name in kinds if kinds[name] is Complex}
    return record(**parts | joined(pairs))


@fused
def joined(pairs: dict[str, Any]) -> dict[str, Any]:
    """Complex arrays from their real and imaginary parts."""
    return {name: to_complex(*pair) for name, pair in pairs.items()}
