"""Pairs of sweeps whose attenuation is the thesis's climatology, summed here and nowhere else."""

import numpy as np

from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Sweep, SweepInfo, ray_headers
from rtproc.model.stream import Mode, Radar, StreamInfo

GATE_KM = 0.25
AZIMUTH_DEG = np.arange(-30.0, 30)[:, None] + 0.5
RANGE_KM = (np.arange(240) + 0.5) * GATE_KM
S, X = 0.107, 0.032


def k_db_km(dbz):
    return np.nan_to_num(0.71e-4 * 10 ** (0.093 * dbz))


def loss_db(k):
    return (np.cumsum(k, axis=1) - k / 2) * GATE_KM


def core(azimuth_deg=0.0, range_km=30.0, radius_km=4.0, along_deg=AZIMUTH_DEG):
    """From 1 at its middle to 0."""
    across_km = np.radians(along_deg - azimuth_deg) * RANGE_KM
    return np.exp(-(across_km**2 + (RANGE_KM - range_km) ** 2) / (2 * radius_km**2))


def cores(peak_dbz=50.0, along_deg=AZIMUTH_DEG):
    shape = core(-12, 25, 4, along_deg) + core(10, 40, 5, along_deg)
    return 25 + (peak_dbz - 25) * np.minimum(shape, 1.0)


def sweep(dbz, wavelength_m, *, start_s=0.0, fixed_deg=0.5, rhi=False, radar=None, **fields):
    along_deg = fields.pop("along_deg", AZIMUTH_DEG)[:, 0]
    headers = ray_headers(len(dbz))
    headers["time_ns"] = (1.7e9 + start_s + np.linspace(0, 10, len(dbz))) * 1e9
    headers["azimuth_deg"] = fixed_deg if rhi else along_deg % 360
    headers["elevation_deg"] = along_deg if rhi else fixed_deg
    radar = Radar(wavelength_m=wavelength_m, **(radar or {}))
    stream = StreamInfo(Mode.SINGLE_H, 500 * GATE_KM, 1000 * GATE_KM, radar)
    start_ns = int(headers["time_ns"][0])
    mode = ScanMode.RHI if rhi else ScanMode.SECTOR
    flags = (fields.pop("FLAGS", 0) + np.zeros(dbz.shape)).astype(np.uint32)
    fields = {name: (0 * dbz + v).astype("f4") for name, v in {"DBZH": dbz, **fields}.items()}
    info = SweepInfo(stream, mode, fixed_deg, 0, 0, start_ns, start_ns)
    return Sweep(info, headers, fields | {"FLAGS": flags})


def seen(dbz, noise_db=1.0, k=None, seed=0):
    """What S and X band measure. The noise is right on average in power."""
    dbz = dbz + 0 * AZIMUTH_DEG if dbz.ndim == 1 else dbz
    noise = np.random.default_rng(seed).normal(-0.115 * noise_db**2, noise_db, (2, *dbz.shape))
    return dbz + noise[0], dbz - loss_db(k_db_km(dbz) if k is None else k) + noise[1]
