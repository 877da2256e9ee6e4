"""Small tools for arrays of gates."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.rays import Floats
from rtproc.moments.covariance import Values, allow_nan

Mask = NDArray[np.bool_]


def has(flags: NDArray[np.uint32], bits: int) -> Mask:
    """Where any of the bits is set."""
    return flags & np.uint32(bits) != 0


def flagged(bits: int, where: Values) -> Values:
    return where * np.uint32(bits)


def mark(flags: NDArray[np.uint32], bits: int, where: Values) -> None:
    flags |= flagged(bits, where)


@allow_nan
def nan_unless(condition: Values) -> Values:
    """0 where it holds and NaN elsewhere. Adding this is far faster than `np.where`."""
    return np.divide(np.float32(0), condition, dtype=np.float32)


def positive(values: Values) -> Values:
    """NaN in place of zero and negative values."""
    return values + nan_unless(values > 0)


def abs2(values: Values) -> Values:
    return np.square(np.abs(values))


def per_ray(values: Any) -> Floats:
    """`[ray]` as `[ray, 1]`."""
    return np.asarray(values, np.float32)[:, None]
