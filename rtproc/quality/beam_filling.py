"""Biases from gradients across the beam (Ryzhkov 2007). They are indices, never corrections.

For a Gaussian beam of two-way variance σ² in each direction, with c = ln(10)/10:

    ΔZH  = ½ c σ² |∇ZH|²  (39)        ΔZDR = c σ² ∇ZH·∇ZDR       (29, 36)
    ΔΦDP = c σ² ∇ΦDP·∇ZHV (31, 37)    ξ    = exp(-½ σ² |∇ΦDP|²)  (33, 38; ΦDP in radians)

The paper's fields are linear. Along the scan, the next order is added, which is zero for those:

    ∇X is less (s²/6 + σ²/2) X‴, which the step s between rays and the beam smoothed away;
    σ² is divided by 1 + c σ² ZH″, as the power comes from less of the beam at a peak of ZH;
    ΔX gains ½ σ² X″, and ξ the factor exp(-¼ σ⁴ ΦDP″²).

A long step flattens X″ too, so a σ² before it becomes (σ² + s²/6) / 2, which is about the same for
rays a beamwidth apart.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.fusion import fused
from rtproc.model.flags import Flag
from rtproc.model.geometry import beam_height_m
from rtproc.model.rays import Floats, Rays
from rtproc.profiles import Doubles, half_window, plane
from rtproc.quality.bright_band import BrightBand
from rtproc.quality.gradients import Derivatives, Expected, derivatives, within_echo
from rtproc.quality.neighbours import PHIDP, ZDR, ZH, ZHV, Side, Surface
from rtproc.windows import window_mean

_C = np.log(10) / 10
_RADIANS2 = (np.pi / 180) ** 2
_NO_AZIMUTH, _NO_ELEVATION = int(Flag.NO_AZIMUTH_GRADIENT), int(Flag.NO_ELEVATION_GRADIENT)
_Sides = tuple[Side, Side]


class _Gains(NamedTuple):
    """Factors on the terms of second order, each of which is 1 in theory."""

    sharpening: float
    phase_sharpening: float
    peak: float
    dbzh_curvature: float
    zdr_curvature: float
    phidp_curvature: float
    xi_curvature: float


# Fitted. They exceed 1 for what is finer than the rays, and fall short where noise would swamp
# the term. Chosen for slopes near 1 in rain on simulated squall lines (see the validation page).
_GAINS = _Gains(2.0, 1.4, 2.0, 1.0, 0.7, 1.2, 1.0)
# Of ZH, ZDR, ZHV and PHIDP: for the gradient, then the curvature. With less for the phase, noise
# alone predicts a low RHOHV.
_WINDOWS_KM = ((1.5, 2.5, 1.5, 5.0), (1.5, 4.0, 1.5, 5.0))
_MAX_PEAK_GAIN = 2.0
_STRENGTH_WINDOW_KM = 5.0
_STRENGTH_DIP = 0.01  # a predicted dip of RHOHV at which the gate and the volume count alike
_MAX_STRENGTH = 1.3
_ELEVATION_STEP_DEG = 0.05  # rays within this share their view of the bright band


class _Band(NamedTuple):
    """The bright band as one sweep sees it."""

    expected: Expected
    gradient: list[Floats]  # by quantity, per degree at the beam's axis
    bias: list[Floats]  # by index, with the logarithm of ξ


class _Direction(NamedTuple):
    """Along the scan, or across it."""

    found: Derivatives
    variance_deg2: Doubles
    distances_deg: list[Doubles]  # to the ray on each side
    beside: list[list[Floats]] | None  # their gradients, by side and quantity; only along the scan
    band: _Band | None
    missing: int  # the flag for a gate without a gradient


class _Sums(NamedTuple):
    indices: list[Floats]
    flags: NDArray[np.uint32]


def beam_variance_deg2(beamwidth_deg: float) -> float:
    """Of the two-way pattern, from the one-way width (16)."""
    return beamwidth_deg**2 / (16 * np.log(2))


def beam_filling(
    sweep: Rays, own: Surface, along: _Sides, across: _Sides, band: BrightBand | None
) -> tuple[dict[str, Floats], NDArray[np.uint32]]:
    """The indices and their flags, from the two neighbours along the scan and the two across it.

    An index sums the directions whose gradients are known, and is NaN where neither is.
    """
    planes, within = own.planes, within_echo(own.planes[ZH])
    # The antenna's motion during a dwell widens the beam along the scan.
    swept_deg = np.nan_to_num(sweep.headers["swept_deg"] * own.along_scale)
    still = np.full(len(sweep), beam_variance_deg2(own.beamwidth_deg))
    directions = [(along, still + swept_deg**2 / 12), (across, still)]
    reaches = [[half_window(sweep, km) for km in row] for row in _WINDOWS_KM]
    windows = [[(reach, min(reach + 1, sweep.gates)) for reach in row] for row in reaches]
    needed = [ZH] + [k for k, name in ((ZDR, "ZDR"), (PHIDP, "PHIDP")) if name in sweep.fields]
    unknown = np.full((1, sweep.gates), np.nan, np.float32)
    sums = _Sums([unknown] * len(planes), np.zeros(unknown.shape, np.uint32))

    def direction(missing: int, sides: _Sides, variance: Doubles) -> _Direction:
        seen = beside = None
        if band is not None and missing == _NO_ELEVATION and within.any():
            seen = _seen(band, sweep, own, sides, variance, sums.indices[-1], within)
        # Tilts are too far apart, in angle and in time, for a curvature between them.
        orders, expected = 2 if sides is along else 1, seen.expected if seen else None
        found = derivatives(planes, within, sides, expected, own.period_deg, windows[:orders])
        if sides is along:
            beside = [[each.take(side.ray, axis=0) for each in found.gradient] for side in sides]
        distances_deg = [side.distance_deg[:, None] for side in sides]
        return _Direction(found, variance[:, None], distances_deg, beside, seen, missing)

    for missing, way in zip(
        (_NO_AZIMUTH, _NO_ELEVATION), directions[:: -1 if own.rhi else 1], strict=True
    ):
        sums = _with_direction(sums, planes[ZH], direction(missing, *way), needed)
    fields = {"NBF_DBZH": sums.indices[0]}
    if "ZDR" in sweep.fields:
        fields["NBF_ZDR"] = sums.indices[1]
    if "PHIDP" in sweep.fields:
        fields["NBF_PHIDP"], fields["NBF_XI"] = sums.indices[2], np.exp(sums.indices[3])
    return fields, sums.flags


def _seen(
    band: BrightBand,
    sweep: Rays,
    own: Surface,
    sides: _Sides,
    variance_deg2: Doubles,
    log_xi: Floats,
    within: NDArray[np.bool_],
) -> _Band:
    """Rays at one elevation, with neighbours equally far, share a row."""
    angles_deg = np.nan_to_num([own.elevation_deg, *(side.distance_deg for side in sides)])
    usual_deg = np.median(angles_deg, axis=1, keepdims=True)
    steps = np.rint((angles_deg - usual_deg) / _ELEVATION_STEP_DEG).astype(np.int64)
    _, firsts, row = np.unique([2**32, 2**16, 1] @ steps, return_index=True, return_inverse=True)
    elevation_deg, *distances_deg = (usual_deg + _ELEVATION_STEP_DEG * steps[:, firsts])[..., None]
    level = abs(np.cos(np.radians(elevation_deg)))
    sigma_deg = np.sqrt(np.median(variance_deg2))
    range_m = own.range_m
    sigma_m = range_m * np.radians(sigma_deg) * level

    def viewed(up_deg: Doubles | float, in_beam: bool = True) -> Floats:
        height_m = beam_height_m(range_m, elevation_deg + up_deg)
        moments = band.in_beam(height_m, sigma_m) if in_beam else band.on_axis(height_m)
        moments[1:3] *= level**2  # seen from below, flakes and drops are round
        return moments

    def slope(change: Floats, distance_deg: Doubles | float) -> Floats:
        dbz, zdr, phidp, rhohv = change / np.where(distance_deg == 0, 1, distance_deg)
        return np.array([dbz, zdr, dbz - zdr / 2 + rhohv / _C, phidp], np.float32)

    beam, axis = viewed(0.0), viewed(0.0, in_beam=False)
    slopes = np.array([slope(viewed(up_deg) - beam, up_deg) for up_deg in distances_deg])
    gradient = slope(viewed(sigma_deg / 4) - viewed(-sigma_deg / 4), sigma_deg / 2)
    bias = np.array([*(beam - axis)[:3], np.log(beam[3] / axis[3])])

    def by_ray(values: Floats) -> list[Floats]:
        return [each if len(each) == 1 else each[row] for each in values]

    pure = float(band.profile.pure_rhohv)
    rhohv = plane(sweep, "RHOHV") if len(own.planes) > 1 else np.full_like(log_xi, np.nan)
    reach = half_window(sweep, _STRENGTH_WINDOW_KM)
    strength = _strength(rhohv, log_xi, pure, by_ray(beam[3:])[0], within, reach)
    return _Band(Expected([*map(by_ray, slopes)], strength), by_ray(gradient), by_ray(bias))


@fused
def _strength(
    rhohv: Floats, log_xi: Floats, pure: float, in_band: Floats, within: NDArray[np.bool_],
    reach: int,
) -> Floats:  # fmt: skip
    """How much of the volume's band each gate has: its own dip of RHOHV over the predicted one.

    Convection has little. Where the band hardly lowers RHOHV, the ratio is drawn towards 1.
    """
    own = pure - window_mean(np.where(within, rhohv, np.nan), reach) + np.fmin(log_xi, 0)
    predicted, prior = pure - in_band, _STRENGTH_DIP**2
    ratio = (own * predicted + prior) / (predicted**2 + prior)
    return np.where(np.isnan(ratio), 1, np.clip(ratio, 0, _MAX_STRENGTH))


@fused
def _with_direction(sums: _Sums, echo: Floats, direction: _Direction, needed: list[int]) -> _Sums:
    """Adds one direction's share of each index, and flags what it lacked."""
    found, variance, band = direction.found, direction.variance_deg2, direction.band
    slopes = [_sharpened(direction, quantity) for quantity in range(len(found.gradient))]
    bends = [0 if each is None else np.nan_to_num(each) for each in found.curvature]
    banded = [band.expected.strength * each for each in band.gradient] if band else [0] * 4
    step_deg2 = np.fmax(-direction.distances_deg[0] * direction.distances_deg[1], 0)
    blur = (variance + step_deg2 / 6) / 4  # in place of ½ σ²
    lit = variance / np.fmax(1 + _GAINS.peak * _C * 2 * blur * bends[ZH], 1 / _MAX_PEAK_GAIN)
    # Each index: two gradients, their factor, and the factors on its curvature and its square.
    terms = (
        (ZH, ZH, _C / 2, _GAINS.dbzh_curvature * blur, 0.0),
        (ZH, ZDR, _C, _GAINS.zdr_curvature * blur, 0.0),
        (ZHV, PHIDP, _C, _GAINS.phidp_curvature * blur, 0.0),
        (PHIDP, PHIDP, -_RADIANS2 / 2, 0.0, -_GAINS.xi_curvature * _RADIANS2 * variance**2 / 4),
    )
    indices = []
    for index, total in enumerate(sums.indices):
        u, v, factor, linear, square = terms[index]
        # The band's own product of gradients gives way to its exact bias.
        product = slopes[u] * (slopes[v] + banded[v]) + banded[u] * slopes[v]
        term = factor * lit * product + (linear + square * bends[v]) * bends[v]
        added = np.select([np.isnan(term), np.isnan(total)], [total, term], total + term)
        exact = band.expected.strength * band.bias[index] if band else 0
        indices.append(added + exact + 0 * echo)
    has_echo, is_known = ~np.isnan(echo), ~np.isnan(sum(slopes[k] for k in needed))
    flags = sums.flags | (has_echo & ~is_known) * np.uint32(direction.missing)
    is_one_sided = has_echo & is_known & ~found.is_two_sided
    return _Sums(indices, flags | is_one_sided * np.uint32(Flag.ONE_SIDED_GRADIENT))


def _sharpened(direction: _Direction, quantity: int) -> Floats:
    """The gradient, less the third derivative's share where that is known."""
    own = direction.found.gradient[quantity]
    if direction.beside is None:
        return own
    below_deg, above_deg = -direction.distances_deg[0], direction.distances_deg[1]
    gain = _GAINS.phase_sharpening if quantity == PHIDP else _GAINS.sharpening
    blur = gain * (below_deg * above_deg / 6 + direction.variance_deg2 / 2)
    per_deg = 2 * blur / (below_deg + above_deg)
    per_deg = np.where((below_deg > 0) & (above_deg > 0), per_deg, 0)
    low, high = (side[quantity] - own for side in direction.beside)
    return own - np.nan_to_num(per_deg / below_deg * low + per_deg / above_deg * high)
