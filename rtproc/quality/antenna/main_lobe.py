"""What a slightly different main lobe would have measured.

Pointin et al. (1988) convolve the patterns' difference with measured reflectivity, which the beam
has smoothed once already. Here that is not done twice: the other beam is the measuring beam,
shifted and widened (or narrowed) by the difference of their moments, and only that difference is
applied. It acts on a parabola through ln Z along each axis, which is exact for a Gaussian cell.
"""

import math
from typing import Any

import numpy as np

from rtproc.kernels.fusion import fused
from rtproc.model.geometry import wrap
from rtproc.model.rays import Floats
from rtproc.moments.gates import per_ray
from rtproc.quality.antenna.lobes import Lobes
from rtproc.quality.antenna.scans import Motion, Scan, Values, look

# In beamwidths. Closer neighbours differ mostly by noise; farther ones say little of the beam.
_NEAREST_RAY, _NEAREST_SCAN, _FARTHEST = 0.4, 0.25, 5.0
_FULLY_COVERED = 1.5  # a neighbour farther than this covers its side in proportion
_OWN_SHARE = math.erf(math.sqrt(math.log(2) / 2))  # of the weight, within a quarter beamwidth
_STEEPEST = 4.0  # nepers a standard deviation of the beam: its own slope at -35 dB two way
_NEPERS_PER_DB = np.float32(math.log(10) / 10)

Neighbour = tuple[Floats, Floats, Floats]  # dBZ; by ray, its offset in degrees and its drift


def main_lobe_ratio(
    target: Scan,
    own_dbz: Floats,
    scans: list[Scan],
    lobes: tuple[Lobes, Lobes],
    width_deg: float,
    motion: Motion,
) -> tuple[Floats, Floats]:
    """The second lobe's power over the first's, as a natural logarithm, and the share covered."""
    measuring, other = lobes
    axes = [1, 0] if target.is_rhi else [0, 1]
    widening = other.covariance_deg2 - measuring.covariance_deg2
    shift = other.centre_deg - measuring.centre_deg
    beam = np.array([shift, np.diag(widening), np.diag(measuring.covariance_deg2)]).T[axes]
    neighbours = (
        *_along(target, width_deg, motion),
        *_across(target, scans, width_deg, motion),
    )
    per_range_m, skew_deg2 = 1 / np.maximum(target.range_m, 1.0), float(widening[0, 1])
    return _compare(own_dbz, neighbours, per_range_m, beam.tolist(), skew_deg2, float(width_deg))


def _along(target: Scan, width_deg: float, motion: Motion) -> list[Neighbour]:
    least_deg = _NEAREST_RAY * width_deg / target.along_scale
    own_deg, ring_deg = target.along_deg % 360, target.ring_deg
    before = np.searchsorted(ring_deg, own_deg - least_deg, "right") - 1
    after = np.searchsorted(ring_deg, own_deg + least_deg)
    found = []
    for place in np.clip([before, after], 0, len(ring_deg) - 1):
        along_deg = target.along_deg[target.ring_ray[place]]
        dbz, drift = look(target, target, along_deg, target.time_s, motion)
        offset_deg = (ring_deg[place] - own_deg) * target.along_scale
        found.append(_neighbour(dbz, offset_deg, np.zeros_like(drift), width_deg))
    return found


def _across(target: Scan, scans: list[Scan], width_deg: float, motion: Motion) -> list[Neighbour]:
    """The nearest scan on each side; at the volume's edge, the nearest two on its one side."""
    gaps = [(wrap(scan.fixed_deg - target.fixed_deg), scan) for scan in scans]
    below, above = (
        sorted(
            (pair for pair in gaps if _NEAREST_SCAN <= side * pair[0] / width_deg <= _FARTHEST),
            key=lambda pair: abs(pair[0]),
        )
        for side in (-1, 1)
    )
    found = []
    for gap_deg, scan in [below[0], above[0]] if below and above else (below or above)[:2]:
        dbz, drift = look(scan, target, target.along_deg, target.time_s, motion)
        offset_deg = gap_deg * target.across_scale(target.along_deg)
        found.append(_neighbour(dbz, offset_deg, drift, width_deg))
    nowhere = np.full((1, 1), np.nan, np.float32)
    return found + [(np.zeros((1, target.codes.shape[1]), np.float32), nowhere, nowhere)] * (
        2 - len(found)
    )


