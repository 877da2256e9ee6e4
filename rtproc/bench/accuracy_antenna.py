"""ANT_ZDR against the true bias, in storm cells that are integrated over both beams directly."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtproc.model.flags import FLAGS_DTYPE, Flag
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Sweep, SweepInfo, ray_headers
from rtproc.model.settings import Settings
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode, Radar, StreamInfo
from rtproc.quality.antenna.mismatch import AntennaMismatch
from rtproc.quality.antenna.patterns import Antenna, Values
from rtproc.quality.antenna.site import site_antenna

RADAR = Radar(beamwidth_h_deg=0.93, beamwidth_v_deg=0.90)
TILTS_DEG = (0.5, 0.9, 1.3, 1.8, 2.4, 3.1, 4.0, 5.1, 6.4, 8.0, 10.0, 12.5, 15.6, 19.5)
_SWEEP_S = 20.0
_NOISE_1KM_DBZ = -40.0
# East, north and height of the centre, then radius and half depth, in km; peak in dBZ.
_CELLS = ((-2, 38, 2, 1.2, 2.0, 58), (3, 44, 3, 0.8, 1.5, 52), (-3, 50, 1, 1.8, 2.5, 55))


@dataclass(frozen=True)
class Storm:
    """Cells north of the radar that drift with the wind, in weak rain that thins with height."""

    antenna: Antenna
    wind_m_s: tuple[float, float] = (12.0, 5.0)
    noise_db: float = 1.0  # the scatter of measured reflectivity
    radar: Radar = RADAR

    def reflectivity(self, azimuth: Values, elevation: Values, km: float, time_s: float) -> Values:
        east = km * np.cos(elevation) * np.sin(azimuth) - self.wind_m_s[0] * time_s / 1000
        north = km * np.cos(elevation) * np.cos(azimuth) - self.wind_m_s[1] * time_s / 1000
        height = km * np.sin(elevation)
        z = 10 ** (1.5 - 0.4 * abs(height))
        for x, y, up, radius, depth, dbz in _CELLS:
            distance2 = ((east - x) ** 2 + (north - y) ** 2) / radius**2
            # Flatter on top and steeper at the edge than a Gaussian, which would be too easy.
            z = z + 10 ** (dbz / 10) * np.exp(-((distance2 + ((height - up) / depth) ** 2) ** 1.3))
        return z

    def sweep(self, index: int, fixed_deg: float, rhi: bool = False) -> tuple[Sweep, Values]:
        """A sector of 32° with 0.5° rays, and the true bias of its ZDR."""
        along_deg = np.arange(0.25, 32, 0.5) - (0 if rhi else 16)
        range_km = np.arange(33, 57, 0.25)
        h, v = self._received(along_deg, fixed_deg, range_km, index * _SWEEP_S, rhi)
        fixed = np.full_like(along_deg, fixed_deg)
        azimuth, elevation = (fixed, along_deg) if rhi else (along_deg, fixed)
        headers = ray_headers(len(along_deg))
        headers["azimuth_deg"], headers["elevation_deg"] = azimuth % 360, elevation
        headers["time_ns"], headers["nyquist_m_s"] = index * _SWEEP_S * 1e9, 25
        random = np.random.default_rng(index)
        bias_db = 10 * np.log10(h / v)
        dbz = 10 * np.log10(h) + self.noise_db * random.standard_normal(h.shape)
        snr_db = dbz - _NOISE_1KM_DBZ - 20 * np.log10(range_km)
        east, north = self.wind_m_s
        toward = east * np.sin(np.radians(azimuth)) + north * np.cos(np.radians(azimuth))
        moments = {
            "DBZH": dbz,
            "SNRH": snr_db,
            "ZDR": bias_db + 0.3 * self.noise_db * random.standard_normal(h.shape),
            "VRADH": (toward * np.cos(np.radians(elevation)))[:, None] + np.zeros_like(h),
        }
        fields = {k: np.where(snr_db > 2, m, np.nan).astype(np.float32) for k, m in moments.items()}
        fields["FLAGS"] = np.where(snr_db > 2, 0, Flag.LOW_SNR).astype(FLAGS_DTYPE)
        stream = StreamInfo(Mode.SIMULTANEOUS, range_km[0] * 1000, 250.0, self.radar)
        mode = ScanMode.RHI if rhi else ScanMode.SECTOR
        info = SweepInfo(stream, mode, fixed_deg, 0, index, int(headers["time_ns"][0]), 0)
        return Sweep(info, headers, fields), bias_db

    def _received(
        self, along_deg: Values, fixed_deg: float, range_km: Values, time_s: float, rhi: bool
    ) -> Values:
        """Pointin's equation 1 on the sphere, by brute force: [H or V, ray, gate]."""
        reach_deg, step_deg = min(self.antenna.h.reach_deg, 5.0), 0.125
        sky_along = np.arange(along_deg[0] - reach_deg, along_deg[-1] + reach_deg, step_deg)
        sky_across = fixed_deg + np.arange(-reach_deg, reach_deg + step_deg / 2, step_deg)
        sky = [np.radians(axis.ravel()) for axis in np.meshgrid(sky_along, sky_across)]
        azimuth, elevation = sky[::-1] if rhi else sky
        beam = [np.radians(along_deg)[:, None], np.radians(fixed_deg)]
        beam_azimuth, beam_elevation = beam[::-1] if rhi else beam
        level = np.cos(elevation) * np.cos(azimuth - beam_azimuth)
        x = np.cos(elevation) * np.sin(azimuth - beam_azimuth)
        y = np.sin(elevation) * np.cos(beam_elevation) - level * np.sin(beam_elevation)
        x, y = np.broadcast_arrays(np.degrees(x), np.degrees(y))
        near = np.hypot(x, y) < reach_deg
        weights = np.zeros((2, *near.shape))
        weights[:, near] = [
            p.power(x[near], y[near]) ** 2 for p in (self.antenna.h, self.antenna.v)
        ]
        weights *= np.cos(elevation)
        z = np.array([self.reflectivity(azimuth, elevation, km, time_s) for km in range_km])
        return weights @ z.T / weights.sum(axis=2, keepdims=True)


def compare(
    settings: Settings, scanned: list[tuple[Sweep, Values]]
) -> tuple[Values, Values, Values]:
    """True bias, ANT_ZDR and ANT_COVERAGE above 10 dB of SNR; a sweep knows only the next one."""
    mismatch = AntennaMismatch(settings)
    mismatch.add(scanned[0][0])
    gates = []
    for index, (sweep, bias_db) in enumerate(scanned):
        if index + 1 < len(scanned):
            mismatch.add(scanned[index + 1][0])
        fields = mismatch.fields(sweep, Context())
        strong = sweep["SNRH"] > 10
        gates.append([bias_db[strong], fields["ANT_ZDR"][strong], fields["ANT_COVERAGE"][strong]])
    true, found, coverage = np.concatenate(gates, axis=1)
    return true, found, coverage
