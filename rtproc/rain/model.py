"""From drop sizes to radar variables and rain rate (Bringi et al. 1991, section 2)."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtproc.rain.scattering import MAX_DIAMETER_MM, Shape, amplitudes

Values = NDArray[np.float64]

WATER_K2 = 0.93  # the |K|² that radars assume, whatever the temperature
_GAMMA_STEP_MM = 0.025


@dataclass(frozen=True, eq=False)
class Drops:
    """Drops in a cubic metre, by size. Axes before the last one count distributions."""

    diameter_mm: Values  # [size], of the sphere of equal volume
    number_m3: Values  # [..., size]: N(D) dD

    def moment(self, order: float) -> Values:
        return self.number_m3 @ self.diameter_mm**order

    @property
    def rate_mm_h(self) -> Values:
        flux = self.diameter_mm**3 * fall_speed_m_s(self.diameter_mm)
        return 6e-4 * np.pi * (self.number_m3 @ flux)


@dataclass(frozen=True, eq=False)
class RainVariables:
    """What a level beam sees. Signs are those of the fields; attenuation is one way."""

    dbzh: Values
    zdr_db: Values
    kdp_deg_km: Values
    delta_deg: Values
    rhohv: Values
    ah_db_km: Values
    adp_db_km: Values  # H less V
    rate_mm_h: Values


def fall_speed_m_s(diameter_mm: ArrayLike) -> Values:
    """In still air at sea level (Atlas, Srivastava and Sekhon 1973)."""
    return np.maximum(9.65 - 10.3 * np.exp(-0.6 * np.asarray(diameter_mm, float)), 0.0)


def gamma_drops(
    n0: ArrayLike, d0_mm: ArrayLike, mu: ArrayLike, max_diameter_mm: float = MAX_DIAMETER_MM
) -> Drops:
    """Equation 6, with `n0` in m⁻³ mm^(-1-mu). The three parameters broadcast."""
    diameter_mm = np.arange(_GAMMA_STEP_MM / 2, max_diameter_mm, _GAMMA_STEP_MM)
    scale, median, order = (np.asarray(value, float)[..., None] for value in (n0, d0_mm, mu))
    density = scale * diameter_mm**order * np.exp(-(3.67 + order) * diameter_mm / median)
    return Drops(diameter_mm, density * _GAMMA_STEP_MM)


def n0_from_nw(nw: ArrayLike, d0_mm: ArrayLike, mu: ArrayLike) -> Values:
    """`nw`, in m⁻³ mm⁻¹, is N0 of the exponential distribution with the same water and D0."""
    order = np.asarray(mu, float)
    gamma = np.vectorize(math.gamma)(order + 4)
    factor = 6 / 3.67**4 * (3.67 + order) ** (order + 4) / gamma
    return np.asarray(nw, float) * factor / np.asarray(d0_mm, float) ** order


def radar_variables(
    drops: Drops, wavelength_m: float, temperature_c: float = 20.0, shape: Shape = "linear"
) -> RainVariables:
    """Equations 1 to 4. With no drops, reflectivity is -inf and the ratios are NaN."""
    drop = amplitudes(drops.diameter_mm, wavelength_m, temperature_c, shape)
    sixth, third = drops.diameter_mm**6, drops.diameter_mm**3
    zh = drops.number_m3 @ (sixth * abs(drop.back_h) ** 2) / WATER_K2
    zv = drops.number_m3 @ (sixth * abs(drop.back_v) ** 2) / WATER_K2
    zhv = drops.number_m3 @ (sixth * drop.back_h * drop.back_v.conj()) / WATER_K2
    # What the drops add to the wavenumber, 2π/k ∫ f N dD, in radians and nepers per km.
    per_km = 1e-6 * np.pi**2 / (2 * wavelength_m)
    added_h = per_km * (drops.number_m3 @ (third * drop.forward_h))
    added_v = per_km * (drops.number_m3 @ (third * drop.forward_v))
    db_per_neper = 20 / np.log(10)
    with np.errstate(divide="ignore", invalid="ignore"):
        return RainVariables(
            dbzh=10 * np.log10(zh),
            zdr_db=10 * np.log10(zh / zv),
            kdp_deg_km=np.degrees((added_h - added_v).real),
            delta_deg=np.where(zh > 0, np.angle(zhv, deg=True), np.nan),
            rhohv=np.minimum(abs(zhv) / np.sqrt(zh * zv), 1.0),
            ah_db_km=db_per_neper * added_h.imag,
            adp_db_km=db_per_neper * (added_h - added_v).imag,
            rate_mm_h=drops.rate_mm_h,
        )


@dataclass(frozen=True, eq=False)
class RainLookup:
    """One kind of rain at every strength, in even steps of its Rayleigh reflectivity ∫D⁶N dD.

    That measure does not depend on the wavelength, so two radars can be shown the same drops.
    """

    rayleigh_dbz: Values
    table: RainVariables

    def at(self, rayleigh_dbz: ArrayLike) -> RainVariables:
        """Interpolated, and held at the table's ends."""
        dbz = np.asarray(rayleigh_dbz, float)
        columns = (getattr(self.table, entry.name) for entry in dataclasses.fields(self.table))
        return RainVariables(*(np.interp(dbz, self.rayleigh_dbz, column) for column in columns))


@functools.lru_cache(maxsize=32)
def rain_lookup(
    wavelength_m: float,
    temperature_c: float = 20.0,
    nw: float = 8000.0,
    mu: float = 3.0,
    shape: Shape = "oscillating",
) -> RainLookup:
    """Gamma rain from -40 to 80 dBZ. Drops grow from D0 = 0.2 to 3 mm; beyond, only multiply.

    The default shape is that of natural drops. The linear one gives 2 dB more KDP for one ZDR.
    """
    rayleigh_dbz = np.linspace(-40.0, 80.0, 481)
    z = 10 ** (rayleigh_dbz / 10)
    z_at_1_mm = gamma_drops(n0_from_nw(nw, 1.0, mu), 1.0, mu).moment(6)
    drops = gamma_drops(1.0, np.clip((z / z_at_1_mm) ** (1 / 7), 0.2, 3.0), mu)
    drops = Drops(drops.diameter_mm, drops.number_m3 * (z / drops.moment(6))[:, None])
    return RainLookup(rayleigh_dbz, radar_variables(drops, wavelength_m, temperature_c, shape))
