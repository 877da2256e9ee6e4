"""Test signals made by inverse FFT of a drawn spectrum: they share no code with the model."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from rtproc.bench.dwells import cut_dwells
from rtproc.model.pulses import Polarization, PulseBlock, pulse_headers
from rtproc.model.stream import Calibration, Mode, Radar, StreamInfo

WAVELENGTH_M, PRT_S = 0.1, 1e-3  # Nyquist velocity 25 m/s


@dataclass(frozen=True)
class Peak:
    snr_db: float
    velocity: float = 0.0
    width: float = 2.0
    zdr_db: float = 1.5
    phidp_deg: float = 40.0
    rhohv: float = 0.98
    exponential: bool = False  # wind-blown trees


def clutter(snr_db, width=0.25, zdr_db=-4.0, phidp_deg=-100.0, rhohv=0.8, **more):
    return Peak(snr_db, 0.0, width, zdr_db, phidp_deg, rhohv, **more)


def white(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * 0.5**0.5


def series(rng, peak, steps, count, step_s=PRT_S, periodic=False):
    """[H or V, sample, count], at the times `steps * step_s`."""
    if peak.width == 0:
        cycles = -2 * peak.velocity / WAVELENGTH_M * step_s * steps[:, None]
        h = other = np.exp(2j * np.pi * (cycles + rng.random(count)))
    else:
        size = len(steps) if periodic else 16 * int(steps[-1] + 1)
        interval = WAVELENGTH_M / (2 * step_s)
        apart = -np.fft.fftfreq(size) * interval - peak.velocity
        apart = (apart + interval * np.arange(-2, 3)[:, None]) / peak.width
        shape = np.exp(-(2**0.5) * abs(apart) if peak.exponential else -(apart**2) / 2).sum(axis=0)
        lines = np.flatnonzero(shape > 1e-12 * shape.max())
        waves = (
            np.exp(2j * np.pi * steps[:, None] * lines / size) * np.sqrt(shape / shape.sum())[lines]
        )
        if len(lines) > len(steps):  # the same process from fewer random numbers
            waves = np.linalg.qr(waves.conj().T, mode="r").conj().T
        h, other = waves.astype(np.complex64) @ white(rng, 2, waves.shape[1], count)
    rhohv = peak.rhohv if peak.width else 1
    v = rhohv * h + (1 - rhohv**2) ** 0.5 * other
    v = v * complex(10 ** (-peak.zdr_db / 20) * np.exp(1j * np.radians(peak.phidp_deg)))
    return (np.stack((h, v)) * 10 ** (peak.snr_db / 20)).astype(np.complex64)


def dwells_of(
    peaks,
    rays=4,
    gates=250,
    pulses=64,
    mode=Mode.SIMULTANEOUS,
    stagger=(1, 1),
    noise=1.0,
    empty_gates=0,
    periodic=False,
    change=None,
    seed=1,
    int16=False,
):
    """Echo in the first `gates`, then noise alone. `change(hv, rng)` may alter the echo."""
    rng = np.random.default_rng(seed)
    gaps = np.resize(stagger[::-1], pulses)
    steps, step_s = np.cumsum(gaps) - gaps[0], PRT_S / min(stagger)
    hv = np.zeros((2, pulses, rays * gates), np.complex64)
    for peak in peaks:
        hv += series(rng, peak, steps, rays * gates, step_s, periodic)
    hv = change(hv, rng) if change else hv
    hv = hv.reshape(2, pulses, rays, gates).transpose(2, 1, 0, 3).reshape(-1, 2, gates)
    hv = np.pad(hv, ((0, 0), (0, 0), (0, empty_gates)))

    headers = pulse_headers(len(hv), gates + empty_gates)
    headers["sequence"] = np.arange(len(hv))
    headers["prt_s"] = np.tile(gaps, rays) * step_s
    headers["time_ns"] = np.cumsum(headers["prt_s"].astype(float)) * 1e9
    if mode.alternates or mode is Mode.HHVV:
        sent_v = (headers["sequence"] + (mode is Mode.HHVV)) // (mode.cycle_pulses // 2) % 2
        headers["polarization"] = np.where(sent_v, Polarization.V, Polarization.H)
        co = hv[np.arange(len(hv)), sent_v]
        hv = np.stack((co, 0.1 * co), axis=1)  # LDR is -20 dB
        if mode in (Mode.ALTERNATE_FIXED, Mode.HHVV):
            hv[sent_v == 1] = hv[sent_v == 1, ::-1]
    hv = hv[:, : mode.channels]
    hv = np.ascontiguousarray(hv + noise**0.5 * white(rng, *hv.shape), np.complex64)
    noise_dbm = float(10 * np.log10(noise)) if noise else None
    info = StreamInfo(
        mode,
        1000.0,
        0.001,  # so that DBZH is the power
        Radar(wavelength_m=WAVELENGTH_M, beamwidth_h_deg=1.0),
        Calibration(noise_dbm, noise_dbm, base_h_dbz=noise_dbm, base_v_dbz=noise_dbm),
    )
    samples = hv.view(np.float32).reshape(*hv.shape, 2)
    if int16:
        headers["scale"] = abs(samples).max(axis=(1, 2, 3)) / 32767
        samples = np.rint(samples / headers["scale"][:, None, None, None]).astype(np.int16)
    return cut_dwells([PulseBlock(info, headers, samples)], pulses)


def with_radar(dwells, **changes):
    stream = dwells.info.stream
    stream = dataclasses.replace(stream, radar=dataclasses.replace(stream.radar, **changes))
    return dataclasses.replace(dwells, info=dataclasses.replace(dwells.info, stream=stream))
