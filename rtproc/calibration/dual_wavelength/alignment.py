"""The offset between two radars' pictures, by cross-correlation (Perez 2003, section 4.4).

Attenuation pulls a core's peak towards the radar by a kilometre or more, so reflectivities
themselves would correlate best at the wrong range. Here their slopes along the ray are correlated,
and at each lag the parts that attenuation and the Mie term explain are fitted too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rtproc.calibration.dual_wavelength.channel import Channel
from rtproc.calibration.dual_wavelength.grid import Axis, Regrid, Values
from rtproc.model.limits import MAX_SWEEP_GATES
from rtproc.model.settings.dual_wavelength import DualWavelengthSettings

_FINEST_DEG, _FINEST_M = 0.5, 250.0
_SLOPE_SIGMA_M = 500.0
_LEAST_DBZ, _MIE_DBZ, _HEAVIEST_RAIN_DBZ = 15.0, 42.0, 57.0
_LEAST_POINTS, _MOST_POINTS = 100, 6000
_LEAST_CORRELATION = 0.5
_LEAST_SHIFT = 0.1  # steps; less is within the method's error, and would only blur the field


@dataclass(frozen=True)
class Alignment:
    """What the long radar sees at an angle and range, the short one sees this much further on."""

    angle_deg: float = 0.0
    range_m: float = 0.0
    correlation: float | None = None  # None if the echo has too little structure to tell
    unlike: bool = False  # there is structure, and no lag makes the two agree


def align(long: Channel, short: Channel, settings: DualWavelengthSettings) -> Alignment:
    rays = round(360 / max(long.angles.step, short.angles.step, _FINEST_DEG))
    rays = max(rays, 8)
    first_m, last_m = long.ranges.at[[0, -1]]
    coarsest_m = (last_m - first_m) * rays / MAX_SWEEP_GATES
    step_m = max(long.ranges.step, short.ranges.step, _FINEST_M, coarsest_m)
    angles = Axis(np.nanmin(long.angles.at) + np.arange(rays) * 360 / rays, 360 / rays)
    ranges = Axis(np.arange(first_m, last_m + 1, step_m), step_m)
    long_dbz, short_dbz = (_coarse(channel, angles, ranges) for channel in (long, short))

    def smoothed(values: Values, order: int) -> Values:
        sigma = max(_SLOPE_SIGMA_M / step_m, 0.7)
        return gaussian_filter1d(values, sigma, order=order, mode="nearest", truncate=2.5)

    slope = smoothed(long_dbz, 1)
    ray, gate = np.nonzero(np.isfinite(slope) & (long_dbz > _LEAST_DBZ))
    if len(ray) < _LEAST_POINTS:
        return Alignment()
    ray, gate = (index[:: 1 + len(ray) // _MOST_POINTS] for index in (ray, gate))
    rain = 10 ** (settings.k_z_exponent * (np.minimum(long_dbz, _HEAVIEST_RAIN_DBZ) - 45) / 10)
    causes = slope, smoothed(rain, 0), smoothed(np.maximum(long_dbz, _MIE_DBZ), 1)
    terms = np.array([np.ones(len(ray)), *(cause[ray, gate] for cause in causes)])

    # One lag more than asked for, so that a best lag at the limit can be told from one beyond.
    ray_lags, gate_lags = (
        np.arange(-reach, reach + 1)
        for limit, step in (
            (settings.max_angle_offset_deg, angles.step),
            (settings.max_range_offset_m, step_m),
        )
        for reach in [int(np.ceil(limit / step)) + (limit > 0)]
    )
    pad = gate_lags[-1]
    seen = np.pad(smoothed(short_dbz, 1), ((0, 0), (pad, pad)), constant_values=np.nan)
    columns = gate + pad + gate_lags[:, None]
    fits = [_unexplained(terms, seen[(ray + lag) % rays, columns]) for lag in ray_lags]
    cost, overlap = np.moveaxis(np.array(fits), 1, 0)
    if overlap.max() < _LEAST_POINTS:
        return Alignment()
    cost[overlap < max(overlap.max() / 2, _LEAST_POINTS)] = 1.0

    # Where lags fit alike, as in even rain or along a straight band, the smallest is taken.
    chance = 4 / np.sqrt(overlap.max())
    distance = np.hypot(ray_lags[:, None], gate_lags)
    i, j = np.unravel_index(np.argmin(cost * (1 + chance * np.sqrt(distance))), cost.shape)
    correlation = float(np.sqrt(1 - cost[i, j]))
    beyond = any(0 < abs(lags[k]) == lags[-1] for lags, k in ((ray_lags, i), (gate_lags, j)))
    if correlation < _LEAST_CORRELATION or beyond:
        # Noise is not shared between rays; weather is.
        beside = _unexplained(terms[:2], slope[(ray + 2) % rays, gate][None])[0][0]
        unlike = beyond or bool(np.sqrt(1 - beside) > max(_LEAST_CORRELATION, 2 * correlation))
        return Alignment(correlation=correlation if unlike else None, unlike=unlike)
    ray_shift, gate_shift = _between(cost[:, j], i, chance), _between(cost[i], j, chance)
    return Alignment(ray_shift * angles.step, gate_shift * step_m, correlation)


def _coarse(channel: Channel, angles: Axis, ranges: Axis) -> Values:
    regrid = Regrid(
        *(
            own.weights(to.at, (to.step**2 - own.step**2) / 12)
            for own, to in ((channel.angles, angles), (channel.ranges, ranges))
        )
    )
    return regrid.mean(np.where(channel.strong & channel.clean, channel.dbz, np.nan))


def _unexplained(terms: Values, seen: Values) -> tuple[Values, Values]:
    """For each row of `seen`, the share of its variance that `terms` leave, and its points."""
    known = np.isfinite(seen)
    seen, count = np.where(known, seen, 0), len(terms)
    products = (terms[:, None] * terms).reshape(count**2, -1)
    normal = (known @ products.T).reshape(-1, count, count) + 1e-6 * np.eye(count)
    right, squares, points = seen @ terms.T, np.sum(seen**2, axis=1), known.sum(axis=1)
    explained = np.sum(right * np.linalg.solve(normal, right[..., None])[..., 0], axis=1)
    about_mean = squares - right[:, 0] ** 2 / np.maximum(points, 1)
    slack = 1e-6 * (points + 1)  # a field with no slope at all is explained by nothing
    return np.clip((squares - explained + slack) / (about_mean + slack), 0, 1), points


def _between(cost: Values, best: np.intp, chance: float) -> float:
    """The best lag, refined by a parabola if the minimum is a clear one."""
    lag = float(best - len(cost) // 2)
    if 0 < best < len(cost) - 1:
        before, at, after = cost[best - 1 : best + 2]
        curvature = before - 2 * at + after
        if curvature > chance * at / 2:
            lag += float(np.clip((before - after) / (2 * curvature), -1, 1))
    return lag if abs(lag) >= _LEAST_SHIFT else 0.0
