"""Sweeps of moments as a processor would give them, made from the truth without any I/Q."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import FLAGS_DTYPE, Flag
from rtproc.model.rays import Fields, Sweep
from rtproc.model.settings import Settings
from rtproc.model.settings.simulation import SimulationSettings
from rtproc.simulation.truth import true_sweeps

_MIN_SNR_DB = 0.0
_DB = 10 / np.log(10)
_MOMENTS = ("DBZH", "DBZV", "SNRH", "SNRV", "VRADH", "WRADH", "ZDR", "PHIDP", "RHOHV")


def moment_sweeps(
    settings: Settings, seconds: float | None = None, *, noisy: bool = True
) -> list[Sweep]:
    """The beam's truth with the planted calibration errors, folded, and cut at a true SNR of 0 dB.

    The SD_ fields, and the errors added if `noisy`, are pulse pair's to first order, for
    simultaneous H and V at a fixed PRT. There is no clutter and no second trip.
    """
    sim = settings.simulation
    sweeps = [truth.beam for truth in true_sweeps(settings, seconds)]
    wavelength_um = round((sweeps[0].info.stream.radar.wavelength_m or 0) * 1e6) if sweeps else 0
    random = np.random.default_rng((sim.seed, wavelength_um)) if noisy else None
    return [replace(sweep, fields=_measured(sweep, sim, random), notes=()) for sweep in sweeps]


def _measured(truth: Sweep, sim: SimulationSettings, random: np.random.Generator | None) -> Fields:
    fields = {name: truth[name].copy() for name in _MOMENTS}

    def shift(h_db: Any, zdr_db: Any) -> None:
        for name, change_db in (("H", h_db), ("V", h_db - zdr_db)):
            fields[f"DBZ{name}"] += change_db
            fields[f"SNR{name}"] += change_db
        fields["ZDR"] += zdr_db

    shift(sim.dbz_error_db - sim.radome_loss_db, sim.zdr_error_db)
    fields["PHIDP"] += sim.system_phidp_deg
    weak = ~(fields["SNRH"] >= _MIN_SNR_DB)  # before the errors, which are huge below it
    fields |= standard_errors(fields, truth)
    if random is not None:

        def error(name: str) -> NDArray[np.float32]:
            return fields[f"SD_{name}"] * random.standard_normal(fields[name].shape, np.float32)

        shift(error("DBZH"), error("ZDR"))
        for name in ("VRADH", "PHIDP", "RHOHV"):
            fields[name] += error(name)
        fields["WRADH"] = np.abs(fields["WRADH"] + error("VRADH"))
    nyquist_m_s = truth.headers["nyquist_m_s"][:, None]
    fold_deg = 90 if sim.mode.alternates else 180
    fields["VRADH"] = (fields["VRADH"] + nyquist_m_s) % (2 * nyquist_m_s) - nyquist_m_s
    fields["PHIDP"] = (fields["PHIDP"] + fold_deg) % (2 * fold_deg) - fold_deg
    fields = {name: np.where(weak, np.nan, value) for name, value in fields.items()}
    return fields | {"FLAGS": np.where(weak, Flag.LOW_SNR, 0).astype(FLAGS_DTYPE)}


def standard_errors(moments: Fields, sweep: Sweep) -> Fields:
    """Of pulse pair on simultaneous H and V, by perturbation, for the dwells of `sweep`.

    The processor is judged against these, so they share no code with its own SD_ fields.
    """
    pulses = sweep.headers["pulses"][:, None].astype(np.float32)
    nyquist_m_s = (sweep.info.stream.radar.wavelength_m or 0) / 4 / sweep.headers["prt_s"][:, None]
    width = np.maximum(moments["WRADH"], 0.1) / (2 * nyquist_m_s)
    # The sum over lags of (1 - |lag|/M) ρ²(lag) / M, as an integral: 1 / independent samples.
    span = 2 * np.pi**0.5 * width * pulses
    fading = np.maximum(1 / np.sqrt(1 + span * (span + 2 / np.pi)), 1 / pulses)
    h, v = (10 ** (np.clip(moments[name], -20, 100) / -10) for name in ("SNRH", "SNRV"))
    rho2 = np.clip(moments["RHOHV"], 0.05, 1) ** 2
    lag2 = np.exp(-np.minimum((2 * np.pi * width) ** 2, 20))
    noise_h, noise_v, noise_hv = h * (2 + h), v * (2 + v), h + v + h * v
    variances = {
        "SD_DBZH": _DB**2 * (fading + noise_h / pulses),
        "SD_ZDR": _DB**2 * (2 * (1 - rho2) * fading + (noise_h + noise_v) / pulses),
        "SD_PHIDP": np.degrees(1) ** 2 * ((1 - rho2) * fading + noise_hv / pulses) / (2 * rho2),
        "SD_RHOHV": (1 - rho2) ** 2 * fading / 2
        + (rho2 * (h * (h - 2) + v * (v - 2)) / 4 + noise_hv / 2) / pulses,
        "SD_VRADH": (nyquist_m_s / np.pi) ** 2
        * ((1 - lag2) * fading + h * (h + 2 * (1 - lag2**2)) / pulses)
        / (2 * lag2),
    }
    return {name: np.sqrt(variance).astype(np.float32) for name, variance in variances.items()}
