"""From the samples as received to covariances that are free of the receiver's faults.

Sound samples are read once and never copied. A fault costs a corrected copy of the batch.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.pulses import Damage
from rtproc.model.rays import Dwells, Floats
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode, PhaseCoding
from rtproc.moments import interference
from rtproc.moments.conditioning import corrected, fill_gaps, own_pulses
from rtproc.moments.covariances import LARGEST_POWER
from rtproc.moments.device import Kernels
from rtproc.moments.lanes import WIDTH, anywhere, kernel, load, part
from rtproc.moments.quadrature import Quadrature
from rtproc.moments.series import PEAK, H, Series, V, find_series, read_only
from rtproc.moments.trips import flag_second_trip

_NEAR_SATURATION = 0.98  # of the power: a clipped sample may have been rounded down
_WARY_RAYS = 100  # after a burst, so many rays are also searched under the echo
_SATURATED, _SHORT, _CODED = int(Flag.SATURATED), int(Flag.SHORT_DWELL), int(Flag.PHASE_CODED)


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
        faults = self._quadrature(raw, context)
        sent_rad, turn_rad, coded = self._transmit_phases(raw)
        dwells, series = raw, (raw_series := find_series(raw))
        if faults is not None or turn_rad is not None:
            dwells = corrected(raw, faults, 0.0 if turn_rad is None else turn_rad)
            series = find_series(dwells)
        found = self._kernels.covariances(series, context)
        saturation_dbm = raw.info.stream.calibration.saturation_dbm
        limit = np.inf if saturation_dbm is None else _NEAR_SATURATION * 10 ** (saturation_dbm / 10)
        flags, suspects, has_suspects, has_coded = _screen(
            raw_series.samples, raw_series.rows, raw_series.scale, series.length, found.planes,
            read_only(raw.short), coded, limit, dwells is raw,
        )  # fmt: skip
        if has_coded:
            context.note(
                "The transmit phase is coded or random, and the stream does not give it: no "
                "velocity, width or SQI, and neither clutter nor second trips are removed."
            )
        if found.missing is not None:
            flags[found.missing > 0] |= np.uint32(Flag.BAD_SAMPLES)
            _report_bad_samples(dwells, found.missing, context)

        received = Received(dwells, series, found.planes, flags, found.missing, coded)
        if self._settings.receiver.interference:
            chosen = suspects if has_suspects else None
            received = self._without_interference(received, raw, chosen, context)
        if sent_rad is not None:
            for d, phases_rad in enumerate(np.split(sent_rad, np.cumsum(raw.rays["pulses"])[:-1])):
                flag_second_trip(received.series, received.planes, d, phases_rad, flags)
        return received

    def _without_interference(
        self, received: Received, raw: Dwells, suspects: NDArray[np.bool_] | None, context: Context
    ) -> Received:
        if context.hurry:
            if suspects is not None:
                context.note("Under overload, pulsed interference was not removed from some rays.")
            return received
        hit: set[int] = set()
        if suspects is not None:
            chosen = np.flatnonzero(suspects).tolist()
            received = self._strike_out(received, raw, chosen, False, hit, context)
        if received.series.mode in (Mode.SIMULTANEOUS, Mode.SIMULTANEOUS_SWITCHED):
            wary = []
            with context.turn("interference"):
                for d in range(len(received.flags) if self._wary_rays or hit else 0):
                    self._wary_rays = _WARY_RAYS if d in hit else max(self._wary_rays - 1, 0)
                    wary += [d] * (self._wary_rays > 0)
            if wary:
                received = self._strike_out(received, raw, wary, True, hit, context)
        if hit:
            context.count("interference_rays", len(hit))
        return received

    def _strike_out(
        self,
        received: Received,
        raw: Dwells,
        chosen: list[int],
        under_echo: bool,
        hit_dwells: set[int],
        context: Context,
    ) -> Received:
        """Search the chosen dwells for bursts, and add those that were hit to `hit_dwells`."""
        dwells = corrected(raw) if received.dwells is raw else received.dwells
        series, hit = find_series(dwells), np.zeros(received.flags.shape, bool)
        flat, planes = dwells.samples.reshape(-1), received.planes
        for d in chosen:
            interference.strike_out(
                flat, series.rows[d], series.length[d], planes[d], under_echo, hit[d]
            )
        if hit.any():
            received.flags[hit] |= np.uint32(Flag.INTERFERENCE)
            found = self._kernels.covariances(series, context)
            received = replace(
                received, dwells=dwells, series=series, planes=found.planes, missing=found.missing
            )
        hit_dwells.update(np.flatnonzero(hit.any(axis=1)).tolist())
        return received

    def _transmit_phases(
        self, dwells: Dwells
    ) -> tuple[NDArray[Any] | None, NDArray[Any] | None, NDArray[np.bool_]]:
        """For each pulse the phase sent, if it varies, and the turn that coheres it, if one is
        needed; and the dwells that cannot be cohered."""
        coding, headers = dwells.info.stream.phase_coding, dwells.pulses
        if coding is PhaseCoding.CONSTANT and np.count_nonzero(headers["cohered"]) == len(headers):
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


@kernel
def _screen(
    flat: NDArray[Any],
    rows: NDArray[np.int64],
    scale: Floats,
    length: NDArray[np.int64],
    planes: Floats,
    short: NDArray[np.bool_],
    coded: NDArray[np.bool_],
    limit: float,
    as_received: bool,
) -> tuple[NDArray[np.uint32], NDArray[np.bool_], bool, bool]:
    """The first flags; the dwells to search for bursts; whether there are any, and any coded."""
    gates = planes.shape[2]
    flags, suspects = np.empty((len(planes), gates), np.uint32), np.empty(len(planes), np.bool_)
    marks, has_suspects, has_coded = np.empty(gates, np.float32), False, False
    for d in range(len(planes)):
        bits = np.uint32(_SHORT * short[d] | _CODED * coded[d])
        for gate in range(gates):
            flags[d, gate] = bits
        _flag_saturation(
            flat, rows[d], scale[d], length[d], limit, as_received, planes[d], flags[d]
        )
        suspects[d] = interference.is_suspect(planes, d, length[d], marks)
        has_suspects, has_coded = has_suspects | suspects[d], has_coded | coded[d]
    return flags, suspects, has_suspects, has_coded


@part
def _flag_saturation(
    flat: NDArray[Any],
    rows: NDArray[np.int64],
    scale: Floats,
    samples: int,
    limit: float,
    as_received: bool,
    planes: Floats,
    flags: NDArray[np.uint32],
) -> None:
    """Flag gates that reach the limit, or the end of an int16 range whose scale is fixed."""
    fixed = flat.itemsize == 2
    for n in range(samples if fixed else 0):
        fixed &= scale[H, n] == scale[H, 0] == scale[V, n]
    full_scale = 32767.0 if fixed else np.inf
    # PEAK is of I or Q alone, and a corrected copy may share either out between the two.
    clipped = (full_scale * scale[H, 0]) ** 2 * (0.99 if as_received else 0.4)
    worth_a_look = min(limit * (0.49 if as_received else 0.4), clipped)
    for first in range(0, len(flags) if worth_a_look < np.inf else 0, WIDTH):
        if not anywhere(load(planes, (PEAK, first)) > worth_a_look):
            continue
        for gate in range(first, min(first + WIDTH, len(flags))):
            for k in range(2 * samples if planes[PEAK, gate] > worth_a_look else 0):
                at = rows[k & 1, k >> 1] + 2 * gate
                i, q = abs(np.float64(flat[at])), abs(np.float64(flat[at + 1]))
                power = (i * i + q * q) * np.float64(scale[k & 1, k >> 1]) ** 2
                if power < LARGEST_POWER and (power >= limit or max(i, q) >= full_scale):
                    flags[gate] |= _SATURATED
                    break
