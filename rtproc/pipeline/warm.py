"""Compiles, or loads from the cache, every kernel before real data comes."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.series import PACKED_ROWS, find_series
from rtproc.kernels.spectral.batch import Request, filter_and_fit
from rtproc.kernels.spectral.job import Plan
from rtproc.model.fields import FIELDS, STAGES
from rtproc.model.pulses import PulseBlock, ScanMode, pulse_headers
from rtproc.model.rays import Dwells, Fields, Sweep, SweepInfo, ray_headers
from rtproc.model.settings import Settings
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Context
from rtproc.model.stream import Calibration, Mode, PhaseCoding, Radar, StreamInfo
from rtproc.moments.continuity import Echoes, Question, weather_odds
from rtproc.moments.tuning import AT_ZERO_VELOCITY
from rtproc.pipeline.arrays import process_blocks
from rtproc.pipeline.chain import RayStages, SweepChain
from rtproc.pipeline.stats import Stats

_RADAR = Radar(wavelength_m=0.1, beamwidth_h_deg=0.95, beamwidth_v_deg=0.9)
_CALIBRATION = Calibration(noise_h_dbm=3.0, noise_v_dbm=3.0, base_h_dbz=-10.0, base_v_dbz=-10.0)
_RAYS, _GATES, _PULSES = 4, 96, 64


def warm_up(settings: Settings) -> None:
    """Runs small volumes of noise, echo and clutter, in each form that takes other kernels."""
    _run_forms(settings, is_whole=True)


def _run_forms(settings: Settings, is_whole: bool) -> None:
    pulses = min(settings.dwell.pulses or 64, 256) // 4 * 4
    dwell = type(settings.dwell).model_construct(pulses=pulses)
    process_blocks(_blocks(pulses, is_whole), settings.model_copy(update={"dwell": dwell}))


def moments_alone() -> None:
    """Of the usual radar. The kernels for other waveforms and for faults wait until they come."""
    plain = {"output.fields": ["DBZH"], "clutter.mode": "off", "moments.estimator": "pulse-pair"}
    _run_forms(make_settings(plain | {"compute.device": "cpu"}), is_whole=False)


def fit_alone() -> None:
    """No gate has any power, so no covariances are needed."""
    block = next(_blocks(_PULSES))
    rays, first = _rays(block), np.zeros(1, np.int64)
    dwells = Dwells(
        rays.info, rays.headers[:1], first, first > 0, _GATES, block.headers, block.samples
    )
    packed, noise = np.zeros((1, PACKED_ROWS, _GATES), np.float32), np.ones((1, 2), np.float32)
    filter_and_fit(Request(find_series(dwells), packed, noise, np.full(1, 0.01), Plan()))
    power, gate = np.ones((2, _GATES), np.float32), np.zeros(1, np.intp)
    question = Question(gate, gate, power[0, :1], gate > 0)
    echoes = Echoes(power, power, power.astype(np.complex64))
    weather_odds(echoes, power[:, 0], question, 1, AT_ZERO_VELOCITY, True)


def ray_stages_alone() -> None:
    RayStages(make_settings({}), Stats(), "iq")(_rays(next(_blocks(_PULSES))), Context())


def sweep_stages_alone() -> None:
    chain, block = SweepChain(make_settings({}), Stats(), False), next(_blocks(_PULSES))
    for tilt in range(2):
        chain.add(_rays(block, tilt), Context())
    chain.finish(Context())


def _rays(block: PulseBlock, tilt: int = 0) -> Sweep:
    """Even rain, with the fields of the moments and of the stages on rays."""
    headers = ray_headers(_RAYS)
    headers["pulses"], headers["prt_s"], headers["nyquist_m_s"] = _PULSES, 1e-3, 25
    headers["azimuth_deg"], headers["elevation_deg"] = np.arange(_RAYS), 0.5 + tilt
    early = {"moments", *(stage.name for stage in STAGES if stage.works_on == "rays")}
    fields: Fields = {
        name: np.full((_RAYS, _GATES), 30 if name[:3] in ("DBZ", "DBT", "SNR") else 0.99, "f4")
        for name, field in FIELDS.items()
        if field.stage in early
    }
    fields["FLAGS"] = np.zeros((_RAYS, _GATES), np.uint32)
    return Sweep(SweepInfo(block.info, ScanMode.PPI, 0.5 + tilt, 0, tilt, 0, 0), headers, fields)


def _blocks(dwell_pulses: int, is_whole: bool = False) -> Iterator[PulseBlock]:
    index = np.arange(_RAYS * dwell_pulses)
    fixed, staggered, dual = (1e-3 + 5e-4 * (index // n % 2) for n in (len(index), 1, dwell_pulses))
    forms = (
        (Mode.SIMULTANEOUS, fixed, PhaseCoding.CONSTANT),
        (Mode.SIMULTANEOUS, staggered, PhaseCoding.CONSTANT),
        (Mode.SIMULTANEOUS, dual, PhaseCoding.RANDOM),
        (Mode.ALTERNATE_CO_CROSS, fixed, PhaseCoding.CONSTANT),
    )
    sweeps = itertools.product(forms if is_whole else forms[:1], (np.int16, np.float32), (0, 1))
    for number, ((mode, prt_s, coding), dtype, tilt) in enumerate(sweeps):
        headers = pulse_headers(len(index), _GATES)
        headers["sequence"] = number * len(index) + index
        headers["prt_s"] = prt_s
        headers["time_ns"] = (2 * number + np.cumsum(prt_s)) * 1e9
        headers["azimuth_deg"] = index / dwell_pulses
        headers["elevation_deg"] = headers["fixed_angle_deg"] = 0.5 + tilt
        headers["scan_mode"] = ScanMode.PPI
        headers["volume_number"], headers["sweep_number"] = number // 2, tilt
        headers["polarization"] = (index + 1) % 2
        sent_deg = np.zeros(len(index))
        if coding is PhaseCoding.RANDOM:
            headers["tx_phase_deg"] = sent_deg[:] = index**2 * 37.0 % 360
            headers["cohered"] = 0
        samples = _samples(sent_deg).astype(dtype)
        samples[dwell_pulses + 2] += 3000 * is_whole  # interference
        if is_whole and dtype is np.float32:
            samples[1, 0, 9] = np.nan
        samples.flags.writeable = bool(tilt)
        info = StreamInfo(mode, 20_000.0, 250.0, _RADAR, _CALIBRATION, phase_coding=coding)
        yield PulseBlock(info, headers, samples)


def _samples(sent_deg: NDArray[Any]) -> NDArray[Any]:
    random, pulses = np.random.default_rng(0), len(sent_deg)
    iq = random.normal(size=(pulses, 2, _GATES, 2)).view(complex)[..., 0]
    phase_rad = np.cumsum(random.normal(0.6, 0.2, (pulses, 1, _GATES // 2)), axis=0)
    iq[:, :, : _GATES // 2] += 30 * np.exp(1j * phase_rad)
    iq[:, :, :4] += 1000
    iq *= np.exp(1j * np.radians(sent_deg))[:, None, None]
    return np.stack((iq.real, iq.imag), axis=-1)
