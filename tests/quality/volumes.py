"""Sweeps whose moments are functions of angle and range."""

import numpy as np

from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Sweep, SweepInfo, ray_headers
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode, Radar, StreamInfo
from rtproc.quality.volume import VolumeQuality

SECTOR = np.arange(-4.0, 4.1)  # across north
RADAR = Radar(wavelength_m=0.107, beamwidth_h_deg=1.0, beamwidth_v_deg=1.0)


def linear(azimuth=(0, 0, 0), elevation=(0, 0, 0), period=360):
    """Moments with these gradients of DBZH, ZDR and PHIDP per degree."""

    def moments(az, el, km):
        z, zdr, phi = (a * az + e * el + 0 * km for a, e in zip(azimuth, elevation, strict=True))
        return {
            "DBZH": 30 + z,
            "ZDR": 1 + zdr,
            "PHIDP": (170 + phi + 4 * km) % period,
            "RHOHV": 0.99 + 0 * z,
        }

    return moments


def sweep(
    moments, elevation, azimuth=SECTOR, *, index=0, gates=60, spacing_m=250.0, swept_deg=0.0,
    scan=ScanMode.PPI, radar=RADAR, mode=Mode.SIMULTANEOUS,
):  # fmt: skip
    az, el = np.broadcast_arrays(np.asarray(azimuth, float), np.asarray(elevation, float))
    headers = ray_headers(len(az))
    headers["azimuth_deg"], headers["elevation_deg"] = az % 360, el
    headers["swept_deg"] = swept_deg
    headers["time_ns"] = 1.7e18 + index * 1e9 + np.arange(len(az)) * 1e6
    km = (10_000 + spacing_m * np.arange(gates)) / 1000
    fields = {k: v.astype(np.float32) for k, v in moments(az[:, None], el[:, None], km).items()}
    fields["FLAGS"] = np.zeros((len(az), gates), np.uint32)
    for values in fields.values():
        values.flags.writeable = False  # the indices must never alter the moments
    fixed = az[0] % 360 if scan == ScanMode.RHI else el[0]
    start_ns = int(headers["time_ns"][0])
    stream = StreamInfo(mode, 10_000.0, spacing_m, radar)
    return Sweep(SweepInfo(stream, scan, fixed, 0, index, start_ns, int(1.7e18)), headers, fields)


def tilts(moments, elevations, **options):
    return [sweep(moments, el, index=i, **options) for i, el in enumerate(elevations)]


def finals(sweeps, provisional=False, **sections):
    quality = VolumeQuality(Settings.model_validate(sections), provisional)
    results = [result for each in sweeps for result in quality.add(each, Context())]
    return [result for result in [*results, *quality.finish(Context())] if result.final]
