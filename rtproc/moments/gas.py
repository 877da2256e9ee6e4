"""Attenuation by oxygen and water vapour in a standard atmosphere."""

import functools
import math
from typing import Any

import numpy as np

from rtproc.model.bands import ASSUMED_WAVELENGTH_M

# The loss over that at 10 cm, as in NCAR's LROSE. Shorter waves depend too much on humidity.
_WAVELENGTHS_M = (0.025, 0.033, 0.05, 0.1)
_FACTORS = (1.5, 1.5, 1.2, 1.0)
_FIT_LIMIT_DEG = 10


def gas_attenuation_db(range_m: Any, elevation_deg: Any, wavelength_m: float | None) -> Any:
    """The two-way loss. Range and elevation broadcast against each other."""
    return gas_loss_db(range_m, elevation_deg, band_factor(wavelength_m))


def gas_loss_db(range_m: Any, elevation_deg: Any, factor: float) -> Any:
    limit_db, scale_m = gas_curve(elevation_deg, factor)
    return limit_db * (1 - np.exp(np.maximum(range_m, 0) / -scale_m))


@functools.lru_cache(maxsize=16)
def band_factor(wavelength_m: float | None) -> float:
    """Under 2.5 cm the factor is 0."""
    return float(np.interp(wavelength_m or ASSUMED_WAVELENGTH_M, _WAVELENGTHS_M, _FACTORS, left=0))


def gas_curve(elevation_deg: Any, factor: float) -> tuple[Any, Any]:
    """`limit_db` and `scale_m`, where the loss is limit_db (1 - exp(-range / scale_m)).

    Up to 10° this is Doviak and Zrnić's (1993) fit for 10 cm. Above that the atmosphere is flat,
    and both scale with the path through it.
    """
    above_deg = np.fmax(90 - abs(90 - elevation_deg), 0)
    low_deg = np.minimum(above_deg, _FIT_LIMIT_DEG)
    path = math.sin(math.radians(_FIT_LIMIT_DEG)) / np.sin(
        np.radians(np.maximum(above_deg, _FIT_LIMIT_DEG))
    )
    limit_db = factor * path * (0.4 + 3.45 * np.exp(-low_deg / 1.8))
    return limit_db, path * (27_800 + 154_000 * np.exp(-low_deg / 2.2))
