"""Comparing a device with the CPU: on known dwells at start-up, and on real ones afterwards."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.pulses import Polarization, ScanMode, pulse_headers
from rtproc.model.rays import Dwells, Floats, PrtMode, SweepInfo, ray_headers
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode, Radar, StreamInfo
from rtproc.moments.covariances import Covariances
from rtproc.moments.device import Kernels
from rtproc.moments.series import LAG, PEAK, PLANE, POWER_H, POWER_V, A, B, Series, find_series
from rtproc.moments.spectral.refine import Refined
from rtproc.moments.spectral.tables import correlation

# Each side sums at most 512 products in float32, so is at worst 512 × 2⁻²⁴ = 3e-5 of the power out.
COVARIANCE_TOLERANCE = 1e-4
# Fits take steps until they are within their standard error, which is some tens of per cent.
FIT_TOLERANCE = 1e-2
# Rounding tips a decision in the odd gate that lies on a threshold.
TIPPED_SHARE, TIPPED_GATES = 0.01, 2
_TINY = 1e-30  # a GPU makes zero of numbers below 1e-38
_NOISE_POWER = 8.0


class MismatchError(Exception):
    """The device's results are not the CPU's."""


def compare_covariances(series: Series, found: Covariances, expected: Covariances) -> None:
    terms = series.terms[0]
    is_power = (terms[:, A] == terms[:, B]) & (terms[:, LAG] == 0)
    formed = [PEAK, *terms[:, PLANE], *(terms[~is_power, PLANE] + 1)]
    power = np.nansum(expected.planes[:, terms[is_power, PLANE]], axis=1, keepdims=True)
    allowed = COVARIANCE_TOLERANCE * (power + abs(expected.planes[:, formed]))
    wrong: Any = _differs(found.planes[:, formed], expected.planes[:, formed], allowed).any(axis=1)
    ours, theirs = (0 if each.missing is None else each.missing for each in (found, expected))
    wrong |= ours != theirs
    if wrong.any():
        raise MismatchError(f"its covariances differ from the CPU's in {_share(wrong)}")


def differing_fits(
    planes: Floats, found: Refined, expected_planes: Floats, expected: Refined
) -> NDArray[np.bool_]:
    """[dwell, gate]."""
    power = abs(expected_planes[:, POWER_H, None]) + abs(expected_planes[:, POWER_V, None])
    wrong = _differs(planes, expected_planes, FIT_TOLERANCE * power).any(axis=1)
    wrong |= _differs(found.variance, expected.variance, FIT_TOLERANCE * expected.variance).any(0)
    wrong |= _differs(found.width, expected.width, FIT_TOLERANCE * (expected.width + 0.01))
    return wrong | (found.flags != expected.flags)


def compare_fits(
    planes: Floats, found: Refined, expected_planes: Floats, expected: Refined
) -> None:
    wrong = differing_fits(planes, found, expected_planes, expected)
    worked = np.count_nonzero(found.flags | expected.flags)
    if wrong.sum() > TIPPED_GATES + TIPPED_SHARE * worked:
        raise MismatchError(f"its clutter filter or fit differs from the CPU's in {_share(wrong)}")


def _differs(found: Floats, expected: Floats, allowed: Floats) -> NDArray[np.bool_]:
    with np.errstate(all="ignore"):
        close = abs(found - expected) <= abs(allowed) + _TINY
    return ~(close | (found == expected) | (np.isnan(found) & np.isnan(expected)))


def _share(wrong: NDArray[np.bool_]) -> str:
    return f"{wrong.sum()} of {wrong.size} gates"


def known_dwells(
    mode: Mode, dtype: type, staggered: bool = False, rays: int = 2, gates: int = 67
) -> Dwells:
    """Weather 0 to 40 dB above the noise at all velocities, and clutter in every fourth gate."""
    pulses, random = 64, np.random.default_rng(0)
    index = np.arange(rays * pulses)
    headers = pulse_headers(len(index), gates)
    headers["prt_s"] = 1e-3 + 5e-4 * staggered * (index % 2)
    if mode.alternates:
        headers["polarization"] = np.where(index % 2, Polarization.V, Polarization.H)
    times = np.cumsum(headers["prt_s"][:pulses].astype(float)) / 1e-3
    noise, white = random.normal(size=(2, pulses, 2, gates, 2)).view(complex)[..., 0]
    white[:, 1] = (0.7 + 0.4j) * white[:, 0] + 0.15 * white[:, 1]
    shape = np.linalg.cholesky(correlation(times - times[:, None], 0.04) + 1e-9 * np.eye(pulses))
    turns = np.exp(2j * np.pi * times[:, None, None] * random.uniform(-0.5, 0.5, gates))
    weather = np.tensordot(shape, white, 1) * turns * 10 ** random.uniform(0, 2, gates)
    iq = (_NOISE_POWER / 2) ** 0.5 * (noise + weather) + 3000 * (np.arange(gates) % 4 == 1)
    iq = np.concatenate([np.roll(iq, ray, axis=2) for ray in range(rays)])
    if dtype is np.int16:
        headers["scale"] = 0.5 + 0.25 * (index % 3)
    samples = np.stack((iq.real, iq.imag), axis=-1) / headers["scale"][:, None, None, None]

    ray = ray_headers(rays)
    ray["pulses"], ray["prt_s"], ray["scan_rate_deg_s"], ray["elevation_deg"] = pulses, 1e-3, 0, 0
    if staggered:
        ray["prt2_s"], ray["prt_mode"] = 1.5e-3, PrtMode.STAGGERED
    stream = StreamInfo(mode, 1000.0, 250.0, Radar(wavelength_m=0.1))
    info = SweepInfo(stream, ScanMode.POINTING, 0.0, 0, 0, 0, 0)
    first, short = pulses * np.arange(rays, dtype=np.int64), np.zeros(rays, bool)
    return Dwells(info, ray, first, short, gates, headers, samples.astype(dtype))


def _work(kernels: Kernels, dwells: Dwells) -> None:
    series, context = find_series(dwells), Context()
    noise = np.full(series.rows.shape[:2], _NOISE_POWER, np.float32)
    planes = kernels.covariances(series, context).planes
    kernels.refine(dwells, series, planes, noise, Settings(), context)


def self_test(gpu: Kernels) -> None:
    """Raises `MismatchError`, or whatever the device raises."""
    with_gap = known_dwells(Mode.SIMULTANEOUS, np.float32)
    with_gap.samples[70, 1, 64, 0] = np.nan
    checked = Compared(gpu)
    _work(checked, with_gap)
    _work(checked, known_dwells(Mode.SIMULTANEOUS, np.int16, staggered=True, rays=1))
    _work(checked, known_dwells(Mode.ALTERNATE_CO_CROSS, np.int16, rays=1))


def rate(kernels: Kernels, threads: int, rays: int = 16, gates: int = 1000) -> float:
    """Samples a second by the wall clock, through covariances, clutter filter and fit."""
    dwells = known_dwells(Mode.SIMULTANEOUS, np.float32, rays=rays, gates=gates)
    times_s = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(3):  # the first pays for the buffers
            start_s = time.perf_counter()
            list(pool.map(_work, [kernels] * threads, [dwells] * threads))
            times_s.append(time.perf_counter() - start_s)
    return threads * dwells.samples.size / 2 / min(times_s)


class Compared(Kernels):
    """A device's kernels, with every result checked against the CPU's."""

    def __init__(self, gpu: Kernels) -> None:
        self._gpu = gpu

    def covariances(self, series: Series, context: Context) -> Covariances:
        found = self._gpu.covariances(series, context)
        compare_covariances(series, found, super().covariances(series, context))
        return found

    def refine(
        self, dwells: Dwells, series: Series, planes: Floats, noise: Floats, settings: Settings,
        context: Context,
    ) -> Refined | None:  # fmt: skip
        found_planes, expected_planes = planes.copy(), planes.copy()
        found = self._gpu.refine(dwells, series, found_planes, noise, settings, context)
        expected = super().refine(dwells, series, expected_planes, noise, settings, context)
        if found and expected:
            compare_fits(found_planes, found, expected_planes, expected)
        planes[:] = found_planes
        return found
