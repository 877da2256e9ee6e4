"""Small tools for profiles along a ray, in which NaN means no value."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.compiled import cached_kernel
from rtproc.model.rays import Floats, Rays

Doubles = NDArray[np.float64]

# No fastmath: these kernels test for NaN, and must not depend on how rays were batched.
kernel = cached_kernel(error_model="numpy")


def plane(rays: Rays, name: str) -> Floats:
    """A field in the one layout that the kernels are compiled for; all NaN if it is absent."""
    values = rays.fields.get(name)
    if values is None:
        return np.full((len(rays), rays.gates), np.nan, np.float32)
    if type(values) is np.ndarray and values.dtype == np.float32 and values.flags.carray:
        return values  # `np.require` would take longer than some kernels
    return np.array(values, np.float32, order="C")


def rows(rays: Rays, *names: str) -> Floats:
    """The first of these fields that the rays have; else one ray of NaN that stands for all."""
    for name in names:
        if name in rays.fields:
            return np.asarray(rays[name], np.float32)
    return np.full((1, rays.gates), np.nan, np.float32)


def gate_length_km(rays: Rays) -> float:
    return max(rays.info.stream.gate_spacing_m, 1.0) / 1000


def half_window(rays: Rays, length_km: float) -> int:
    """Gates on each side of the centre of a window of about this length."""
    return int(length_km / (2 * gate_length_km(rays)) + 1e-6)


@kernel
def wrap(angle_deg: float, period_deg: float) -> float:
    """The equal angle that is nearest to zero."""
    return angle_deg - period_deg * np.rint(angle_deg * (1.0 / period_deg))


@kernel
def running_mean(values: NDArray[Any], half: int, least: int) -> NDArray[Any]:
    """Mean of the values within `half` places; NaN where there are fewer than `least`."""
    size, width = len(values), 2 * half + 1
    sums, counts = np.empty(size + width), np.empty(size + width, np.int32)
    sums[: half + 1], counts[: half + 1] = 0.0, 0
    later_sums, later_counts = sums[half + 1 :], counts[half + 1 :]
    total, count = 0.0, 0
    for i in range(size):
        known = abs(values[i]) < np.inf
        total += values[i] if known else 0.0
        count += known
        later_sums[i], later_counts[i] = total, count
    later_sums[size:], later_counts[size:] = total, count
    later_sums, later_counts = sums[width:], counts[width:]
    means = np.empty_like(values)
    for i in range(size):
        found = np.int32(later_counts[i] - counts[i])
        means[i] = (later_sums[i] - sums[i]) / found if found >= least else np.nan
    return means
