"""Compiles, or loads from the cache, every kernel before real data comes."""

import itertools

import numpy as np

from rtproc.model.pulses import PulseBlock, ScanMode, pulse_headers
from rtproc.model.settings import Settings
from rtproc.model.stream import Calibration, Mode, Radar, StreamInfo
from rtproc.pipeline.arrays import process_blocks

_RADAR = Radar(wavelength_m=0.1, beamwidth_h_deg=0.95, beamwidth_v_deg=0.9)
_CALIBRATION = Calibration(noise_h_dbm=3.0, noise_v_dbm=3.0, base_h_dbz=-10.0, base_v_dbz=-10.0)
_RAYS, _GATES = 4, 96


def warm_up(settings: Settings) -> None:
    """Runs small volumes of noise, echo and clutter, in each form that takes other kernels."""
    pulses = min(settings.dwell.pulses or 64, 256)
    dwell = type(settings.dwell).model_construct(pulses=pulses)
    settings = settings.model_copy(update={"dwell": dwell})
    blocks = []
    forms = itertools.product(
        (Mode.SIMULTANEOUS, Mode.ALTERNATE_CO_CROSS), (np.int16, np.float32), ((2, 2), (2, 3))
    )
    for volume, (mode, dtype, prts_ms) in enumerate(forms):
        info = StreamInfo(mode, 20_000.0, 250.0, _RADAR, _CALIBRATION)
        samples = _samples(_RAYS * pulses).astype(dtype)
        for tilt in range(2):
            headers = pulse_headers(len(samples), _GATES)
            index = np.arange(len(samples))
            headers["sequence"] = len(blocks) * len(samples) + index
            headers["prt_s"] = np.take(prts_ms, index % 2) * 5e-4
            headers["time_ns"] = len(blocks) * 2e9 + np.cumsum(headers["prt_s"], dtype=float) * 1e9
            headers["azimuth_deg"] = index / pulses
            headers["elevation_deg"] = headers["fixed_angle_deg"] = 0.5 + tilt
            headers["scan_mode"] = ScanMode.PPI
            headers["volume_number"], headers["sweep_number"] = volume, tilt
            headers["polarization"] = (index + 1) % 2
            view = samples.view()
            view.flags.writeable = bool(tilt)
            blocks.append(PulseBlock(info, headers, view))
    process_blocks(blocks, settings)


def _samples(pulses: int) -> np.ndarray:
    random = np.random.default_rng(0)
    iq = random.normal(size=(pulses, 2, _GATES, 2)).view(complex)[..., 0]
    phase_rad = np.cumsum(random.normal(0.6, 0.2, (pulses, 1, _GATES // 2)), axis=0)
    iq[:, :, : _GATES // 2] += 30 * np.exp(1j * phase_rad)
    iq[:, :, :4] += 1000
    return np.stack((iq.real, iq.imag), axis=-1)
