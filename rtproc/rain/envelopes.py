"""The spread of radar variables over the kinds of rain in Bringi et al. (1991), figures 1 to 4."""

import numpy as np

from rtproc.rain.model import RainVariables, Values, gamma_drops, radar_variables
from rtproc.rain.scattering import MAX_DIAMETER_MM, Shape

N0_RANGE, D0_RANGE_MM, MU_RANGE = (200.0, 2e4), (0.5, 2.5), (0.0, 5.0)  # section 2.1
# What the text gives at 50 dBZ.
PAPER = {
    "S": {"zdr_db": "1.5 to 3", "kdp_deg_km": "1.5 to 2", "rhohv": "above 0.99"},
    "C": {"zdr_db": "1.5 to 4", "kdp_deg_km": "2 to 4"},
}


def rain_at(
    dbz: float,
    wavelength_m: float,
    temperature_c: float = 20.0,
    shape: Shape = "linear",
    largest_mm: float = MAX_DIAMETER_MM,
    most_n0: float = N0_RANGE[1],
) -> RainVariables:
    """Every gamma distribution in the paper's ranges that has this DBZH; there may be none."""
    d0_mm, mu = (
        axis.ravel() for axis in np.meshgrid(_steps(D0_RANGE_MM, 81), _steps(MU_RANGE, 21))
    )
    unit = radar_variables(
        gamma_drops(1.0, d0_mm, mu, largest_mm), wavelength_m, temperature_c, shape
    )
    n0 = 10 ** ((dbz - unit.dbzh) / 10)
    kept = (n0 >= N0_RANGE[0]) & (n0 <= most_n0)
    drops = gamma_drops(n0[kept], d0_mm[kept], mu[kept], largest_mm)
    return radar_variables(drops, wavelength_m, temperature_c, shape)


def all_rain(
    wavelength_m: float, temperature_c: float = 20.0, shape: Shape = "linear"
) -> RainVariables:
    """An even sample of the paper's ranges, for drawing."""
    n0, d0_mm, mu = np.meshgrid(
        np.geomspace(*N0_RANGE, 12), _steps(D0_RANGE_MM, 41), _steps(MU_RANGE, 11)
    )
    drops = gamma_drops(n0.ravel(), d0_mm.ravel(), mu.ravel())
    return radar_variables(drops, wavelength_m, temperature_c, shape)


def _steps(limits: tuple[float, float], count: int) -> Values:
    return np.linspace(*limits, count)
