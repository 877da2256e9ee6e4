"""The gradient and the curvature of a sweep's quantities in one direction across the beam."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.fusion import fused
from rtproc.model.rays import Floats, Rays
from rtproc.phase.unfold import MIN_RHOHV, unfold
from rtproc.profiles import Doubles, kernel, plane, rows, wrap
from rtproc.quality.neighbours import PHIDP, ZH, ZHV, Side
from rtproc.windows import window_mean

_MIN_SNR_DB = 5.0  # below this, polarimetric gradients are noise
_C = np.log(10) / 10
Windows = list[list[tuple[int, int]]]  # by derivative and quantity: the reach and the least count


class Derivatives(NamedTuple):
    """Of each quantity, per degree."""

    gradient: list[Floats]
    curvature: list[Floats | None]
    is_two_sided: NDArray[np.bool_]


class Expected(NamedTuple):
    """Slopes that the bright band explains, which are left out of the derivatives."""

    slopes: list[list[Floats]]  # by side and quantity
    strength: Floats


def power_field(sweep: Rays) -> str | None:
    """The field that gives the gradient of reflectivity. At one range, SNR has the same."""
    return next((name for name in ("DBZH", "DBZV", "SNRH", "SNRV") if name in sweep.fields), None)


def gradient_planes(sweep: Rays, power: str, period_deg: float) -> Floats:
    """ZH alone, or all four quantities; not corrected for attenuation, and NaN where unsound."""
    if "ZDR" not in sweep.fields and "PHIDP" not in sweep.fields:
        return plane(sweep, power)[np.newaxis].copy()
    zh, zdr, rhohv, snr_db = (rows(sweep, name) for name in (power, "ZDR", "RHOHV", "SNRH"))
    return np.stack(_screened(zh, zdr, rhohv, snr_db, unfold(sweep, period_deg)[0]))


@fused
def _screened(
    zh: Floats, zdr: Floats, rhohv: Floats, snr_db: Floats, phidp: Floats
) -> tuple[Floats, ...]:
    """Without unsound gates, and with ZHV = 10 log(√(Zh Zv) ρhv) (Ryzhkov 2007, eq. 11)."""
    blank = np.where((rhohv < MIN_RHOHV) | (snr_db < _MIN_SNR_DB), np.nan, 0)
    loss_db = np.nan_to_num(np.log(np.clip(rhohv, MIN_RHOHV, 1))) * (1 / _C)
    return zh, zdr + blank, zh - 0.5 * np.nan_to_num(zdr) + loss_db, phidp + blank


def within_echo(echo: Floats) -> NDArray[np.bool_]:
    """From each ray's first gate with echo to its last."""
    known, gates = ~np.isnan(echo), np.arange(echo.shape[1], dtype=np.float32)
    first, end = (
        known.argmax(axis=1),
        known.any(axis=1) * (len(gates) - known[:, ::-1].argmax(axis=1)),
    )
    return _between(gates, first[:, None], end[:, None])


@fused
def _between(gates: Floats, first: Floats, end: Floats) -> NDArray[np.bool_]:
    return (gates >= first) & (gates < end)


def derivatives(
    planes: Floats, within: NDArray[np.bool_], sides: tuple[Side, Side], expected: Expected | None,
    period_deg: float, windows: Windows,
) -> Derivatives:  # fmt: skip
    """NaN beyond the gates `within`. There are curvatures if `windows` has a second row.

    The gradient is the mean of the slopes on the two sides, or the one slope that is known. Slopes
    are averaged, not values, so that both rays count the same gates.
    """
    others = [[_beside(planes, side, k, period_deg) for k in range(len(planes))] for side in sides]
    distances_deg = [side.distance_deg[:, None] for side in sides]
    return _derivatives(list(planes), others, distances_deg, within, expected, windows)


@fused
def _derivatives(
    own: list[Floats], others: list[list[Floats]], distances_deg: list[Doubles],
    within: NDArray[np.bool_], expected: Expected | None, windows: Windows,
) -> Derivatives:  # fmt: skip
    blank, found = np.where(within, 0, np.nan), Derivatives([], [], within)
    for quantity, values in enumerate(own):
        low, high = (
            (others[side][quantity] - values + blank) * (1 / distances_deg[side])
            - (expected.strength * expected.slopes[side][quantity] if expected else 0)
            for side in (0, 1)
        )
        mean = np.select([np.isnan(low), np.isnan(high)], [high, low], 0.5 * (low + high))
        bend = (high - low) * (2 / (distances_deg[1] - distances_deg[0]))
        means = [
            window_mean(each, *row[quantity]) + blank
            for each, row in zip((mean, bend), windows, strict=False)
        ]
        found.gradient.append(means[0])
        found.curvature.append(means[1] if means[1:] and quantity != ZHV else None)
        if quantity == ZH:
            found = found._replace(is_two_sided=~np.isnan(bend))
    return found


def _beside(planes: Floats, side: Side, quantity: int, period_deg: float) -> Floats:
    """One quantity of each ray's neighbour."""
    if quantity >= len(side.planes) or np.isnan(side.distance_deg).all():
        return np.full((1, planes.shape[2]), np.nan, np.float32)
    if quantity == PHIDP:
        return _in_step(planes[PHIDP], side.planes[PHIDP], side.ray, period_deg)
    is_in_order = np.array_equal(side.ray, np.arange(side.planes.shape[1]))
    return side.planes[quantity] if is_in_order else side.planes[quantity].take(side.ray, axis=0)


@kernel
def _in_step(own: Floats, others: Floats, rays: NDArray[np.int64], period_deg: float) -> Floats:
    """The neighbours' phase, without a fold or an error of unfolding in either ray.

    Two rays start in step and drift apart, so their difference is followed past half a period.
    """
    result = np.empty_like(own)
    for ray in range(len(own)):
        other, out, quarter_deg, large = (
            others[rays[ray]],
            result[ray],
            np.float32(period_deg / 4),
            0,
        )
        for gate in range(len(out)):
            out[gate] = other[gate]
            large += abs(other[gate] - own[ray, gate]) > quarter_deg
        folds_deg = usual_deg = 0.0
        for gate in range(len(out) if large else 0):
            difference_deg = other[gate] - own[ray, gate]
            if not np.isnan(difference_deg):
                step_deg = difference_deg - folds_deg - usual_deg
                if abs(step_deg) > period_deg / 2:
                    folds_deg += step_deg - wrap(step_deg, period_deg)
                usual_deg = 0.85 * usual_deg + 0.15 * (difference_deg - folds_deg)
                out[gate] -= folds_deg
    return result
