"""The tables of the fit, made by numpy on first use.

Time is in pulse intervals (the shorter one if staggered) and frequency in cycles per interval, so
tables serve any PRT and wavelength. A segment's samples lie symmetrically about its centre. It is
stored as its even part (x(t) + x(-t))/√2 and its odd part -j (x(t) - x(-t))/√2 for t > 0.
Every stationary covariance is then real, I and Q are two independent real series, and a Doppler
shift is a rotation of the even part into the odd. Along an axis named n or k, even and odd values
take turns.
"""

import functools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.simd import ROW_SIZE, WIDTH, aligned_zeros, padded
from rtproc.model.rays import Floats

SHORTEST_SEGMENT, LONGEST_SEGMENT = 4, ROW_SIZE // 16 * 16  # samples of one series
GROUP = 2 * WIDTH  # components that are formed together, also on a GPU, where WIDTH is 1
MAX_ORDER = 24  # clutter modes that can be removed
WIDTH_STEP = math.log(1.12)  # of the grid of weather widths

# The kinds of covariance that are measured on the filtered series.
POWER, SHORT_LAG, LONG_LAG, H_THEN_V, V_THEN_H = range(5)
KINDS = 5

CLUTTER_WIDTHS = (0.0, 0.15, 0.3, 0.42, 0.55, 0.7, 0.85, 1.0)  # of the widest
_MODE_WIDTH = 0.65  # of the widest
_PROBE_BINS = (2.5, 3.5, 4.5, 5.5)

Doubles = NDArray[np.float64]


class Sampling(NamedTuple):
    """When the samples of a segment were taken."""

    length: int  # even
    first: float  # the interval after samples 0, 2, ...
    second: float  # after samples 1, 3, ...

    @property
    def times(self) -> Doubles:
        """From the centre."""
        pairs, odd = np.divmod(np.arange(self.length), 2)
        times = pairs * (self.first + self.second) + odd * self.first
        return times - times[-1] / 2

    @property
    def span(self) -> float:
        return self.length * (self.first + self.second) / 2


class WeatherTables(NamedTuple):
    """The eigenvectors of a Gaussian spectrum at zero velocity, for a grid of widths."""

    half: int  # samples on each side of the centre
    short: float  # the two intervals
    long: float
    aliases: int  # Nyquist intervals of the short interval that the pair resolves
    offset: float  # grid index p has the width offset (exp(p WIDTH_STEP) - 1)
    times: Floats  # [sample], from the centre on
    is_short: Floats  # [sample]: 1 where the interval before it is the short one
    vectors: Floats  # [index, group, n * WIDTH]: each n has the vectors of its own parity
    far: Floats  # the same of one group: those furthest from zero, scaled to average white noise
    values: Floats  # [index, column, k]
    leading: Floats  # [group, index]: the group's largest eigenvalue


# The columns of `WeatherTables.values`: the eigenvalue, its derivative by the grid index, and the
# derivative by frequency of the covariance with the next component, which has the other parity.
VALUE, SLOPE, COUPLING = range(3)


class ClutterTables(NamedTuple):
    """The modes that clutter is made of, and what removing the first few does to a signal."""

    widest: float  # a wider spectrum is not clutter
    max_order: int
    probes: Floats  # [bin, n]: tapered spectral bins, the first at zero and the others beside it
    basis: Floats  # [mode, sample]: orthonormal, and of the mode's own parity alone
    profiles: Floats  # [mode, clutter width]: its variance in clutter of unit power
    shifts: NDArray[np.int64]  # [kind]: from the first sample of a product to the second
    weights: Floats  # [kind, sample]: of the product that starts there, in the mean
    lags: Floats  # [lag], rising from 0
    responses: Floats  # [kind, 2, lag, order]: weights of Re and Im ρ(lag) in the filtered mean


def correlation(lag: Any, width: Any) -> Doubles:
    """Of a Gaussian spectrum: Doviak and Zrnić (1993), equation 6.4."""
    return np.exp(-2 * (np.pi * width * lag) ** 2)


