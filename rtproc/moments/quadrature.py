"""Finds a receiver's DC offset and I/Q imbalance.

Echo and noise have a mean of zero and are circular: the mean of x² is zero too. Clutter breaks
both rules, but with another phase at each gate, so a fault is what the gates have in common.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.rays import Dwells, Floats
from rtproc.model.settings.moments import ReceiverSettings
from rtproc.model.stages import Context
from rtproc.moments.covariances import LARGEST_POWER
from rtproc.moments.lanes import (
    WIDTH,
    full,
    kernel,
    load_whole,
    multiply_add,
    part,
    store_whole,
    swapped,
    where,
)
from rtproc.moments.series import flatten, read_only

_FIRST_RAYS, _EVERY = 4, 64  # the rays that are surveyed: the faults drift slowly
_MOST_PULSES, _MOST_GATES, _LEAST_GATES = 64, 1024, 16
_MEMORY = 8  # surveys
_PASS = 8  # pulses summed in registers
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
        self._means = np.empty((0, 0, 0))
        self._faults: NDArray[np.complex128] | None = None

    def __call__(self, dwells: Dwells, context: Context) -> NDArray[np.complex128] | None:
        """`[dwell, channel, 2]`: the offset and the image ratio, or None if all are zero."""
        if not (self._settings.dc_offset or self._settings.iq_imbalance):
            return None
        stream, count = dwells.info.stream, len(dwells.first)
        gates, channels = min(dwells.gates // 4 * 4, _MOST_GATES), stream.mode.channels
        with context.turn("quadrature"):
            receiver = (stream.mode, stream.pulse_width_s, stream.calibration, gates)
            if receiver != self._receiver:
                self._receiver, self._rays, self._surveys = receiver, 0, 0
                self._means, self._faults = np.zeros((channels, 5, gates)), None
            changes = [(0, self._faults)]
            early = range(min(count, _FIRST_RAYS - self._rays))
            for dwell in sorted({*early, *range(-self._rays % _EVERY, count, _EVERY)}):
                if gates >= _LEAST_GATES:
                    self._faults = self._survey(dwells, dwell)
                    changes.append((dwell, self._faults))
            self._rays += count
        if all(found is None for _, found in changes):
            return None
        faults = np.zeros((count, channels, 2), complex)
        for dwell, found in changes:
            faults[dwell:] = 0 if found is None else found
        if not faults.any():
            return None
        if faults[..., 0].any():
            context.note("The receiver has a DC offset, which was removed.")
        if faults[..., 1].any():
            context.note("The receiver's I and Q are out of balance, which was corrected.")
        return faults

    def _survey(self, dwells: Dwells, dwell: int) -> NDArray[np.complex128] | None:
        self._surveys = min(self._surveys + 1, _MEMORY)
        flat, pulse_stride, channel_stride = flatten(dwells.samples)
        faults = np.empty((len(self._means), 2), complex)
        skipped = 2 * (dwells.gates - self._means.shape[2])  # far gates hold the least clutter
        is_faulty = _survey(
            flat[skipped:], pulse_stride, channel_stride, read_only(dwells.pulses),
            dwells.first[dwell], dwells.rays["pulses"][dwell], 1 / self._surveys,
            self._settings.dc_offset, self._settings.iq_imbalance, self._means, faults,
        )  # fmt: skip
        return faults if is_faulty else None


@kernel
def _survey(
    flat: NDArray[Any],
    pulse_stride: int,
    channel_stride: int,
    pulses: NDArray[np.void],
    first: int,
    count: int,
    share: float,
    wants_offset: bool,
    wants_image: bool,
    means: NDArray[np.float64],
    faults: NDArray[np.complex128],
) -> bool:
    step = count // (_MOST_PULSES + 1) | 1  # an odd step meets both polarizations
    used = min(-(-count // step), _MOST_PULSES)
    rows, scale = np.empty(used, np.int64), np.ones(used, np.float32)
    sums, across = (
        np.empty((3, 2 * means.shape[2]), np.float32),
        np.empty((used, WIDTH), np.float32),
    )
    is_faulty = False
    for channel in range(len(means)):
        for k in range(used):
            rows[k] = (first + k * step) * pulse_stride + channel * channel_stride
            if flat.itemsize == 2:
                scale[k] = pulses[first + k * step]["scale"]
        _sum_survey(flat, rows, scale, sums, across)
        _add_survey(sums, across, share, means[channel])
        offset, image = _common_faults(means[channel])
        faults[channel, 0], faults[channel, 1] = offset * wants_offset, image * wants_image
        is_faulty |= faults[channel, 0] != 0 or faults[channel, 1] != 0
    return is_faulty


@part
def _sum_survey(
    flat: NDArray[Any], rows: NDArray[np.int64], scale: Floats, sums: Floats, across: Floats
) -> None:
    """The sums of x, x x and x swapped(x) over the pulses, and of x across the gates."""
    for first in range(0, len(rows), _PASS):
        for item in range(0, sums.shape[1], WIDTH):
            linear = square = mixed = full(0)
            for pulse in range(first, min(first + _PASS, len(rows))):
                at = np.uint64(pulse)
                x = load_whole(flat, rows[at] + item) * scale[at]
                linear, square = linear + x, multiply_add(x, x, square)
                mixed = multiply_add(x, swapped(x), mixed)
                x = where(x * x < LARGEST_POWER, x, 0)
                store_whole(across, (at, 0), x + load_whole(across, (at, 0)) if item else x)
            for row, value in ((0, linear), (1, square), (2, mixed)):
                at_row = (row, item)
                store_whole(sums, at_row, value + load_whole(sums, at_row) if first else value)


@part
def _add_survey(sums: Floats, across: Floats, share: float, means: NDArray[np.float64]) -> None:
    """Blend x, x² and 1 into `means`, each over the gate's power, so that all gates count alike."""
    gates = means.shape[1]
    # Gates that move together, as under a signal generator, are not independent witnesses.
    swing = all_power = 0.0
    centre = 0j
    for pulse in range(len(across)):
        total = 0j
        for lane in range(0, WIDTH, 2):
            total += complex(across[pulse, lane], across[pulse, lane + 1])
        centre, swing = centre + total, swing + total.real**2 + total.imag**2
    swing -= abs(centre) ** 2 / len(across)
    for item in range(2 * gates):
        all_power += sums[1, item] if sums[1, item] < np.inf else 0
    if swing > min(gates / 4, _MOST_SHARED_GATES) * all_power:
        return
    for gate in range(gates):
        i, q = 2 * gate, 2 * gate + 1
        power = np.float64(sums[1, i]) + sums[1, q]
        if 0 < power < np.inf:
            each = 1 / power
            found = (
                sums[0, i] * each,
                sums[0, q] * each,
                (sums[1, i] - sums[1, q]) * each,
                2 * sums[2, i] * each,
                len(across) * each,
            )
            for row in range(5):
                means[row, gate] += share * (found[row] - means[row, gate])


@part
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
