"""From the samples as received to covariances that are free of the receiver's faults.

Sound samples are read once and never copied. A fault costs a corrected copy of the batch.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import FLAGS_DTYPE, Flag
from rtproc.model.pulses import Damage
from rtproc.model.rays import Dwells, Floats
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import PhaseCoding
from rtproc.moments import interference
from rtproc.moments.conditioning import corrected, fill_gaps, own_pulses
from rtproc.moments.covariances import LARGEST_POWER
from rtproc.moments.device import Kernels
from rtproc.moments.lanes import kernel
from rtproc.moments.quadrature import Quadrature
from rtproc.moments.series import PEAK, H, Series, V, find_series
from rtproc.moments.trips import flag_second_trip

_NEAR_SATURATION = 0.98  # of the power: a clipped sample may have been rounded down
_WARY_RAYS = 100  # after a burst, so many rays are also searched under the echo
_SATURATED = np.uint32(Flag.SATURATED)


@dataclass(frozen=True, eq=False)
class Received:
    dwells: Dwells
    series: Series
    planes: Floats
    flags: NDArray[np.uint32]  # [dwell, gate]
    missing: NDArray[np.int32] | None  # [dwell, gate]: samples left out of the planes
    coded: NDArray[np.bool_]  # [dwell]: the transmit phase is unknown

    def without_gaps(self) -> tuple[Dwells, Series]:
        """The samples, with those that were left out interpolated."""
        if self.missing is None:
            return self.dwells, self.series
        dwells = corrected(self.dwells)
        series = find_series(dwells)
        fill_gaps(
            dwells.samples.reshape(-1), series.rows, series.pulse, series.length,
            series.intervals_s, series.lag_pulses, self.planes, self.missing,
        )  # fmt: skip
        return dwells, series


class Receiver:
    """Follows one volume."""

    def __init__(self, settings: Settings, kernels: Kernels) -> None:
        self._settings, self._kernels = settings, kernels
        self._quadrature = Quadrature(settings.receiver)
        self._wary_rays = 0

    def __call__(self, raw: Dwells, context: Context) -> Received:
        flags = np.zeros((len(raw.first), raw.gates), FLAGS_DTYPE)
        flags[raw.short] = Flag.SHORT_DWELL
        faults = self._quadrature(raw, context)
        sent_rad, turn_rad, coded = self._transmit_phases(raw)
        if coded.any():
            flags[coded] |= np.uint32(Flag.PHASE_CODED)
            context.note(
                "The transmit phase is coded or random, and the stream does not give it: no "
                "velocity, width or SQI, and neither clutter nor second trips are removed."
            )
        dwells, series = raw, (raw_series := find_series(raw))
        if faults is not None or turn_rad is not None:
            dwells = corrected(raw, faults, 0.0 if turn_rad is None else turn_rad)
            series = find_series(dwells)
        found = self._kernels.covariances(series, context)
        if found.missing is not None:
            flags[found.missing > 0] |= np.uint32(Flag.BAD_SAMPLES)
            _report_bad_samples(dwells, found.missing, context)
        _flag_saturation(raw, raw_series, found.planes, flags)

        received = Received(dwells, series, found.planes, flags, found.missing, coded)
        if self._settings.receiver.interference:
            received = self._without_interference(received, raw, context)
        if sent_rad is not None:
            for d, phases_rad in enumerate(np.split(sent_rad, np.cumsum(raw.rays["pulses"])[:-1])):
                flag_second_trip(received.series, received.planes, d, phases_rad, flags)
        return received

    def _without_interference(self, received: Received, raw: Dwells, context: Context) -> Received:
        suspects = interference.suspects(received.planes, received.series.length)
        if context.hurry:
            if suspects.any():
                context.note("Under overload, pulsed interference was not removed from some rays.")
            return received
        received, hit = self._strike_out(received, raw, suspects, False, context)
        mode = received.series.mode
        if mode.sends_both and mode.channels == 2:
            with context.turn("interference"):
                wary = np.zeros(len(hit), bool)
                for d in range(len(hit) if self._wary_rays or hit.any() else 0):
                    self._wary_rays = _WARY_RAYS if hit[d] else max(self._wary_rays - 1, 0)
                    wary[d] = self._wary_rays > 0
            received, hit_under_echo = self._strike_out(received, raw, wary, True, context)
            hit |= hit_under_echo
        if hit.any():
            context.count("interference_rays", int(hit.sum()))
        return received

    def _strike_out(
        self,
        received: Received,
        raw: Dwells,
        chosen: NDArray[np.bool_],
        under_echo: bool,
        context: Context,
    ) -> tuple[Received, NDArray[np.bool_]]:
        """Search the chosen dwells for bursts. Also returns the dwells that were hit."""
        if not chosen.any():
            return received, chosen
        dwells = corrected(raw) if received.dwells is raw else received.dwells
        series, hit = find_series(dwells), np.zeros(received.flags.shape, bool)
        flat, planes = dwells.samples.reshape(-1), received.planes
        for d in np.flatnonzero(chosen):
            interference.strike_out(
                flat, series.rows[d], series.length[d], planes[d], under_echo, hit[d]
            )
        if hit.any():
            received.flags[hit] |= np.uint32(Flag.INTERFERENCE)
            found = self._kernels.covariances(series, context)
            received = replace(
                received, dwells=dwells, series=series, planes=found.planes, missing=found.missing
            )
        return received, hit.any(axis=1)

    def _transmit_phases(
        self, dwells: Dwells
    ) -> tuple[NDArray[Any] | None, NDArray[Any] | None, NDArray[np.bool_]]:
        """For each pulse the phase sent, if it varies, and the turn that coheres it, if one is
        needed; and the dwells that cannot be cohered."""
        coding, headers = dwells.info.stream.phase_coding, dwells.pulses
        span = slice(dwells.first[0], dwells.first[-1] + dwells.rays["pulses"][-1])
        if coding is PhaseCoding.CONSTANT and headers["cohered"][span].all():
            return None, None, np.zeros(len(dwells.first), bool)
        index, first = own_pulses(dwells)
        counts = dwells.rays["pulses"]
        sent_rad = np.radians(headers["tx_phase_deg"][index].astype(float))
        sent_rad[np.isinf(sent_rad)] = np.nan
        if coding is PhaseCoding.CODED and self._settings.radar.swap_iq:
            sent_rad = -sent_rad  # a burst is measured through the same receiver; a code is not
        uncohered = headers["cohered"][index] == 0
        coded = 2 * np.add.reduceat(uncohered & np.isnan(sent_rad), first, dtype=int) > counts
        if coding is not PhaseCoding.CONSTANT:  # phases that never change are placeholders
            steady = np.fmin.reduceat(sent_rad, first) == np.fmax.reduceat(sent_rad, first)
            coded |= steady & np.logical_or.reduceat(uncohered, first)
        undecoded = np.repeat(coded, counts)
        sent_rad[undecoded] = np.nan
        turned = uncohered & ~undecoded
        turn_rad = np.where(turned, -sent_rad, 0) if turned.any() else None
        return None if coding is PhaseCoding.CONSTANT else sent_rad, turn_rad, coded


def _report_bad_samples(dwells: Dwells, missing: NDArray[np.int32], context: Context) -> None:
    for d in np.flatnonzero(missing.any(axis=1)):
        first, gates = dwells.first[d], np.flatnonzero(missing[d])
        samples = dwells.samples[first : first + dwells.rays["pulses"][d], :, gates]
        bad = ~(np.abs(samples) < (LARGEST_POWER / 2) ** 0.5).all(axis=3)
        pulse, _, gate = np.unravel_index(bad.argmax(), bad.shape)
        header = dwells.pulses[first + pulse]
        time = np.datetime64(int(header["time_ns"]) // 10**6, "ms")
        context.damage(
            Damage(
                "bad_samples",
                f"pulse {header['sequence']} at {time}Z, gate {gates[gate]}",
                f"{max(bad.sum(), 1)} samples of this dwell are not numbers (NaN or infinite), or "
                "have no transmit phase, and were left out",
            )
        )


def _flag_saturation(
    dwells: Dwells, series: Series, planes: Floats, flags: NDArray[np.uint32]
) -> None:
    saturation_dbm = dwells.info.stream.calibration.saturation_dbm
    if saturation_dbm is not None or series.samples.dtype == np.int16:
        limit = np.inf if saturation_dbm is None else _NEAR_SATURATION * 10 ** (saturation_dbm / 10)
        _saturated(series.samples, series.rows, series.scale, series.length, limit, planes, flags)


@kernel
def _saturated(
    flat: NDArray[Any],
    rows: NDArray[np.int64],
    scale: Floats,
    length: NDArray[np.int64],
    limit: float,
    planes: Floats,
    flags: NDArray[np.uint32],
) -> None:
    """Flag gates that reach the limit, or the end of an int16 range whose scale is fixed."""
    for d in range(len(length)):
        fixed = flat.itemsize == 2
        for n in range(length[d]):
            fixed &= scale[d, H, n] == scale[d, H, 0] == scale[d, V, n]
        full_scale = 32767.0 if fixed else np.inf
        worth_a_look = np.float32(0.4 * min(limit, (full_scale * scale[d, H, 0]) ** 2))
        peak, count = planes[d, PEAK], 0
        for gate in range(len(peak)):
            count += peak[gate] > worth_a_look
        for gate in range(len(peak) if count else 0):
            for k in range(2 * length[d] if peak[gate] > worth_a_look else 0):
                at = rows[d, k & 1, k >> 1] + 2 * gate
                i, q = abs(np.float64(flat[at])), abs(np.float64(flat[at + 1]))
                power = (i * i + q * q) * np.float64(scale[d, k & 1, k >> 1]) ** 2
                if power < LARGEST_POWER and (power >= limit or max(i, q) >= full_scale):
                    flags[d, gate] |= _SATURATED
                    break
