"""Fits the factors of `rtproc.moments.tuning` again, and sets them beside those in use.

Each fit brings the mean stated standard errors nearest to the scatter seen in simulated echo.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from rtproc.bench.accuracy_clutter import clutter
from rtproc.bench.accuracy_moments import DEFAULT
from rtproc.bench.trials import GATES, Outcome, dwells_with, outcome, weather
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Context
from rtproc.moments import tuning
from rtproc.moments.fields import Moments
from rtproc.moments.stage import MomentStage
from rtproc.moments.standard_errors import NAMES, Echo, standard_errors
from rtproc.tables import markdown

MOMENTS = [name.removeprefix("SD_") for name in NAMES]
_PULL = 0.1  # towards the factors in use, which keeps one that no case tests where it is
Residuals = Callable[[Any], NDArray[np.float64]]


class Case(NamedTuple):
    label: str
    echo: Echo
    m_s_per_rad: Any
    found: Outcome

    def log_ratios(self, factors: tuning.ErrorFactors) -> list[float]:
        stated = standard_errors(replace(self.echo, factors=factors), self.m_s_per_rad)
        rays = self.found.rays
        given = {name: stated[name] + 0 * rays[name.removeprefix("SD_")] for name in NAMES}
        again = replace(self.found, rays=replace(rays, fields=rays.fields | given))
        return [np.log(again.stated_over_seen(name)) for name in MOMENTS]


def simulated_cases(rays: int, quick: bool) -> Iterator[Case]:
    dwells = [
        ("simultaneous", 16),
        ("simultaneous", 64),
        ("alternate-co", 32),
        ("alternate-co", 64),
        ("hhvv", 64),
    ]
    grid = itertools.product(dwells, (8, 30), (0.3, 1, 2, 5), ("auto", "pulse-pair"))
    for seed, ((mode, pulses), snr_db, width_m_s, estimator) in enumerate(grid):
        if (mode != "simultaneous" and estimator != "auto") or (quick and seed % 7):
            continue
        truth = weather(snr_db, 10, width_m_s)
        settings = make_settings(DEFAULT | {"moments.estimator": estimator})
        batch = dwells_with([truth], rays, mode=mode, pulses=pulses, seed=seed)
        stage = MomentStage(settings)
        estimate = stage.measure(batch, Context())
        moments = Moments(stage.censored(replace(estimate)))
        rays_made = stage.finish(estimate, Context())
        rays_made["VRADH"][abs(rays_made["VRADH"] - 10) > 20] = np.nan  # no SD covers a wrong fold
        label = f"{mode}, {estimator}, {pulses} pulses, {snr_db} dB, {width_m_s} m/s"
        found = Outcome(rays_made, truth)
        yield Case(label, moments.echo, moments.m_s_per_rad, found)
        if estimator == "pulse-pair" and snr_db > 10:  # as for another processor's moments
            decay = (width_m_s / moments.m_s_per_rad) ** 2 / 2
            noise = 10 ** (-snr_db / 10), 10 ** ((truth.zdr_db - snr_db) / 10)
            known = Echo(*noise, decay, truth.rhohv, truth.rhohv, estimate.samples, estimate.scheme)
            yield Case(f"{label}, known", known, moments.m_s_per_rad, found)


def _fit_residuals(rays: int) -> Residuals:
    scenes = [(weather(20, velocity), [clutter(50)], 64) for velocity in (0, 2, 4, 6)]
    scenes += [(weather(30, 10, width), [], pulses) for width in (1, 3) for pulses in (32, 160)]
    batches = [
        (dwells_with([truth, *others], rays, pulses=n), truth) for truth, others, n in scenes
    ]

    def residuals(factors: tuning.FitFactors) -> NDArray[np.float64]:
        with mock.patch.object(tuning, "FIT_FACTORS", factors):
            found = [outcome(*batch) for batch in batches]
        return np.log([each.stated_over_seen(name) for each in found for name in MOMENTS[:4]])

    return residuals


def refit(in_use: Any, residuals: Residuals, max_rounds: int) -> Any:
    """By least squares in the logarithms of the factors."""

    def factors(steps: NDArray[np.float64]) -> Any:
        return in_use._make((np.array(in_use) * np.exp(steps - 1)).tolist())

    def all_residuals(steps: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.r_[residuals(factors(steps)), _PULL * (steps - 1)]

    best = least_squares(
        all_residuals,
        np.ones(len(in_use)),
        diff_step=0.02,
        loss="soft_l1",
        f_scale=0.1,
        max_nfev=max_rounds,
        ftol=0.01,
    )
    return factors(best.x)


def run(quick: bool, data: Path | None) -> str:
    rays, rounds = (1, 2) if quick else (6, 12)
    cases = list(simulated_cases(rays, quick))

    def error_residuals(factors: tuning.ErrorFactors) -> NDArray[np.float64]:
        return np.ravel([case.log_ratios(factors) for case in cases])

    parts = [f"{rays * GATES:,} gates a case. The misfit is the RMS of ln(stated / seen)."]
    fits: list[tuple[Any, Residuals]] = [
        (tuning.ERROR_FACTORS, error_residuals),
        (tuning.FIT_FACTORS, _fit_residuals(rays)),
    ]
    for in_use, residuals in fits:
        fitted = refit(in_use, residuals, rounds)
        rows = [
            [name, f"{old:.3g}", f"{new:.3g}"]
            for name, old, new in zip(in_use._fields, in_use, fitted, strict=True)
        ]
        misfits = (np.sqrt(np.mean(residuals(each) ** 2)) for each in (in_use, fitted))
        rows.append(["Misfit", *(f"{each:.3f}" for each in misfits)])
        parts.append(markdown([type(in_use).__name__, "In use", "Fitted again"], rows))
    return "\n\n".join(parts)
