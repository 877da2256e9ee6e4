"""Kernels that make fading echoes and noise.

An echo is white noise on a lattice, smoothed by a Gaussian kernel one lattice step wide and read
off at each pulse's time. Its correlation is exp(-d²/4) at a distance of d steps, so the spectrum
is Gaussian at any PRT, and the series has no seams and no period. The spectrum width sets how fast
a gate moves along its lattice. A lattice value is a hash of its index, so none is stored.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

SILENT_NEPERS = -7.0  # an amplitude 60 dB under the noise is left out
_TAPS = 10  # the kernel is cut off 108 dB down
_MAX_STEP = 6.0  # pulses this far apart are independent
_MAX_OVERSHOOT_NEPERS = 0.25
_FRACTIONS, _ANGLES = 256, 4096
_DISTANCES = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_FRACTIONS + 1)[:, None] / _FRACTIONS
_KERNEL = (np.pi**-0.25 * np.exp(-0.5 * _DISTANCES**2)).astype(np.float32)
_PHASORS = np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES).astype(np.complex64)

_kernel = njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})


@_kernel
def _hash(key: np.uint64, index: int) -> np.uint64:
    """Value `index` of the SplitMix64 sequence that starts at `key`."""
    z = key + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@_kernel
def _normal(key: np.uint64, index: int) -> np.complex64:
    """A circular Gaussian value of power 1: exponential in power, uniform in phase."""
    bits = _hash(key, index)
    uniform = np.float32(np.int64(bits >> np.uint64(24)) + 1) * np.float32(2.0**-40)
    radius = np.sqrt(-np.log(uniform))
    phasor = _PHASORS[bits & np.uint64(_ANGLES - 1)]
    return np.complex64(complex(radius * phasor.real, radius * phasor.imag))


@_kernel
def _phasor(turns: float) -> np.complex64:
    index = math.floor(turns * _ANGLES + 0.5)
    rest = (turns * _ANGLES - index) * (2 * math.pi / _ANGLES)
    return _PHASORS[index & (_ANGLES - 1)] * np.complex64(complex(1.0, rest))


@_kernel
def _fade(key: np.uint64, place: NDArray[Any], lattice: NDArray[Any], series: NDArray[Any]) -> None:
    """Fill `series` with the smoothed lattice of `key`, at each rising `place`."""
    start = int(place[0])
    for k in range(int(place[-1]) - start + _TAPS):
        lattice[k] = _normal(key, start + k)
    for pulse in range(len(place)):
        ticks = (place[pulse] - start) * _FRACTIONS
        whole = np.uint64(ticks)
        first, row = whole // np.uint64(_FRACTIONS), whole % np.uint64(_FRACTIONS)
        between = np.float32(ticks - whole)
        real = imag = np.float32(0)
        for tap in range(_TAPS):
            weight = _KERNEL[row, tap]
            weight += between * (_KERNEL[row + np.uint64(1), tap] - weight)
            value = lattice[first + np.uint64(tap)]
            real += weight * value.real
            imag += weight * value.imag
        series[pulse] = complex(real, imag)


@_kernel
def add_echo(
    samples: NDArray[np.complex64],  # [pulse, channel, gate]
    key: np.uint64,
    clock: NDArray[np.float64],  # [gate, (place on the lattice, Doppler phase in turns)]; advanced
    prt_s: NDArray[np.float64],  # [pulse]
    rows: NDArray[np.uint32],  # [pulse, 4]: the rows of `course` and `mixing` to blend
    weights: NDArray[np.float32],  # [pulse, 4]
    course: NDArray[np.float32],  # [row, gate, (log amplitude, Doppler Hz, lattice steps a second)]
    mixing: NDArray[np.complex64],  # [row, gate, signal, source]
    signal: NDArray[np.uint32],  # [pulse, channel]: which signal is received
    gain: NDArray[np.complex64],  # [pulse, channel]
    steady: bool,
) -> None:
    pulses, channels, gates = samples.shape
    sources = mixing.shape[3]
    place = np.empty(pulses)
    carrier = np.empty(pulses, np.complex64)
    series = np.empty((sources, pulses), np.complex64)
    lattice = np.empty(int(pulses * _MAX_STEP) + _TAPS + 1, np.complex64)
    for gate in range(gates):
        loudest = np.float32(SILENT_NEPERS)
        for row in range(rows[0, 0], rows[-1, 3] + 1):
            loudest = max(loudest, course[row, gate, 0])
        if loudest <= SILENT_NEPERS:
            continue

        along, turns = clock[gate, 0], clock[gate, 1]
        for pulse in range(pulses):
            nepers = doppler_hz = steps_s = np.float32(0)
            for k in range(4):
                row, weight = rows[pulse, k], weights[pulse, k]
                nepers += weight * course[row, gate, 0]
                doppler_hz += weight * course[row, gate, 1]
                steps_s += weight * course[row, gate, 2]
            ceiling = max(course[rows[pulse, 1], gate, 0], course[rows[pulse, 2], gate, 0])
            amplitude = np.exp(min(nepers, ceiling + np.float32(_MAX_OVERSHOOT_NEPERS)))
            along += min(max(steps_s * prt_s[pulse], 0.0), _MAX_STEP)
            turns += doppler_hz * prt_s[pulse]
            place[pulse] = along
            carrier[pulse] = amplitude * _phasor(turns)
        clock[gate, 0], clock[gate, 1] = along, turns - math.floor(turns)

        for source in range(sources):
            source_key = _hash(key, 4 * gate + source)
            if steady:
                series[source, :] = _PHASORS[source_key & np.uint64(_ANGLES - 1)]
            else:
                _fade(source_key, place, lattice, series[source])

        for pulse in range(pulses):
            for channel in range(channels):
                total = np.complex64(0)
                for source in range(sources):
                    real = imag = np.float32(0)
                    for k in range(4):
                        share = mixing[rows[pulse, k], gate, signal[pulse, channel], source]
                        real += weights[pulse, k] * share.real
                        imag += weights[pulse, k] * share.imag
                    total += np.complex64(complex(real, imag)) * series[source, pulse]
                samples[pulse, channel, gate] += total * carrier[pulse] * gain[pulse, channel]


@_kernel
def fill_noise(
    samples: NDArray[np.complex64], key: np.uint64, first: int, amplitude: NDArray[np.float32]
) -> None:
    """White noise of `amplitude[pulse, channel]`, for the pulses from number `first` on."""
    pulses, channels, gates = samples.shape
    for pulse in range(pulses):
        for channel in range(channels):
            pulse_key, scale = _hash(key, 2 * (first + pulse) + channel), amplitude[pulse, channel]
            for gate in range(gates):
                value = _normal(pulse_key, gate)
                samples[pulse, channel, gate] = complex(scale * value.real, scale * value.imag)
