"""Sums, means and maxima over neighbouring gates of a ray. Beyond its ends there are none."""

import functools
from typing import Any

import numpy as np

from rtproc.kernels.fusion import fused, shifted

_BLOCK = 4  # long runs are built from blocks of so many gates, and those from blocks again


def over_run(join: Any, values: Any, first: int, count: int, step: int) -> Any:
    """Joins `count` values, `step` gates apart and from `first` gates ahead. Beyond the ray lies 0.

    `first` and `step` point the same way.
    """
    blocks = count // _BLOCK if count > _BLOCK + 1 else 0
    parts = [shifted(values, first + k * step) for k in range(_BLOCK * blocks, count)]
    if blocks:
        block = over_run(join, values, 0, _BLOCK, step)
        parts.append(over_run(join, block, first, blocks, _BLOCK * step))
    return functools.reduce(join, parts)


def _over_window(join: Any, values: Any, reach: int) -> Any:
    ahead = over_run(join, values, 0, reach + 1, 1)
    return join(ahead, over_run(join, values, -1, reach, -1)) if reach else ahead


def _known(values: Any) -> Any:
    return np.where(np.isfinite(values), values, 0)


@fused
def window_sum(values: Any, reach: int) -> Any:
    """Over each gate and `reach` gates on each side. NaN counts as 0."""
    return _over_window(np.add, _known(values), reach)


@fused
def window_mean(values: Any, reach: int, min_count: int = 1) -> Any:
    """Of the values that are known; NaN where there are too few."""
    count = window_sum(np.isfinite(values), reach)
    return np.where(count >= min_count, window_sum(values, reach) / count, np.nan)


@fused
def window_max(sizes: Any, reach: int) -> Any:
    """At least 0, and NaN where the gate's own size is."""
    return _over_window(_larger, np.fmax(sizes, 0), reach) + 0 * sizes


def _larger(a: Any, b: Any) -> Any:
    return np.where(a > b, a, b)


@fused
def side_means(values: Any, reach: int, lag: int = 1) -> list[Any]:
    """Of the known values among `reach` gates, `lag` apart, before each gate and after it."""
    return [
        over_run(np.add, _known(values), step, reach, step)
        / over_run(np.add, np.isfinite(values), step, reach, step)
        for step in (-lag, lag)
    ]
