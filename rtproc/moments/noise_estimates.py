"""Estimates of the noise from one ray.

Noise is white, and not correlated between H and V. Neither property depends on its power, so
choosing gates by them does not bias the level, and weak echo that fills the ray is not taken for
noise however flat it is. Hildebrand and Sekhon (1974) choose by power, within one spectrum.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.covariances import MAX_POWER
from rtproc.kernels.fusion import fused
from rtproc.kernels.series import Scheme, Series
from rtproc.model.rays import Floats
from rtproc.moments import tuning
from rtproc.moments.covariance import Covariances, Values, allow_nan
from rtproc.moments.gates import Mask

_FLOOR_GATES, _FLOOR_SAMPLES = 64, (12, 256)
_MIN_FLOOR = 1e-6  # of the mean: the window's sidelobes lie lower
_INCOHERENCE_CAP = 1e6  # also stands for gates with no data


class Levels(NamedTuple):
    power: NDArray[np.float64]  # [ray, series], or [series] of one ray
    samples: Any  # that each rests on; 0 if there is no estimate


def _r1_pairs(scheme: Scheme, samples: Values) -> Values:
    """The products in R1."""
    return samples / 2 if scheme.is_staggered or scheme.pulses_in_turn == 2 else samples - 1


@fused
def excess_coherence(cov: Covariances, scheme: Scheme, samples: Values) -> Floats:
    """The mean of the squared correlations in time and between H and V, scaled to 1 in noise."""
    weight = _r1_pairs(scheme, samples) * (1 + 1 / samples)
    total = weight * np.square(np.abs(cov.r1_h) / cov.r0_h)
    if scheme.has_two_series:
        total += weight * np.square(np.abs(cov.r1_v) / cov.r0_v)
        size, pairs = np.abs(cov.rhv), samples / max(scheme.pulses_in_turn, 1)
        total = (total + pairs * (size / cov.r0_h) * (size / cov.r0_v)) / 3
    return np.fmin(total, _INCOHERENCE_CAP)


@allow_nan
def from_quiet_gates(cov: Covariances, scheme: Scheme, samples: Floats) -> Levels:
    """The mean of the incoherent blocks of gates that lie at the level which most such share."""
    block = min(tuning.NOISE_BLOCK_GATES, cov.r0_h.shape[1])
    coherence = _block_means(excess_coherence(cov, scheme, samples), block)
    series = [each for each in (cov.r0_h, cov.r0_v, cov.r0_vx, cov.r0_hx) if each is not None]
    power = np.stack([_block_means(each, block) for each in series])
    tests = block * (3 if scheme.has_two_series else 1)
    usual = 1 + _r1_pairs(scheme, samples) * tuning.FAINT_SNR**2

    # With its neighbours, so that the faint edges of an echo are seen.
    count = _with_neighbours(np.ones_like(coherence[:1]))
    quiet = _with_neighbours(coherence) / count < usual + tuning.QUIET_SIGMAS / np.sqrt(
        tests * count
    )
    median = _median(power[:2], quiet)
    band = tuning.LEVEL_SIGMAS / np.sqrt(block * samples) + tuning.FAINT_SNR
    at_level = (abs(power[:2] - median) < band * median).all(axis=0)
    used = quiet & at_level
    blocks = used.sum(axis=1)
    # A few blocks of a faint echo look incoherent by chance; the rest, at the same power, do not.
    limit = usual[:, 0] + tuning.ALL_QUIET_SIGMAS / np.sqrt(tests * blocks)
    sound = (coherence * used).sum(axis=1) / blocks < limit
    sound &= blocks >= tuning.MIN_QUIET_SHARE * at_level.sum(axis=1)
    level = np.where(used, power, 0).sum(axis=2, dtype=float) / blocks
    level = np.tile(level, (4 // len(series), 1)).T
    return Levels(np.where(sound[:, None], level, 0), sound * blocks * block * samples[:, 0])


def _block_means(values: Floats, block: int) -> Floats:
    """The last block also takes the gates that are left over."""
    whole = (values.shape[1] // block - 1) * block
    means = np.empty((len(values), whole // block + 1), np.float32)
    means[:, :-1] = np.einsum("rbg->rb", values[:, :whole].reshape(len(values), -1, block)) / block
    means[:, -1] = values[:, whole:].mean(axis=1)
    return means


def _with_neighbours(values: Floats) -> Floats:
    sums = values.copy()
    sums[:, 1:] += values[:, :-1]
    sums[:, :-1] += values[:, 1:]
    return sums


def _median(values: Floats, chosen: Mask) -> Floats:
    """`[series, ray, 1]`, over the chosen blocks of each ray; infinite if there are none."""
    ordered, count = np.sort(np.where(chosen, values, np.inf)), chosen.sum(axis=1)
    rays = np.arange(len(count))
    return (ordered[:, rays, (count - 1) // 2, None] + ordered[:, rays, count // 2, None]) / 2


@allow_nan
def from_spectra(series: Series, cov: Covariances, ray: int, lag: int) -> Levels:
    """The white floor under the spectra of the weakest stretch of a ray that echo fills.

    Each spectral line is judged by the same line in the gates beside it, so that the choice does
    not bias it. Gates `lag` apart are independent.
    """
    none, size = Levels(np.zeros(4), 0), min(series.length[ray], _FLOOR_SAMPLES[1])
    power = cov.r0_h[ray, ::lag]
    count = min(_FLOOR_GATES, len(power))
    if size < _FLOOR_SAMPLES[0] or not series.scheme.is_even:
        return none
    cost = np.where(power > 0, np.log(power), np.log(MAX_POWER))
    first = np.convolve(cost, np.ones(count), "valid").argmin()
    iq = series.iq(ray, lag * np.arange(first, first + count))[:, :size].astype(complex)
    iq = iq[..., ((abs(iq) > 0) & (abs(iq) ** 2 < MAX_POWER)).all(axis=1).all(axis=0)]
    window = np.blackman(size + 2)[1:-1, None]
    lines = np.fft.fft(iq * window / np.linalg.norm(window), axis=1)
    spectra = lines.real**2 + lines.imag**2  # [series, line, gate]
    chosen = floor_lines(spectra[0] + spectra[1]) if iq.size else None
    if chosen is None:
        return none
    level, samples = (
        spectra[:, chosen].mean(axis=1),
        chosen.sum() * 2 // 5,
    )  # the window joins lines
    if series.scheme.is_dual_pol and not series.scheme.pulses_in_turn:
        # The tails of the echo are the part of the floor in which H and V are correlated.
        cross = lines[0].conj() * lines[1]
        phase = np.angle((cross * ~chosen).sum(axis=0))
        tails = (cross * np.exp(-1j * phase))[chosen].real.mean()
        tails *= tails > tuning.QUIET_SIGMAS * level.mean() / np.sqrt(samples)
        signal = np.maximum(spectra.mean(axis=(1, 2)) - level, tuning.FAINT_SNR * level)
        tails = tails * np.sqrt(signal / signal[::-1])
        level = np.where(tails < tuning.MAX_TAILS_SHARE * level, level - tails, 0)
    if not (level > _MIN_FLOOR * spectra.mean(axis=(1, 2))).all():
        return none
    return Levels(np.tile(level, 4 // len(level)), samples)


def floor_lines(spectra: NDArray[np.float64]) -> Mask | None:
    """Of `[line, gate]`; None if no flat floor spans a part of the spectrum."""
    # Noise is nowhere far above the floor, so a gate's narrow peak does not count against others.
    judges = capped = np.minimum(spectra, tuning.JUDGE_CAP * np.median(spectra))
    if spectra.shape[1] > 2 * tuning.FLOOR_JUDGES:
        shifts = [k for k in range(-tuning.FLOOR_JUDGES, tuning.FLOOR_JUDGES + 1) if k]
        judges = np.mean([np.roll(judges, k, axis=1) for k in shifts], axis=0)
        reach = len(spectra) // 16
        judges = np.mean([np.roll(judges, k, axis=0) for k in range(-reach, reach + 1)], axis=0)
    else:  # then by lines beyond the reach of the window
        judges = np.mean([np.roll(judges, k, axis=0) for k in (-5, -4, -3, 3, 4, 5)], axis=0)
    chosen = judges <= np.quantile(judges, tuning.FLAT_SHARE)
    for _ in range(3):
        is_flat = judges <= tuning.FLAT_MARGIN * capped[chosen].mean()
        chosen |= is_flat
    # A gate may have a narrow peak that its judges lack.
    peaks = spectra > tuning.PEAK_OVER_MEDIAN * np.median(spectra[chosen])
    chosen &= ~(peaks | np.roll(peaks, 1, axis=0) | np.roll(peaks, -1, axis=0))
    return chosen if is_flat.mean() > 2 * tuning.FLAT_SHARE and chosen.any() else None
