"""The noise level of each ray and series.

Noise is white, and not correlated between H and V. Neither property depends on its power, so
choosing gates by them does not bias the level, and weak echo that fills the ray is not taken for
noise however flat it is.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtproc.model.rays import Dwells, Floats, NoiseSource
from rtproc.model.stages import Context
from rtproc.model.stream import Calibration, Mode
from rtproc.moments.covariances import LARGEST_POWER, pair_count
from rtproc.moments.estimators import pair
from rtproc.moments.lanes import (
    WIDTH,
    full,
    inlined,
    kernel,
    load,
    multiply_add,
    part,
    sqrt,
    store,
    where,
)
from rtproc.moments.series import (
    HV,
    HX,
    LAG_H,
    LAG_V,
    PLANE,
    POWER_H,
    POWER_HX,
    POWER_V,
    POWER_VX,
    VX,
    H,
    Series,
    V,
)

POWERS = (POWER_H, POWER_V, POWER_VX, POWER_HX)  # the plane of each series
_BLOCK = 8  # gates judged together
_OWN_SAMPLES = 1500  # give 0.11 dB, enough for a ray to stand alone
_ROUGH_SAMPLES = 100  # give 0.4 dB, which is better than nothing
_RECENT_RAYS = (15, 128)  # the least that a median takes if it can, and the most
_RECENT_NS = 60 * 10**9
_FAINT_SNR = 0.035  # echo this weak raises the level by 0.15 dB, and is let pass
_MOST_ABOVE_STATED = 10.0
_FLOOR_GATES, _FLOOR_SAMPLES, _LEAST_FLOOR = 32, 256, 1e-6
_FLAT_SHARE = 0.15  # of the lines lie under a floor that spans a third of the spectrum
_SAMPLES, _TIME, _COLUMNS = 4, 5, 6  # an estimate is the four series' levels, and these
_OWN, _RECENT, _STATED = (
    int(source)
    for source in (NoiseSource.THIS_RAY, NoiseSource.RECENT_RAYS, NoiseSource.CALIBRATION)
)


@dataclass(frozen=True, eq=False)
class Noise:
    level: Floats  # [series, ray], as I² + Q²; 0 if unknown
    source: NDArray[np.uint8]  # [ray]: a NoiseSource


def stated_noise(mode: Mode, given: Calibration) -> NDArray[np.float64]:
    """The calibration's level for each series, or 0."""
    h, v = given.noise_h_dbm, given.noise_v_dbm
    hx = h if given.noise_hx_dbm is None else given.noise_hx_dbm
    vx = v if given.noise_vx_dbm is None else given.noise_vx_dbm
    dbm = {
        Mode.SINGLE_H: (h, h, h, h),
        Mode.SINGLE_V: (v, v, v, v),
        Mode.LDR_H: (h, vx, h, vx),
        Mode.LDR_V: (v, hx, v, hx),
    }.get(mode, (h, v, vx, hx))
    return np.array([0.0 if each is None else 10 ** (each / 10) for each in dbm])


@functools.lru_cache(maxsize=64)
def _as_stated(mode: Mode, given: Calibration, rays: int) -> Noise:
    stated = stated_noise(mode, given).astype(np.float32)
    level = np.repeat(stated[:, None], rays, axis=1)
    return Noise(level, np.full(rays, _STATED if stated[H] else 0, np.uint8))


