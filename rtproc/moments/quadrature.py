"""Finds a receiver's DC offset and I/Q imbalance.

Echo and noise have a mean of zero and are circular: the mean of x² is zero too. Clutter breaks
both rules, but with another phase at each gate, so a fault is what the gates have in common.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.rays import Dwells
from rtproc.model.settings.moments import ReceiverSettings
from rtproc.model.stages import Context
from rtproc.moments.covariances import LARGEST_POWER
from rtproc.moments.lanes import WIDTH, full, kernel, load, multiply_add, store, swapped, where
from rtproc.moments.series import flatten

_FIRST_RAYS, _EVERY = 4, 64  # the rays that are surveyed: the faults drift slowly
_MOST_PULSES, _MOST_GATES, _LEAST_GATES = 64, 1024, 16
_MEMORY = 8  # surveys
_MOST_SHARED_GATES = 16  # gates inside one pulse length move together too
_SIGMAS = 5.0
_OFFSET_POWERS = (0.003, 300.0)  # over the power about it; a cleaner constant is a test signal
_IMAGE_RATIOS = (0.003, 0.25)  # amplitudes: from -50 dB, to where Q can hardly be told from I


class Quadrature:
    """Follows one volume."""

    def __init__(self, settings: ReceiverSettings) -> None:
        self._settings = settings
        self._receiver: object = None
        self._rays = self._surveys = 0
        self._means = np.empty(0)
        self._faults = np.empty(0, complex)

    def __call__(self, dwells: Dwells, context: Context) -> NDArray[np.complex128] | None:
        """`[dwell, channel, 2]`: the offset and the image ratio, or None if all are zero."""
        if not (self._settings.dc_offset or self._settings.iq_imbalance):
            return None
        stream, count = dwells.info.stream, len(dwells.first)
        gates, channels = min(dwells.gates, _MOST_GATES), stream.mode.channels
        faults = np.zeros((count, channels, 2), complex)
        with context.turn("quadrature"):
            receiver = (stream.mode, stream.pulse_width_s, stream.calibration, gates)
            if receiver != self._receiver:
                self._receiver, self._rays, self._surveys = receiver, 0, 0
                self._means, self._faults = np.zeros((channels, 5, gates)), faults[0].copy()
            faults[:] = self._faults
            for dwell in range(count if gates >= _LEAST_GATES else 0):
                ray = self._rays + dwell
                if ray < _FIRST_RAYS or ray % _EVERY == 0:
                    self._survey(dwells, dwell)
                    faults[dwell:] = self._faults
            self._rays += count
        if not faults.any():
            return None
        if faults[..., 0].any():
            context.note("The receiver has a DC offset, which was removed.")
        if faults[..., 1].any():
            context.note("The receiver's I and Q are out of balance, which was corrected.")
        return faults

    def _survey(self, dwells: Dwells, dwell: int) -> None:
        count = int(dwells.rays["pulses"][dwell])
        # An odd step meets both polarizations.
        pulses = dwells.first[dwell] + np.arange(0, count, count // (_MOST_PULSES + 1) | 1)
        pulses = pulses[:_MOST_PULSES]
        scaled = dwells.samples.dtype == np.int16
        scale = dwells.pulses["scale"][pulses] if scaled else np.ones(len(pulses), np.float32)
        flat, pulse_stride, channel_stride = flatten(dwells.samples)
        skipped = 2 * (dwells.gates - self._means.shape[2])  # far gates hold the least clutter
        self._surveys = min(self._surveys + 1, _MEMORY)
        for channel, means in enumerate(self._means):
            rows = pulses * pulse_stride + (channel * channel_stride + skipped)
            _add_survey(flat, rows, scale, 1 / self._surveys, means)
            offset, image = _common_faults(means)
            self._faults[channel] = (
                offset * self._settings.dc_offset,
                image * self._settings.iq_imbalance,
            )


@kernel
def _add_survey(
    flat: NDArray[Any],
    rows: NDArray[np.int64],
    scale: NDArray[np.float32],
    share: float,
    means: NDArray[np.float64],
) -> None:
    """Blend x, x² and 1 into `means`, each over the gate's power, so that all gates count alike."""
    gates = means.shape[1]
    sums = np.zeros((3, 2 * gates), np.float32)
    lanes, across = np.empty(WIDTH, np.float32), np.empty(len(rows), np.complex128)
    for pulse in range(len(rows)):
        total, row = full(0), flat[rows[pulse] : rows[pulse] + 2 * gates]
        for item in range(0, 2 * gates, WIDTH):
            x = load(row, item) * scale[pulse]
            total += where(x * x < LARGEST_POWER, x, 0)
            store(sums, (0, item), x + load(sums, (0, item)))
            store(sums, (1, item), multiply_add(x, x, load(sums, (1, item))))
            store(sums, (2, item), multiply_add(x, swapped(x), load(sums, (2, item))))
        store(lanes, 0, total)
        across[pulse] = complex(lanes[0::2].sum(), lanes[1::2].sum())
    # Gates that move together, as under a signal generator, are not independent witnesses.
    swing = all_power = 0.0
    centre = across.sum() / len(rows)
    for pulse in range(len(rows)):
        swing += abs(across[pulse] - centre) ** 2
    for item in range(2 * gates):
        all_power += sums[1, item] if sums[1, item] < np.inf else 0
    if swing > min(gates / 4, _MOST_SHARED_GATES) * all_power:
        return
    for gate in range(gates):
        i, q = 2 * gate, 2 * gate + 1
        power = np.float64(sums[1, i]) + sums[1, q]
        if 0 < power < np.inf:
            found = (
                sums[0, i] / power,
                sums[0, q] / power,
                (sums[1, i] - sums[1, q]) / power,
                2 * sums[2, i] / power,
                len(rows) / power,
            )
            for row in range(5):
                means[row, gate] += share * (found[row] - means[row, gate])


