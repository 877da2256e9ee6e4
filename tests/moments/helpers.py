import dataclasses

import numpy as np

from rtproc.bench.dwells import cut_dwells
from rtproc.model.pulses import PulseBlock, pulse_headers
from rtproc.model.stages import Context
from rtproc.model.stream import Calibration, Mode, Radar, StreamInfo
from rtproc.simulation.instrument import polarization, receives_v

CALIBRATION = Calibration(
    noise_h_dbm=-80.0, noise_v_dbm=-80.0, base_h_dbz=-40.0, base_v_dbz=-40.0, system_phidp_deg=0.0
)


class Heard(Context):
    def __init__(self):
        self.notes, self.damaged = "", []

    def note(self, text):
        self.notes += text

    def damage(self, damage):
        self.damaged.append(damage)


def tone(mode, velocity_m_s, phidp_deg=0.0, start=0, prts_s=(1e-3,), pulses=32, rays=1):
    """A point that moves away, from first principles: its echo is exp(-j 4π r / λ).

    H is 0 dBm, V 3 dB weaker and later by ΦDP, and the cross-polar echo 20 dB weaker than H.
    """
    mode = Mode(mode)
    velocity_m_s, phidp_rad = np.broadcast_arrays(
        np.atleast_1d(velocity_m_s), np.radians(phidp_deg)
    )
    headers = pulse_headers(pulses * rays, len(velocity_m_s))
    headers["sequence"] = sequence = start + np.arange(len(headers))
    headers["polarization"] = polarization(mode, sequence)
    headers["prt_s"] = np.take(prts_s, sequence % len(prts_s))
    time_s = np.cumsum(headers["prt_s"], dtype=float)
    headers["time_ns"] = time_s * 1e9
    h = np.exp(-4j * np.pi * velocity_m_s * time_s[:, None, None] / 0.1)
    is_v = receives_v(mode, sequence)[..., None]
    x = np.where(is_v, h * 10**-0.15 * np.exp(1j * phidp_rad), h)
    if not mode.sends_both:
        cross = is_v != (headers["polarization"] == 0)[:, None, None]
        x = np.where(cross, h * 0.1 * np.exp(0.5j * phidp_rad), x)
    info = StreamInfo(mode, 10_000.0, 250.0, Radar(wavelength_m=0.1), CALIBRATION)
    samples = np.stack((x.real, x.imag), axis=-1).astype(np.float32)
    return cut_dwells([PulseBlock(info, headers, samples)], pulses)


def with_stream(dwells, **changes):
    stream = dataclasses.replace(dwells.info.stream, **changes)
    return dataclasses.replace(dwells, info=dataclasses.replace(dwells.info, stream=stream))


def calibrated(dwells, **changes):
    calibration = dataclasses.replace(dwells.info.stream.calibration, **changes)
    return with_stream(dwells, calibration=calibration)


def has(rays, flag):
    return rays["FLAGS"] & flag > 0


def wrap(degrees):
    return (degrees + 180) % 360 - 180