class NoiseTracker:
    """Remembers the recent rays of one volume."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._receiver: object = None
        self._recent = np.zeros((2, _RECENT_RAYS[1], _COLUMNS))  # from quiet gates; from spectra

    def __call__(
        self,
        dwells: Dwells,
        series: Series,
        planes: Floats,
        coded: NDArray[np.bool_],
        context: Context,
    ) -> Noise:
        stream, rays = dwells.info.stream, len(planes)
        if self._source == "calibration":
            return _as_stated(stream.mode, stream.calibration, rays)
        stated = stated_noise(stream.mode, stream.calibration)
        found = _from_quiet_gates(
            planes, series.length, series.terms, series.rows.shape[1], not series.has_two
        )
        if stated[H]:
            found[coded] = 0  # uncohered echo is white too
        if stated[H] and self._source == "auto":
            loud = found[:, H] > _MOST_ABOVE_STATED * stated[H]
            if loud.any():
                found[loud] = 0
                context.note("Some rays hold noise over 10 dB above the calibration's: the sun, "
                             "a jammer or a wrong calibration. It is treated as echo.")  # fmt: skip
        found[:, _TIME] = dwells.rays["time_ns"] - dwells.info.volume_start_ns
        level, source = np.zeros((4, rays), np.float32), np.zeros(rays, np.uint8)
        count = series.rows.shape[1]
        with context.turn("noise"):
            receiver = (stream.mode, stream.pulse_width_s, stream.gate_spacing_m, *stated)
            if receiver != self._receiver:
                self._receiver, self._recent[:] = receiver, 0
            if stated[:count].all() and self._source == "auto":
                _choose(found, self._recent[0], _OWN_SAMPLES, level, source)
            else:
                _choose(found, self._recent[0], _ROUGH_SAMPLES, level, source)
                for ray in np.flatnonzero(source == 0).tolist():
                    found[ray, :_TIME] = 0 if coded[ray] else _spectral_floor(series, planes, ray)
                found[source > 0, _SAMPLES] = 0
                _choose(found, self._recent[1], _ROUGH_SAMPLES, level, source)
        if stated.any() and not source.all():
            level[:, source == 0] = stated[:, None]
            source[source == 0] = _STATED if stated[H] else 0
        return Noise(level, source)


@kernel
def _choose(
    found: NDArray[np.float64],
    recent: NDArray[np.float64],
    least_samples: int,
    level: Floats,
    source: NDArray[np.uint8],
) -> None:
    """Give rays that have no level yet their own, or else the median of the recent rays'.

    The median leaves out the sun and other bright rays. `recent` has the latest first.
    """
    for ray in range(len(found)):
        if found[ray, _SAMPLES]:
            for slot in range(len(recent) - 1, -1, -1):
                for column in range(_COLUMNS):
                    recent[slot, column] = recent[slot - 1, column] if slot else found[ray, column]
        if source[ray]:
            continue
        own = found[ray, _SAMPLES] >= _OWN_SAMPLES
        count = samples = 0
        while count < (1 if own else len(recent)) and recent[count, _SAMPLES]:
            enough = count >= _RECENT_RAYS[0] and samples >= 4 * _OWN_SAMPLES
            if enough or abs(found[ray, _TIME] - recent[count, _TIME]) > _RECENT_NS:
                break
            samples += int(recent[count, _SAMPLES])
            count += 1
        if samples >= least_samples:
            source[ray] = _OWN if count == 1 and found[ray, _SAMPLES] else _RECENT
            skew = 1 - count / (3 * samples) if count > 2 else 1.0  # a gamma's median over its mean
            for series in range(4):
                level[series, ray] = _median(recent[:count, series].copy()) / skew


@inlined
def _largest(values: NDArray[np.float64]) -> float:
    found = values[0]
    for value in values:
        found = max(found, value)
    return found


@part
def _median(values: NDArray[np.float64]) -> float:
    """By Hoare's selection, which reorders `values`; numba's own takes seconds to compile."""
    low, high, middle = 0, len(values) - 1, len(values) // 2
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high
    below = values[middle] if len(values) % 2 else _largest(values[:middle])
    return (below + values[middle]) / 2


@kernel
def _from_quiet_gates(
    planes: Floats, length: NDArray[np.int64], terms: NDArray[np.int64], count: int, single: bool
) -> NDArray[np.float64]:
    """An estimate for each ray, without its time; all 0 if there is none."""
    rays, _, gates = planes.shape
    found = np.zeros((rays, _COLUMNS))
    coherence, block = np.empty(gates, np.float32), min(_BLOCK, gates)
    blocks = gates // block
    means = np.zeros((5, blocks))  # the four powers, and the coherence
    tests = 1 if single else 3
    for ray in range(rays):
        samples, weights = length[ray], np.zeros(HV + 1)
        for term in terms[ray]:
            if term[PLANE] <= HV:
                weights[term[PLANE]] = pair_count(term, samples)
        # Each squared correlation is scaled to a mean of 1 in noise.
        for gate in range(0, gates, WIDTH):
            h, v = 1 / load(planes, (ray, POWER_H, gate)), 1 / load(planes, (ray, POWER_V, gate))
            total = full(0)
            for plane, scale in ((LAG_H, h), (LAG_V, v), (HV, sqrt(h) * sqrt(v))):
                real, imag = pair(planes, ray, plane, gate, scale)
                weight = weights[plane] * (1 if plane == HV else 1 + 1 / samples) / tests
                if plane == LAG_H or not single:
                    total = multiply_add(real * real + imag * imag, weight, total)
            store(coherence, gate, where(total < 1e6, total, 1e6))
        for row in range(count):
            _block_means(planes[ray, POWERS[row]], means[row])
        _block_means(coherence, means[4])
        faint = weights[LAG_H] * _FAINT_SNR**2
        _quiet_level(means, block * samples, block * tests, faint, found[ray])
        if count == 2:
            found[ray, VX], found[ray, HX] = found[ray, H], found[ray, V]
    return found


@part
def _block_means(values: Floats, means: NDArray[np.float64]) -> None:
    """The last block also takes the gates that are left over."""
    for block in range(len(means) - 1):
        total = np.float32(0)
        for gate in range(_BLOCK):
            total += values[np.uint64(block * _BLOCK + gate)]
        means[block] = total / _BLOCK
    rest, means[-1] = values[(len(means) - 1) * _BLOCK :], 0
    for value in rest:
        means[-1] += value / len(rest)


@kernel
def _quiet_level(
    means: NDArray[np.float64], samples: int, tests: int, faint: float, found: NDArray[np.float64]
) -> None:
    """Average the blocks that are incoherent and lie at the level which most of those share."""
    blocks = means.shape[1]
    quiet, powers, count = np.zeros(blocks, np.bool_), np.empty((2, blocks)), 0
    for block in range(blocks):
        # With its neighbours, so that the faint edges of an echo are seen.
        first, stop = max(block - 1, 0), min(block + 2, blocks)
        around = 0.0
        for near in range(first, stop):
            around += means[4, near]
        if around / (stop - first) < 1 + faint + 2.5 / math.sqrt(tests * (stop - first)):
            quiet[block] = True
            powers[H, count], powers[V, count] = means[H, block], means[V, block]
            count += 1
    if not count:
        return
    h, v = _median(powers[H, :count]), _median(powers[V, :count])
    band = 4 / math.sqrt(samples) + _FAINT_SNR
    sums, kept, level = np.zeros(5), 0, 0
    for block in range(blocks):
        if abs(means[H, block] - h) < band * h and abs(means[V, block] - v) < band * v:
            level += 1
            if quiet[block]:
                kept += 1
                for row in range(5):
                    sums[row] += means[row, block]
    # A few blocks of a faint echo look incoherent by chance; the rest, at the same power, do not.
    if kept and 3 * kept >= level and sums[4] / kept < 1 + faint + 3 / math.sqrt(tests * kept):
        for row in range(4):
            found[row] = sums[row] / kept
        found[_SAMPLES] = kept * samples


def _spectral_floor(series: Series, planes: Floats, ray: int) -> NDArray[np.float64]:
    """The white floor under the weakest gates' spectra: four levels, and the samples behind them.

    It serves when echo fills the ray and no calibration is to be used. All are 0 if the spectra
    show no floor.
    """
    found, power = np.zeros(_TIME), planes[ray, POWER_H]
    weakest = np.argsort(np.where(power > 0, power, np.inf), kind="stable")
    weakest = weakest[: min(_FLOOR_GATES, 1 + 2**16 // series.length[ray])]
    iq = series.iq(ray, weakest[power[weakest] > 0]).astype(complex)
    count, samples, gates = iq.shape
    size = min(samples, _FLOOR_SAMPLES)
    if size < 16 or not gates or not series.is_even:
        return found
    segments = iq[:, : samples // size * size].reshape(count, -1, size, gates)
    pieces = segments.swapaxes(2, 3).reshape(count, -1, size)
    pieces = pieces[:, (np.abs(pieces) ** 2 < LARGEST_POWER).all(axis=(0, 2))]
    window = np.blackman(size + 2)[1:-1]
    spectra = np.abs(np.fft.fft(pieces * window)) ** 2 / (window**2).sum()
    # Each line is judged by neighbours beyond the window's reach, so the choice does not bias it.
    around = spectra[..., (np.arange(size)[:, None] + (-5, -4, -3, 3, 4, 5)) % size].mean(axis=-1)
    found[_SAMPLES] = spectra[0].size
    for k in range(count if found[_SAMPLES] else 0):
        lines, judges = spectra[k].ravel(), around[k].ravel()
        chosen = np.argsort(judges, kind="stable")[: len(lines) // 6]
        for _ in range(2):
            chosen = np.union1d(chosen, np.flatnonzero(judges <= lines[chosen].mean()))
        found[k::count][: 4 // count] = lines[chosen].mean()
        # The tails of a wide spectrum are no floor, nor are the window's sidelobes.
        usable = (
            np.mean(judges <= found[k]) > _FLAT_SHARE and found[k] > _LEAST_FLOOR * lines.mean()
        )
        found[_SAMPLES] = min(found[_SAMPLES], len(chosen) // 2 * usable)
    return found