def _neighbour(dbz: Floats, offset_deg: Values, drift: Values, width_deg: float) -> Neighbour:
    near = (abs(offset_deg) >= _NEAREST_SCAN * width_deg) & (
        abs(offset_deg) <= _FARTHEST * width_deg
    )
    return dbz, per_ray(np.where(near, offset_deg, np.nan)), per_ray(drift)


def _parabola(
    own_dbz: Floats, first: Neighbour, second: Neighbour, per_range_m: Any, width_deg: float
) -> tuple[Any, Any, Any]:
    """Along one axis: the slope and curvature of ln Z, and the share covered."""
    (dbz_a, gap_a, drift_a), (dbz_b, gap_b, drift_b) = first, second
    one_sided = gap_a * gap_b > 0
    # Close to the radar the drift could carry one neighbour past another.
    limit_a = 0.4 * np.where(one_sided, np.minimum(abs(gap_a), abs(gap_b - gap_a)), abs(gap_a))
    limit_b = np.where(one_sided, limit_a, 0.4 * abs(gap_b))
    a = gap_a - np.clip(drift_a * per_range_m, -limit_a, limit_a)
    b = gap_b - np.clip(drift_b * per_range_m, -limit_b, limit_b)
    slope_a, slope_b = (
        (dbz_a - own_dbz) * _NEPERS_PER_DB / a,
        (dbz_b - own_dbz) * _NEPERS_PER_DB / b,
    )
    has_a, has_b = ~np.isnan(slope_a), ~np.isnan(slope_b)
    curvature = np.where(has_a & has_b, 2 * (slope_b - slope_a) / (b - a), 0)
    slope = np.select([has_a, has_b], [slope_a - 0.5 * curvature * a, slope_b], 0)
    share_a, share_b = (
        has * np.fmin(_FULLY_COVERED * width_deg / abs(gap), 1) * ((1 - _OWN_SHARE) / 2)
        for has, gap in ((has_a, gap_a), (has_b, gap_b))
    )
    share = np.where(one_sided, np.maximum(share_a, share_b), share_a + share_b)
    return slope, curvature, np.minimum(_OWN_SHARE + share, 1)


@fused
def _compare(
    own_dbz: Floats, neighbours: tuple[Neighbour, ...], per_range_m: Any, beam: list[list[float]],
    skew_deg2: float, width_deg: float,
) -> tuple[Floats, Floats]:  # fmt: skip
    """exp(g x + c x²/2), averaged over a Gaussian of mean d and variance s, is exp(gain)/√spread.

    There spread = 1 - c s and gain = (g d + c d²/2 + g² s/2)/spread, for negative s too.
    """
    gain: Any = 0
    spread: Any = 1
    coverage: Any = 1
    skew = skew_deg2
    for (d, s, variance), a, b in zip(beam, neighbours[::2], neighbours[1::2], strict=True):
        slope, curvature, share = _parabola(own_dbz, a, b, per_range_m, width_deg)
        # No peak is sharper than the beam that measured it, and no valley rises for ever.
        g = np.clip(slope, -_STEEPEST / np.sqrt(variance), _STEEPEST / np.sqrt(variance))
        c = np.clip(curvature, -1 / variance, 0.5 / np.maximum(s, 1e-6))
        gain += (g * d + 0.5 * (c * d * d + g * g * s)) / (1 - c * s)
        spread, coverage, skew = spread * (1 - c * s), coverage * share, skew * g
    return gain + skew - 0.5 * np.log(spread), coverage
