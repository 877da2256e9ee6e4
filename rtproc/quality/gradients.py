"""The gradient and the curvature of a sweep's quantities in one direction across the beam."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.fusion import fused
from rtproc.model.rays import Floats, Rays
from rtproc.phase.unfold import MIN_RHOHV, unfold
from rtproc.profiles import kernel, plane, rows, running_mean, wrap
from rtproc.quality.neighbours import PHIDP, ZH, ZHV, Side

_MIN_SNR_DB = 5.0  # below this, polarimetric gradients are noise
_C = np.log(10) / 10


class Expected(NamedTuple):
    """Slopes that the bright band explains, which are left out of the derivatives."""

    slopes: Floats  # [side, quantity, row, gate]
    row: NDArray[np.int64]  # of each ray
    strength: Floats  # [ray, gate]; empty if nothing is expected


def power_field(sweep: Rays) -> str | None:
    """The field that gives the gradient of reflectivity. At one range, SNR has the same."""
    return next((name for name in ("DBZH", "DBZV", "SNRH", "SNRV") if name in sweep.fields), None)


def gradient_planes(sweep: Rays, power: str, period_deg: float) -> Floats:
    """ZH alone, or all four quantities; not corrected for attenuation, and NaN where unsound."""
    if "ZDR" not in sweep.fields and "PHIDP" not in sweep.fields:
        return plane(sweep, power)[np.newaxis].copy()
    fields = (rows(sweep, name) for name in (power, "ZDR", "RHOHV", "SNRH"))
    return np.stack(_screened(*fields, unfold(sweep, period_deg)[0]))


@fused
def _screened(
    zh: Floats, zdr: Floats, rhohv: Floats, snr_db: Floats, phidp: Floats
) -> tuple[Floats, ...]:
    """Without unsound gates, and with ZHV = 10 log(√(Zh Zv) ρhv) (Ryzhkov 2007, eq. 11)."""
    blank = np.where((rhohv < MIN_RHOHV) | (snr_db < _MIN_SNR_DB), np.nan, 0)
    loss_db = np.nan_to_num(np.log(np.clip(rhohv, MIN_RHOHV, 1))) * (1 / _C)
    return zh, zdr + blank, zh - 0.5 * np.nan_to_num(zdr) + loss_db, phidp + blank


@kernel
def echo_spans(echo: Floats) -> NDArray[np.int64]:
    """For each ray, its first gate with echo and the end of its last."""
    spans = np.empty((len(echo), 2), np.int64)
    for ray in range(len(echo)):
        first, end = 0, echo.shape[1]
        while first < end and np.isnan(echo[ray, first]):
            first += 1
        while first < end and np.isnan(echo[ray, end - 1]):
            end -= 1
        spans[ray] = first, end
    return spans


@kernel
def derivatives(
    planes: Floats,
    spans: NDArray[np.int64],
    sides: tuple[Side, Side],
    expected: Expected,
    period_deg: float,
    halves: NDArray[np.int64],
    gradient: Floats,
    curvature: Floats,
    two_sided: NDArray[np.bool_],
) -> None:
    """Fills the last three, per degree and within the spans. `curvature` may lack quantities.

    The gradient is the mean of the slopes on the two sides, or the one slope that is known. Slopes
    are averaged over `halves[derivative, quantity]` gates each way, not values, so that both rays
    count the same gates.
    """
    for ray in range(planes.shape[1]):
        first, end = spans[ray]
        if first == end:
            continue
        per_deg = np.float32(2 / (sides[1].distance_deg[ray] - sides[0].distance_deg[ray]))
        slopes = np.empty((4, end - first), np.float32)
        below, above, mean, bend = slopes[0], slopes[1], slopes[2], slopes[3]
        for quantity in range(len(planes)):
            own, period = planes[quantity, ray, first:end], period_deg * (quantity == PHIDP)
            for number in range(2):
                slope = slopes[number]
                _slope(own, sides[number], quantity, ray, first, period, slope)
                if len(expected.strength):
                    explained = expected.slopes[number, quantity, expected.row[ray], first:]
                    strength = expected.strength[ray, first:]
                    for gate in range(len(own)):
                        slope[gate] -= strength[gate] * explained[gate]
            for gate in range(len(own)):
                low, high = below[gate], above[gate]
                both = (low + high) * np.float32(0.5)
                mean[gate] = high if np.isnan(low) else low if np.isnan(high) else both
                bend[gate] = (high - low) * per_deg
            if quantity == ZH:
                marks = two_sided[ray, first:]
                for gate in range(len(own)):
                    marks[gate] = not np.isnan(bend[gate])
            _average(mean, halves[0, quantity], planes.shape[2], gradient[quantity, ray, first:])
            if quantity < len(curvature) and quantity != ZHV:
                _average(
                    bend, halves[1, quantity], planes.shape[2], curvature[quantity, ray, first:]
                )


@kernel
def _average(values: Floats, half: int, gates: int, out: Floats) -> None:
    means = running_mean(values, half, min(half + 1, gates))
    for gate in range(len(means)):
        out[gate] = means[gate]


@kernel
def _slope(
    own: Floats, side: Side, quantity: int, ray: int, first: int, period_deg: float, slope: Floats
) -> None:
    """The change per degree towards one neighbour. A period of zero means no phase."""
    if np.isnan(side.distance_deg[ray]) or quantity >= len(side.planes):
        slope[:] = np.nan
        return
    other = side.planes[quantity, side.ray[ray], first:]
    per_deg, quarter, large = np.float32(1 / side.distance_deg[ray]), np.float32(period_deg / 4), 0
    for gate in range(len(own)):
        large += abs(other[gate] - own[gate]) > quarter
        slope[gate] = (other[gate] - own[gate]) * per_deg
    if not (period_deg and large):
        return
    # Two rays start in step and drift apart, so the difference is followed past half a period,
    # while a fold or an error of unfolding in either ray drops out.
    folds_deg = usual_deg = 0.0
    for gate in range(len(own)):
        if not np.isnan(slope[gate]):
            step_deg = other[gate] - own[gate] - folds_deg - usual_deg
            if abs(step_deg) > period_deg / 2:
                folds_deg += step_deg - wrap(step_deg, period_deg)
            difference_deg = other[gate] - own[gate] - folds_deg
            usual_deg = 0.85 * usual_deg + 0.15 * difference_deg
            slope[gate] = difference_deg * per_deg
