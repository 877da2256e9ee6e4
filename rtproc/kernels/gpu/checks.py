"""Comparing a device with the CPU: on known dwells at start-up, and on real ones afterwards."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.covariances import PackedCovariances
from rtproc.kernels.cpu import Kernels
from rtproc.kernels.series import LAG, PEAK, TARGET, A, B, Series, find_series, takes_turns
from rtproc.kernels.spectral.batch import Request, Spectra
from rtproc.kernels.spectral.job import Plan
from rtproc.kernels.spectral.tables import correlation
from rtproc.model.pulses import Polarization, ScanMode, pulse_headers
from rtproc.model.rays import Dwells, PrtMode, SweepInfo, ray_headers
from rtproc.model.stages import Context
from rtproc.model.stream import Mode, Radar, StreamInfo

# Each side sums at most 512 products in float32, so is at worst 512 × 2⁻²⁴ = 3e-5 of the power out.
COVARIANCE_TOLERANCE = 1e-4
# Fits take steps until they are within their standard error, which is some tens of per cent.
FIT_TOLERANCE = 1e-2
# Rounding tips a decision in the odd gate that lies on a threshold.
TIPPED_SHARE, TIPPED_GATES = 0.01, 2
_TINY = 1e-30  # a GPU makes zero of numbers below 1e-38
_NOISE_POWER = 8.0
_USUAL_WIDTH = 0.01  # cycles per pulse interval: 0.5 m/s at a Nyquist velocity of 25


class MismatchError(Exception):
    """The device's results are not the CPU's."""


def compare_covariances(
    series: Series, found: PackedCovariances, expected: PackedCovariances
) -> None:
    terms = series.terms[0]
    is_power = (terms[:, A] == terms[:, B]) & (terms[:, LAG] == 0)
    formed = [PEAK, *terms[:, TARGET], *(terms[~is_power, TARGET] + 1)]
    power = np.nansum(expected.packed[:, terms[is_power, TARGET]], axis=1, keepdims=True)
    allowed = COVARIANCE_TOLERANCE * (power + abs(expected.packed[:, formed]))
    wrong: Any = _differs(found.packed[:, formed], expected.packed[:, formed], allowed).any(axis=1)
    ours, theirs = (0 if each.missing is None else each.missing for each in (found, expected))
    wrong |= ours != theirs
    if wrong.any():
        raise MismatchError(f"its covariances differ from the CPU's in {_share(wrong)}")


def differing_fits(found: Spectra, expected: Spectra) -> NDArray[np.bool_]:
    """[dwell, gate]. Each value is held to the size of the quantity that it is part of."""
    wrong = found.screening.is_candidate != expected.screening.is_candidate
    zero, fit = expected.screening, expected.fit
    weighted = abs(fit.h) + abs(fit.v)
    for ours, theirs, names, size in (
        (found.screening, zero, ("zero_h", "zero_v", "zero_hv"), zero.zero_h + zero.zero_v),
        (found.screening, zero, ("r1_change",), abs(zero.r1_change) + zero.zero_h + fit.power),
        (found.fit, fit, ("h", "v", "hv"), weighted),
        (found.fit, fit, ("power",), fit.power),
        (found.fit, fit, ("width", "doppler_change"), fit.width + _USUAL_WIDTH),
        (found.fit, fit, ("signal_signal",), fit.signal_signal),
        (found.fit, fit, ("signal_noise",), fit.signal_noise),
        (found.fit, fit, ("noise_noise",), fit.noise_noise),
    ):
        for name in names:
            wrong |= _differs(getattr(ours, name), getattr(theirs, name), FIT_TOLERANCE * size)

    shared = ~wrong[found.candidates], ~wrong[expected.candidates]
    seen, right = (
        _of_candidates(each)[:, used] for each, used in zip((found, expected), shared, strict=True)
    )
    places = tuple(each[shared[1]] for each in expected.candidates)
    wrong[places] = _differs(seen, right, FIT_TOLERANCE * (1 + abs(right))).any(axis=0)
    return wrong


def _of_candidates(spectra: Spectra) -> NDArray[Any]:
    """`[quantity, candidate]`, each of order 1 or more."""
    filtered, filtering = spectra.filtered, spectra.filtering
    power = abs(filtered.r0_h) + abs(filtered.r0_v)
    with np.errstate(all="ignore"):
        sizes = np.log(power), np.log(filtering.power_variance), filtering.width / _USUAL_WIDTH
        shares = [each / power for each in filtered]
    # A difference of likelihoods in the thousands has rounding errors of its own.
    detection = spectra.detection._replace(log_ratio=spectra.detection.log_ratio / 10)
    return np.array([*shares, *sizes, filtering.order, filtering.is_weather, *detection])


def compare_fits(found: Spectra, expected: Spectra) -> None:
    wrong = differing_fits(found, expected)
    worked = np.count_nonzero(expected.screening.is_candidate + expected.fit.power)
    if wrong.sum() > TIPPED_GATES + TIPPED_SHARE * worked:
        raise MismatchError(f"its clutter filter or fit differs from the CPU's in {_share(wrong)}")


def _differs(found: Any, expected: Any, allowed: Any) -> NDArray[np.bool_]:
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


def _work(kernels: Kernels, dwells: Dwells) -> Spectra:
    series, context = find_series(dwells), Context()
    stated_dbm = dwells.info.stream.calibration.noise_h_dbm
    power = _NOISE_POWER if stated_dbm is None else 10 ** (stated_dbm / 10)
    noise = np.full(series.rows.shape[:2], power, np.float32)
    packed = kernels.covariances(series, context).packed
    plan = Plan(in_turns=takes_turns(series.mode))
    widest = np.full(len(noise), _USUAL_WIDTH)
    return kernels.filter_and_fit(Request(series, packed, noise, widest, plan), context)


def self_test(gpu: Kernels) -> None:
    """Raises `MismatchError`, or whatever the device raises."""
    with_gap = known_dwells(Mode.SIMULTANEOUS, np.float32)
    with_gap.samples[70, 1, 64, 0] = np.nan
    compare_on(gpu, with_gap)
    compare_on(gpu, known_dwells(Mode.SIMULTANEOUS, np.int16, staggered=True, rays=1))
    compare_on(gpu, known_dwells(Mode.ALTERNATE_CO_CROSS, np.int16, rays=1))


def compare_on(gpu: Kernels, dwells: Dwells) -> None:
    _work(Compared(gpu), dwells)


def rate(kernels: Kernels, threads: int, rays: int, gates: int = 1000) -> float:
    """Samples a second by the wall clock, through covariances, clutter filter and fit."""
    dwells = known_dwells(Mode.SIMULTANEOUS, np.float32, rays=rays, gates=gates)
    times_s = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(3 + 16 // rays):  # the first pays for the buffers
            start_s = time.perf_counter()
            list(pool.map(_work, [kernels] * threads, [dwells] * threads))
            times_s.append(time.perf_counter() - start_s)
    return threads * dwells.samples.size / 2 / min(times_s)


class Compared(Kernels):
    """A device's kernels, with every result checked against the CPU's."""

    def __init__(self, gpu: Kernels) -> None:
        self._gpu = gpu

    def covariances(self, series: Series, context: Context) -> PackedCovariances:
        found = self._gpu.covariances(series, context)
        compare_covariances(series, found, super().covariances(series, context))
        return found

    def filter_and_fit(self, request: Request, context: Context) -> Spectra:
        found = self._gpu.filter_and_fit(request, context)
        compare_fits(found, super().filter_and_fit(request, context))
        return found
