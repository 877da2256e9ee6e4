"""S- and X-band moment files made straight from the relations of Perez (2003).

Nothing here is shared with the simulator, the rain model or the writers: the storm is a formula,
and the files are the least that CfRadial allows.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

_STEP_KM = 0.125
_REACH_KM = 80.0


@dataclass(frozen=True)
class Storm:
    """Round cores over light rain, north-east of the radar."""

    seed: int = 0
    cores: int = 10
    peak_dbz: tuple[float, float] = (45, 53)
    radius_km: tuple[float, float] = (2.5, 6)
    k_scatter_db: float = 0.0  # of K about the climatology, from core to core
    hail_db: float = 0.0  # what S band sees more than X, in the middle of every third core
    mie_db_per_db: float = 0.0  # X band sees this much more for each dB above 40 dBZ
    melting_km: float = np.inf  # a bright band starts here, and nothing above it attenuates

    def at(self, azimuth_deg: Values, elevation_deg: float, range_km: Values) -> dict[str, Values]:
        """`[ray, gate]`: "rain" in dBZ, "k" in dB/km two way, and "hail" and "band" in dB."""
        random = np.random.default_rng(self.seed)
        place = np.exp(1j * np.radians(azimuth_deg))[:, None] * range_km
        z = 10 ** (2.3 + 0.3 * np.sin(place.real / 7) * np.cos(place.imag / 9))
        scatter_db, hail_db = np.zeros((2, *place.shape))
        for core in range(self.cores):
            centre = random.uniform(20, 65) * np.exp(1j * np.radians(random.uniform(-15, 75)))
            radii2 = abs(place - centre) ** 2 / random.uniform(*self.radius_km) ** 2
            z = np.maximum(z, 10 ** (random.uniform(*self.peak_dbz) / 10) * np.exp(-radii2 / 2))
            scatter_db += self.k_scatter_db * random.standard_normal() * np.exp(-radii2 / 4)
            hail_db += self.hail_db * (core % 3 == 0) * np.exp(-(radii2**2) * 8)
        height_km = range_km * np.sin(np.radians(elevation_deg)) + range_km**2 / 17_000
        aloft_km = height_km - self.melting_km + np.zeros_like(z)
        k = 0.71e-4 * z**0.93 * 10 ** (scatter_db / 10) * (aloft_km < 0)
        band_db = 8 * np.exp(-(((aloft_km - 0.3) / 0.2) ** 2))
        return {"rain": 10 * np.log10(z), "k": k, "hail": hail_db, "band": band_db}


@dataclass(frozen=True)
class Band:
    """One radar. Errors are added to what it sees, and offsets to where it says it looks."""

    short: bool
    error_db: float = 0.0
    noise_db: float = 1.0
    noise_in_power: bool = False  # right on average in power; otherwise in dB
    ray_deg: float = 1.0
    gate_km: float = 0.25
    azimuth_offset_deg: float = 0.0
    range_offset_km: float = 0.0
    delay_s: float = 0.0
    floor_1km_dbz: float = -35.0
    keeps_noise: bool = False  # the receiver's noise is not subtracted, and nothing is masked
    beamwidth_deg: float | None = None  # if given, the beam averages in azimuth
    stated: bool = True  # the frequency and the place
    extras: bool = False  # SNR, RHOHV and PHIDP
    clutter: bool = False  # patches that no flag tells of
    second_trip: bool = False  # likewise, a wedge

    @property
    def azimuth_deg(self) -> Values:
        return np.arange(-30 + self.ray_deg / 2, 90, self.ray_deg)

    @property
    def range_km(self) -> Values:
        return np.arange(self.gate_km / 2, _REACH_KM, self.gate_km)

    def fields(self, storm: Storm, elevation_deg: float) -> dict[str, Values]:
        random = np.random.default_rng((storm.seed, self.short, round(10 * elevation_deg)))
        fine_km = np.arange(_STEP_KM / 2, _REACH_KM + 5, _STEP_KM)
        aside = np.linspace(-2.5, 2.5, 7) if self.beamwidth_deg else np.zeros(1)
        power = np.zeros((len(self.azimuth_deg), len(self.range_km)))
        for sigmas, weight in zip(aside, np.exp(-(aside**2) / 2), strict=True):
            turned_deg = sigmas * (self.beamwidth_deg or 0) / 3.33 - self.azimuth_offset_deg
            seen = storm.at(self.azimuth_deg + turned_deg, elevation_deg, fine_km)
            loss_db = (np.cumsum(seen["k"], axis=1) - seen["k"] / 2) * _STEP_KM
            mie_db = storm.mie_db_per_db * np.maximum(seen["rain"] - 40, 0)
            dbz = seen["rain"] + seen["band"] + (mie_db - loss_db if self.short else seen["hail"])
            power += weight * 10 ** (self._gates(dbz, fine_km) / 10)
        power /= np.exp(-(aside**2) / 2).sum()
        if self.clutter:
            patches = np.kron(random.random(np.array(power.shape) // 3 + 1), np.ones((3, 3)))
            hit = (patches[: len(power), : power.shape[1]] < 0.03) & (self.range_km < 40)
            power += hit * 10 ** random.uniform(3.5, 6, power.shape)
        if self.second_trip:
            power[(self.azimuth_deg > 20) & (self.azimuth_deg < 35)] += 10**2.8
        floor = 10 ** (self.floor_1km_dbz / 10) * self.range_km**2
        power = power * 10 ** (self.error_db / 10) + floor * self.keeps_noise
        if self.noise_in_power:
            samples = (4.343 / self.noise_db) ** 2 + 0.5
            power *= random.gamma(samples, 1 / samples, power.shape)
        else:
            power *= 10 ** (self.noise_db * random.standard_normal(power.shape) / 10)
        fields = {"DBZ": 10 * np.log10(power)}
        if self.extras:
            fields["SNR"] = 10 * np.log10(power / floor)
            fields["RHOHV"] = 0.99 - self._gates(seen["band"] + seen["hail"], fine_km) / 100
            fields["PHIDP"] = (self._gates(loss_db, fine_km) * (3.5 if self.short else 1)) % 360
        missing = (power < floor) & (not self.keeps_noise)
        return {name: np.ma.masked_array(values, missing) for name, values in fields.items()}

    def write(self, path: Path, storm: Storm, elevations_deg: tuple[float, ...] = (0.5,)) -> Path:
        sweeps = [self.fields(storm, elevation_deg) for elevation_deg in elevations_deg]
        rays, starts = len(self.azimuth_deg), len(self.azimuth_deg) * np.arange(len(sweeps))
        seconds = 300 * storm.seed + self.delay_s + np.arange(rays * len(sweeps)) * 10 / rays
        with netCDF4.Dataset(path, "w") as file:
            for name, size in (("time", len(seconds)), ("range", len(self.range_km))):
                file.createDimension(name, size)
            file.createDimension("sweep", len(sweeps))

            def put(name: str, axes: tuple[str, ...], values: Any, kind: str = "f4") -> Any:
                variable = file.createVariable(name, kind, axes, fill_value=-9999)
                variable[...] = values
                return variable

            put("time", ("time",), seconds, "f8").units = "seconds since 1998-06-26T18:00:00Z"
            put("range", ("range",), 1000 * self.range_km)
            put("azimuth", ("time",), np.tile(self.azimuth_deg % 360, len(sweeps)))
            put("elevation", ("time",), np.repeat(elevations_deg, rays))
            put("fixed_angle", ("sweep",), elevations_deg)
            put("sweep_start_ray_index", ("sweep",), starts, "i4")
            put("sweep_end_ray_index", ("sweep",), starts + rays - 1, "i4")
            if self.stated:
                put("frequency", (), 9.4e9 if self.short else 2.9e9)
                put("latitude", (), 45.42)
                put("longitude", (), -73.94)
            if self.beamwidth_deg:
                put("radar_beam_width_h", (), self.beamwidth_deg)
            for name in sweeps[0]:
                put(name, ("time", "range"), np.ma.concatenate([sweep[name] for sweep in sweeps]))
        return path

    def _gates(self, values: Values, fine_km: Values) -> Values:
        at_km = self.range_km - self.range_offset_km
        return np.array([np.interp(at_km, fine_km, ray) for ray in values])
