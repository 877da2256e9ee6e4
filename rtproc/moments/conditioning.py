"""Per-sample work for imperfect receivers: a corrected float32 copy of the samples."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.rays import Dwells, Floats
from rtproc.moments.covariances import LARGEST_POWER
from rtproc.moments.lanes import WIDTH, inlined, kernel, load, multiply_add, store, swapped
from rtproc.moments.series import LAG_H, LONG_H, H, V, flatten, read_only


def own_pulses(dwells: Dwells) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The index of every pulse of the dwells, in order, and where each dwell starts among them."""
    counts = dwells.rays["pulses"].astype(np.int64)
    first = np.cumsum(counts) - counts
    return np.arange(counts.sum()) + np.repeat(dwells.first - first, counts), first


def corrected(
    dwells: Dwells, faults: NDArray[np.complex128] | None = None, turn_rad: Any = 0.0
) -> Dwells:
    """The dwells alone, with writable float32 samples.

    `faults[dwell, channel]` is the DC offset d and the image ratio κ, and `turn_rad` has a value
    for each of `own_pulses`. A sample x becomes ((x - d) - κ (x - d)*) exp(j turn), at the power
    it had with its image. Without faults or turn it is exactly the scaled sample.
    """
    index, first = own_pulses(dwells)
    pulses, channels = dwells.pulses[index], dwells.samples.shape[1]
    if faults is None:
        faults = np.zeros((len(first), channels, 2), complex)
    offset, image = np.moveaxis(np.repeat(faults, dwells.rays["pulses"], axis=0), 2, 0)
    gain = np.exp(1j * np.reshape(turn_rad, (-1, 1)))
    gain = gain * np.sqrt(1 + np.abs(image) ** 2) / (1 - np.abs(image) ** 2)
    # For I and Q: the offset, what each keeps of itself, and what it takes of the other.
    plus, minus = gain * (1 - image), gain * (1 + image)
    parts = (offset.real, offset.imag, plus.real, minus.real, -minus.imag, plus.imag)
    recipe = np.tile(np.stack(parts, axis=-1).reshape(-1, channels, 3, 2), WIDTH // 2)
    scale = pulses["scale"] if dwells.samples.dtype == np.int16 else np.ones(len(index))
    flat, *strides = flatten(dwells.samples)
    rows = index[:, None] * strides[0] + np.arange(channels) * strides[1]
    samples = np.empty((len(index), channels, 2 * dwells.gates), np.float32)
    _correct(flat, rows, scale.astype(np.float32), read_only(recipe.astype(np.float32)), samples)
    pulses["scale"] = 1
    pairs = samples.reshape(len(index), channels, dwells.gates, 2)
    return dataclasses.replace(dwells, first=first, pulses=pulses, samples=pairs)


@kernel
def _correct(
    flat: NDArray[Any], rows: NDArray[np.int64], scale: Floats, recipe: Floats, samples: Floats
) -> None:
    for pulse in range(len(samples)):
        for channel in range(samples.shape[1]):
            offset = load(recipe, (pulse, channel, 0, 0))
            own, other = load(recipe, (pulse, channel, 1, 0)), load(recipe, (pulse, channel, 2, 0))
            for item in range(0, samples.shape[2], WIDTH):
                x = load(flat, rows[pulse, channel] + item) * scale[pulse] - offset
                store(samples, (pulse, channel, item), multiply_add(x, own, swapped(x) * other))


@inlined
def sample(flat: NDArray[Any], at: int) -> complex:
    return complex(np.float64(flat[at]), np.float64(flat[at + 1]))


@inlined
def is_intact(x: complex) -> bool:
    return x.real * x.real + x.imag * x.imag < LARGEST_POWER


@kernel
def fill_gaps(
    flat: Floats,
    rows: NDArray[np.int64],
    pulse: NDArray[np.int32],
    length: NDArray[np.int64],
    intervals_s: NDArray[np.float64],
    lag_pulses: int,
    planes: Floats,
    missing: NDArray[np.int32],
) -> None:
    """Interpolate the H and V samples that are not numbers, for estimators that need them all.

    The line between a gap's neighbours turns with the echo's Doppler phase.
    """
    for d in range(len(length)):
        count, staggered = length[d], intervals_s[d, 0] != intervals_s[d, 1]
        long_parity = int(intervals_s[d, 1] > intervals_s[d, 0])
        for gate in range(planes.shape[2]):
            if not missing[d, gate]:
                continue
            for series in (H, V):
                at, times = rows[d, series], pulse[d, series]
                short = _phase(planes[d], LAG_H + 2 * series, gate) / lag_pulses
                long = _phase(planes[d], LONG_H + 2 * series, gate) if staggered else short
                before = -1
                for after in range(count + 1):
                    if after < count and not is_intact(sample(flat, at[after] + 2 * gate)):
                        continue
                    for n in range(before + 1, after):
                        value = 0j
                        for near, far in ((before, after), (after, before)):
                            if 0 <= near < count:
                                longs = (times[n] + 1 - long_parity) // 2
                                longs -= (times[near] + 1 - long_parity) // 2
                                turn = short * (times[n] - times[near] - longs) + long * longs
                                share = (far - n) / (far - near) if 0 <= far < count else 1.0
                                known = sample(flat, at[near] + 2 * gate)
                                value += share * known * complex(np.cos(turn), np.sin(turn))
                        flat[at[n] + 2 * gate], flat[at[n] + 2 * gate + 1] = value.real, value.imag
                    before = after


@inlined
def _phase(planes: Floats, plane: int, gate: int) -> float:
    phase = np.arctan2(planes[plane + 1, gate], planes[plane, gate])
    return 0.0 if np.isnan(phase) else phase
