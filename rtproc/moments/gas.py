"""Attenuation by oxygen and water vapour in a standard atmosphere."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.moments.lanes import inlined

# The loss over that at 10 cm, as in NCAR's LROSE. Shorter waves depend too much on humidity.
_WAVELENGTHS_M = (0.025, 0.033, 0.05, 0.1)
_FACTORS = (1.5, 1.5, 1.2, 1.0)


def gas_attenuation_db(
    range_m: Any, elevation_deg: Any, wavelength_m: float | None
) -> NDArray[Any]:
    """The two-way loss. Range and elevation broadcast against each other."""
    angles_deg, places = np.unique(elevation_deg, return_inverse=True)
    curve = np.vectorize(gas_curve.py_func, "ff")(angles_deg, band_factor(wavelength_m))
    limit_db, reach_m = (each[places].reshape(np.shape(elevation_deg)) for each in curve)
    return limit_db * -np.expm1(-np.maximum(range_m, 0) / reach_m)


@functools.lru_cache(maxsize=16)
def band_factor(wavelength_m: float | None) -> float:
    """An unknown wavelength counts as 10 cm. Under 2.5 cm the factor is 0."""
    return float(np.interp(wavelength_m or 0.1, _WAVELENGTHS_M, _FACTORS, left=0))


@inlined
def gas_curve(elevation_deg: float, factor: float) -> tuple[float, float]:
    """`limit_db` and `reach_m`, where the loss is limit_db (1 - exp(-range / reach_m)).

    Up to 10° this is Doviak and Zrnić's (1993) fit for 10 cm. Above that the atmosphere is flat,
    and both scale with the path through it.
    """
    above_deg = 90 - abs(90 - elevation_deg) if 0 < elevation_deg < 180 else 0.0
    low_deg = min(above_deg, 10)
    path = math.sin(math.radians(10)) / math.sin(math.radians(max(above_deg, 10)))
    limit_db = factor * path * (0.4 + 3.45 * math.exp(-low_deg / 1.8))
    return limit_db, path * (27_800 + 154_000 * math.exp(-low_deg / 2.2))