@kernel
def _common_faults(means: NDArray[np.float64]) -> tuple[complex, complex]:
    """The offset and the image ratio, each 0 unless it stands out of the gates' scatter."""
    gates = means.shape[1]
    linear, weight, seen = 0j, 0.0, 0
    for gate in range(gates):
        linear += complex(means[0, gate], means[1, gate])
        weight += means[4, gate]
        seen += means[4, gate] > 0
    if seen < _LEAST_GATES:
        return 0j, 0j
    offset = linear / weight
    offset_power = offset.real**2 + offset.imag**2
    rest = seen - weight * offset_power  # the gates' weighted power about the offset
    square, offset_scatter, square_scatter = 0j, 0.0, 0.0
    for gate in range(gates):
        x, each = complex(means[0, gate], means[1, gate]), means[4, gate]
        about = x - offset * each
        own = complex(means[2, gate], means[3, gate]) - offset * (x + about)
        square += own
        offset_scatter += about.real**2 + about.imag**2
        square_scatter += own.real**2 + own.imag**2
    if not weight * offset_power < _OFFSET_POWERS[1] * rest:
        return 0j, 0j
    if (
        abs(linear) ** 2 < _SIGMAS**2 * offset_scatter / 2
        or weight * offset_power < _OFFSET_POWERS[0] * rest
    ):
        offset = 0j
    # With x + κ x* received, the mean of x² is 2κ / (1 + |κ|²) of the power.
    ratio = square / rest
    image = ratio / (1 + np.sqrt(max(1 - abs(ratio) ** 2, 0.0)))
    square_scatter -= abs(square) ** 2 / seen
    plain = abs(square) ** 2 > _SIGMAS**2 * square_scatter / 2
    return offset, image if plain and _IMAGE_RATIOS[0] < abs(image) < _IMAGE_RATIOS[1] else 0j
