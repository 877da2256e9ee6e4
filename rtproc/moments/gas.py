"""Attenuation by oxygen and water vapour in a standard atmosphere."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Attenuation at the ground (1013 hPa, 15 °C, 7.5 g/m³ of vapour) over that at 10 cm, rounded
# from the curves of Recommendation ITU-R P.676. Shorter waves depend too much on humidity.
_WAVELENGTHS_M = (0.02, 0.032, 0.053, 0.1, 0.3)
_FACTORS = (3.8, 1.8, 1.2, 1.0, 0.75)
SHORTEST_WAVELENGTH_M = _WAVELENGTHS_M[0]


def gas_attenuation_db(
    range_m: Any, elevation_deg: Any, wavelength_m: float | None
) -> NDArray[Any]:
    """The two-way loss. Range and elevation broadcast against each other."""
    limit_db, reach_m = gas_curve(elevation_deg, wavelength_m)
    return limit_db * -np.expm1(-np.maximum(range_m, 0) / reach_m)


def gas_curve(elevation_deg: Any, wavelength_m: float | None) -> tuple[NDArray[Any], NDArray[Any]]:
    """`limit_db` and `reach_m`, where the loss is limit_db (1 - exp(-range / reach_m)).

    Up to 10° this is the fit for 10 cm of Doviak and Zrnić (1993), equation 3.19. Above that the
    atmosphere is flat, and both scale with the path through it. An unknown wavelength is 10 cm.
    """
    elevation_deg = np.clip(90 - np.abs(90 - np.nan_to_num(elevation_deg)), 0, 90)
    low_deg = np.minimum(elevation_deg, 10)
    path = np.sin(np.radians(10)) / np.sin(np.radians(np.maximum(elevation_deg, 10)))
    factor = np.interp(wavelength_m or 0.1, _WAVELENGTHS_M, _FACTORS, left=0)
    limit_db = factor * path * (0.4 + 3.45 * np.exp(-low_deg / 1.8))
    return limit_db, path * (27_800 + 154_000 * np.exp(-low_deg / 2.2))
