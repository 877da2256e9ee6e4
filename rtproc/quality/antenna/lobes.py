"""A pattern split for convolution: its main lobe by moments, and its sidelobes by area."""

import functools
from dataclasses import dataclass

import numpy as np

from rtproc.quality.antenna.patterns import GaussianPattern, Pattern, Values

# In beamwidths from the axis. An aperture's first null lies at 1.43.
_MAIN_LOBE_FADES = (1.2, 1.5)
_MAX_HALF_CELLS = 400


@dataclass(frozen=True, eq=False)
class Lobes:
    """Of the two-way pattern, normalised by its own integral. Pairs are x and y."""

    centre_deg: Values
    covariance_deg2: Values
    side_share: float = 0.0
    side_sums: Values | None = None  # [x, y]: the sidelobes' weight below and left of each corner
    side_reach_deg: float = 0.0  # the corners run evenly from minus this to this


@functools.lru_cache(maxsize=8)
def split_lobes(first: Pattern, second: Pattern) -> tuple[Lobes, Lobes]:
    """Both at the same radius, so that what they have in common cancels."""
    pair = first, second
    if isinstance(first, GaussianPattern) and isinstance(second, GaussianPattern):
        return _gaussian_lobes(first), _gaussian_lobes(second)
    width_deg = max(pattern.width_deg for pattern in pair)
    squint_deg = max(float(np.hypot(*pattern.squint_deg)) for pattern in pair)
    fades_deg = np.array(_MAIN_LOBE_FADES) * width_deg + squint_deg
    reach_deg = max(pattern.reach_deg for pattern in pair) + squint_deg
    half_cells = int(np.clip(8 * reach_deg / width_deg, 8, _MAX_HALF_CELLS))
    sides = fades_deg, reach_deg, half_cells
    return _lobes(first, *sides), _lobes(second, *sides)


def _gaussian_lobes(pattern: GaussianPattern) -> Lobes:
    return Lobes(np.array(pattern.squint_deg), np.eye(2) * pattern.width_deg**2 / (16 * np.log(2)))


def _lobes(pattern: Pattern, fades_deg: Values, reach_deg: float, side_cells: int) -> Lobes:
    def weights(half_deg: float, half_cells: int, inside: bool) -> tuple[Values, Values, Values]:
        step_deg = half_deg / half_cells
        middles = (np.arange(-half_cells, half_cells) + 0.5) * step_deg
        x, y = np.meshgrid(middles, middles, indexing="ij")
        share = np.interp(np.hypot(x, y), fades_deg, [inside, not inside])
        return x, y, pattern.power(x, y) ** 2 * share * step_deg**2

    x, y, main = weights(fades_deg[1], 80, inside=True)
    side = weights(reach_deg, side_cells, inside=False)[2]
    side /= main.sum() + side.sum()
    points = np.array([x.ravel(), y.ravel()])
    return Lobes(
        centre_deg=np.average(points, axis=1, weights=main.ravel()),
        covariance_deg2=np.cov(points, aweights=main.ravel(), ddof=0),
        side_share=float(side.sum()),
        side_sums=np.pad(side.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0))),
        side_reach_deg=reach_deg,
    )