def _even_odd_covariance(times: Doubles, widths: Doubles) -> Doubles:
    """[width, parity, n, m]."""
    near, far = (
        correlation(times[:, None] + sign * times, widths[:, None, None]) for sign in (-1, 1)
    )
    return np.stack((near + far, near - far), axis=1)


def _pad(array: Any, *sizes: int) -> Floats:
    """As float32, with the last axes filled up to `sizes` by zeros."""
    array = np.asarray(array)
    result = np.zeros(array.shape[: array.ndim - len(sizes)] + sizes, np.float32)
    result[tuple(map(slice, array.shape))] = array
    return result


def _in_turns(array: Doubles) -> Doubles:
    """`[..., parity, k]` with even and odd values in turn."""
    return array.swapaxes(-1, -2).reshape(*array.shape[:-2], -1)


def _in_groups(vectors: Doubles) -> Floats:
    """From `[index, parity, sample, vector]`. It starts on a cache line."""
    count, _, half, size = vectors.shape
    grouped = (
        _pad(vectors, padded(size)).reshape(count, 2, half, -1, WIDTH).transpose(0, 3, 2, 1, 4)
    )
    result = aligned_zeros(*grouped.shape)
    result[:] = grouped
    return result.reshape(count, -1, 2 * half * WIDTH)


def _diagonal(left: Doubles, right: Doubles) -> Doubles:
    return (left * right).sum(axis=-2)


@functools.lru_cache(maxsize=64)  # at most 0.5 MB each
def weather_tables(sampling: Sampling) -> WeatherTables:
    half = sampling.length // 2
    times = sampling.times[half:]
    short, long = sorted(map(float, sampling[1:]))  # to the cache 2 is 2.0, but not to a kernel
    offset = 0.3 / sampling.span
    indices = np.arange(math.ceil(math.log1p(0.3 / short / offset) / WIDTH_STEP) + 1)
    # At no width at all the eigenvectors after the first would be arbitrary.
    widths = offset * np.expm1(np.maximum(indices, 0.3) * WIDTH_STEP)
    covariance = _even_odd_covariance(times, widths)
    values, vectors = (each[..., ::-1] for each in np.linalg.eigh(covariance))
    values = np.maximum(values, 0)

    nudge = 1e-4
    wider = _even_odd_covariance(times, widths + (widths + offset) * WIDTH_STEP * nudge)
    slopes = _diagonal(vectors, (wider - covariance) @ vectors) / nudge

    even, odd = vectors[:, 0] * (2 * np.pi * times[:, None]), vectors[:, 1]
    couplings = np.zeros_like(values)
    couplings[:, 0] = (values[:, 0] - values[:, 1]) * _diagonal(even, odd)
    couplings[:, 1, :-1] = (values[:, 0, 1:] - values[:, 1, :-1]) * _diagonal(
        even[..., 1:], odd[..., :-1]
    )
    far_count = min(max(half // 4, 1), WIDTH)
    far = (
        vectors[np.searchsorted(widths, 0.24 / (short + long)), ..., -far_count:]
        / (2 * far_count) ** 0.5
    )
    return WeatherTables(
        half,
        short,
        long,
        Fraction(long / short).limit_denominator(8).denominator,
        offset,
        _pad(times),
        _pad(np.diff(sampling.times)[half - 1 :] < short * 1.001),
        _in_groups(vectors),
        _in_groups(far[None]),
        _pad(_in_turns(np.stack((values, slopes, couplings), axis=1)), 2 * padded(half)),
        _pad(values[:, 0, ::WIDTH].T),
    )


def clutter_basis(sampling: Sampling, width: float, count: int) -> Doubles:
    """[mode, sample]: a constant, then the eigenvectors of what is left of clutter of that width.

    Even and odd modes take turns. As the width goes to zero they become the orthogonal polynomials
    of a regression filter. They are found among those, where eigenvalues many decades apart are
    still resolved.
    """
    times = sampling.times
    polynomials = np.empty((sampling.length, sampling.length))
    vector = np.ones(sampling.length)
    for k in range(sampling.length):
        for _ in range(2):
            vector -= polynomials[:k].T @ (polynomials[:k] @ vector)
        polynomials[k] = vector / np.linalg.norm(vector)
        vector = polynomials[k] * times
    modes = polynomials[:count].copy()
    if width > 0:
        # The covariance is F F', with F the sines and cosines at the nodes of a quadrature rule.
        nodes, weights = np.polynomial.hermite_e.hermegauss(96)
        phases = 2 * np.pi * width * times[:, None] * nodes
        for first, wave in ((2, np.cos(phases)), (1, np.sin(phases))):
            basis = polynomials[first::2]
            left, strengths, _ = np.linalg.svd(basis @ wave * np.sqrt(weights))
            # Modes below the rounding error would be arbitrary: polynomials take their place.
            resolved = left[:, : np.sum(strengths > 1e-11)]
            filled, _ = np.linalg.qr(np.hstack((resolved, np.eye(len(basis)))))
            modes[first::2] = (filled.T @ basis)[: len(modes[first::2])]
    return modes


def _pairs(sampling: Sampling, delay: float) -> list[NDArray[np.int64]]:
    """For each kind of covariance, the samples [pair, 2] that it multiplies."""
    apart = sampling.times - sampling.times[:, None]
    short, long = sorted(sampling[1:])
    apart_pulses = 1 if delay else 0
    wanted = (
        apart,
        apart - short,
        apart - long,
        apart + delay - apart_pulses,
        apart - delay - apart_pulses,
    )
    used = (True, True, long > short, True, delay != 0)
    return [np.argwhere((abs(each) < 1e-6) & use) for each, use in zip(wanted, used, strict=True)]


@functools.lru_cache(maxsize=128)  # at most 0.3 MB each
def clutter_tables(
    sampling: Sampling, delay: float, widest: float, polynomial: bool
) -> ClutterTables:
    """`delay` is the time from each H sample to the V sample of the same index."""
    length, times = sampling.length, sampling.times
    half, max_order = length // 2, min(MAX_ORDER, length - max(2, length // 4))
    modes = clutter_basis(sampling, 0 if polynomial else _MODE_WIDTH * widest, max_order)
    apart = times - times[:, None]
    profiles = [
        _diagonal(modes.T, correlation(apart, share * widest) @ modes.T) for share in CLUTTER_WIDTHS
    ]

    taper = np.cos(np.pi * times[half:, None] / sampling.span)
    bins = np.minimum(np.array(_PROBE_BINS) * max(1, widest * sampling.span / 0.7), half - 0.5)
    phases = 2 * np.pi * times[half:, None] * np.r_[0.01, bins] / sampling.span
    probes = taper * np.stack((np.cos(phases), np.sin(phases)))
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)

    pairs = _pairs(sampling, delay)
    spans = np.round(np.stack([apart + shift for shift in (0, 0, 0, delay, -delay)]), 6)
    lags, which = np.unique(abs(spans), return_inverse=True)
    which = which.reshape(KINDS, -1)
    responses = np.zeros((max_order + 1, KINDS, 2, len(lags)))
    shifts, shares = np.zeros(KINDS, np.int64), np.zeros((KINDS, length))
    for kind, each in enumerate(pairs):
        weights = np.zeros((length, length))
        weights[each[:, 0], each[:, 1]] = 1 / max(len(each), 1)
        shifts[kind], shares[kind] = np.diff(each[:1]).sum(), weights.sum(axis=1)
        signs = np.sign(spans[kind]).ravel()
        for order in range(max_order + 1):
            flat = weights.ravel()
            responses[order, kind, 0] = np.bincount(which[kind], flat, len(lags))
            responses[order, kind, 1] = np.bincount(which[kind], flat * signs, len(lags))
            for mode in modes[order : order + 1]:
                weights -= np.outer(mode, mode @ weights)
                weights -= np.outer(weights @ mode, mode)
    return ClutterTables(
        float(widest),
        max_order,
        _pad(_in_turns(probes.transpose(2, 0, 1))),
        _pad(math.sqrt(2) * modes[:, half:], MAX_ORDER, half),
        _pad(np.maximum(np.transpose(profiles), 1e-15)),
        shifts,
        _pad(shares),
        _pad(lags),
        _pad(responses.transpose(1, 2, 3, 0)),
    )
