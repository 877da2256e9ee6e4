"""The newest sweep of each tilt, kept as references to the arrays that were published."""

import bisect
import itertools
import math
import threading
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.model.limits import MAX_SWEEP_GATES, MAX_SWEEP_RAYS, MAX_VOLUME_SWEEPS
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Fields, Rays, Sweep, SweepInfo

SAME_TILT_DEG = 0.1
KEPT_S = 3600.0
_BASIC = frozenset({"DBZH", "VRADH", "ZDR", "RHOHV", "KDP", "FLAGS"})
_LEAST = frozenset({"DBZH", "FLAGS"})
_ARRAY_BYTES = 256  # what Python spends on an array besides its values
_FAMILIES = {
    ScanMode.PPI: "ppi",
    ScanMode.SECTOR: "ppi",
    ScanMode.RHI: "rhi",
    ScanMode.VERTICAL: "vertical",
}
_numbers = itertools.count(1)


class Strip(NamedTuple):
    """Some rays of one field. It keeps none of the sweep's other fields in memory."""

    blank: np.generic
    rays: int
    pieces: list[tuple[int, NDArray[Any]]]  # each with its first row

    def values(self, gates: int) -> NDArray[Any]:
        """A new `[ray, gate]`, blank where a ray is short or lacks the field."""
        result = np.full((self.rays, gates), self.blank)
        for row, piece in self.pieces:
            result[row : row + len(piece), : piece.shape[1]] = piece[:, :gates]
        return result


class Scan:
    """One sweep. Rays are only ever added, so a reader needs no lock for the first `count`."""

    def __init__(self, first: Rays) -> None:
        self.number = next(_numbers)
        self.info = first.info
        self.family = _FAMILIES.get(first.info.scan_mode, "pointing")
        self.angle_deg = first.info.fixed_angle_deg
        if not math.isfinite(self.angle_deg):
            axis = "azimuth_deg" if self.family == "rhi" else "elevation_deg"
            self.angle_deg = float(np.nan_to_num(first.headers[axis][0], posinf=0, neginf=0))
        self.whole = isinstance(first, Sweep)
        self.final = isinstance(first, Sweep) and first.final
        self.trimmed = False
        self.arrived_s = time.monotonic()
        self.count = self.gates = 0
        # For each field, a number that stays the same for as long as its values do.
        self.versions: dict[str, int] = {}
        self._starts: list[int] = []
        self._parts: list[Rays] = []
        self.add(first)

    def add(self, rays: Rays) -> None:
        self._parts.append(rays)
        self._starts.append(self.count)
        self.gates = max(self.gates, rays.gates)
        if not self.versions.keys() >= rays.fields.keys():
            self.versions = dict.fromkeys(rays.fields, self.number) | self.versions
        self.count += len(rays)

    def takes(self, rays: Rays) -> bool:
        count = self.count + len(rays)
        return (
            not self.whole
            and _identity(rays.info) == _identity(self.info)
            and count <= MAX_SWEEP_RAYS
            and count * max(self.gates, rays.gates) <= MAX_SWEEP_GATES
        )

    def succeed(self, earlier: "Scan") -> None:
        """What a final sweep shares with the provisional one need not be sent again."""
        self.arrived_s = earlier.arrived_s
        old = earlier._parts[0].fields
        for name, values in self._parts[0].fields.items():
            if old.get(name) is values:
                self.versions[name] = earlier.versions[name]

    def is_at(self, family: str, angle_deg: float) -> bool:
        apart_deg = abs((angle_deg - self.angle_deg + 180) % 360 - 180)
        return family == self.family and apart_deg < SAME_TILT_DEG

    def headers(self, first: int, end: int) -> NDArray[np.void]:
        return np.concatenate([part.headers[rows] for part, rows, _ in self._spans(first, end)])

    def strip(self, name: str, first: int, end: int) -> Strip:
        spans = self._spans(first, end)
        pieces = [(row, part[name][rows]) for part, rows, row in spans if name in part.fields]
        return Strip(np.uint32(0) if name == "FLAGS" else np.float32(np.nan), end - first, pieces)

    def at(self, ray: int, gate: int) -> dict[str, Any]:
        part, rows, _ = next(self._spans(ray, ray + 1))
        if gate >= part.gates:
            return {}
        return {name: values[rows.start, gate].item() for name, values in part.fields.items()}

    def size_bytes(self) -> int:
        sizes = (v.nbytes + _ARRAY_BYTES for part in self._parts for v in part.fields.values())
        return sum(sizes)

    def keep(self, names: Collection[str]) -> None:
        if self.versions.keys() - names:
            self.trimmed = True
            self.versions = {name: n for name, n in self.versions.items() if name in names}
            self._parts = [Rays(p.info, p.headers, _alone(p.fields, names)) for p in self._parts]

    def _spans(self, first: int, end: int) -> Iterator[tuple[Rays, slice, int]]:
        index = bisect.bisect_right(self._starts, first) - 1
        ray = first
        while ray < end:
            part, start = self._parts[index], self._starts[index]
            stop = min(start + len(part), end)
            yield part, slice(ray - start, stop - start), ray - first
            ray, index = stop, index + 1


def _identity(info: SweepInfo) -> tuple[object, ...]:
    return info.volume_index, info.sweep_index, info.start_ns, info.stream.geometry


def _follows(scan: Scan, other: Scan) -> bool:
    """A restart sets the counters back, and a replay the clock."""
    a, b = scan.info, other.info
    counted_later = (a.volume_index, a.sweep_index) > (b.volume_index, b.sweep_index)
    return counted_later and a.start_ns > b.start_ns


def _worth(scan: Scan) -> float:
    return -scan.angle_deg if scan.family == "ppi" else -math.inf


def _place(scan: Scan) -> tuple[object, ...]:
    radar = scan.info.stream.radar
    return radar.name, radar.site


def _alone(fields: Fields, names: Collection[str]) -> Fields:
    """A view of a larger block would keep all of that block in memory."""
    return {
        name: values.copy() if getattr(values.base, "nbytes", 0) > values.nbytes else values
        for name, values in fields.items()
        if name in names
    }


class Scans:
    """Any thread may add to it. `scans`, oldest first, is replaced and never changed."""

    def __init__(self, limit_bytes: float) -> None:
        self.scans: tuple[Scan, ...] = ()
        self.changes = 0
        self.last_ray_s: float | None = None
        self.on_show: Callable[[], Collection[str]] = frozenset  # these fields are dropped last
        self._limit_bytes = limit_bytes
        self._lock = threading.Lock()
        self._sizes: dict[Scan, int] = {}

    def add_rays(self, rays: Rays) -> None:
        with self._lock:
            if self.scans and self.scans[-1].takes(rays):
                self.scans[-1].add(rays)
            else:
                self._settle([*self.scans, Scan(rays)])
            self.last_ray_s = time.monotonic()
            self.changes += 1

    def add_sweep(self, sweep: Sweep) -> None:
        scan = Scan(sweep)
        with self._lock:
            scans = list(self.scans)
            same = [i for i, old in enumerate(scans) if _identity(old.info) == _identity(scan.info)]
            if same:
                scan.succeed(scans[same[-1]])
                scans[same[-1]] = scan
            else:  # its rays came before we listened, or it has been replaced already
                later = itertools.takewhile(lambda old: _follows(old, scan), reversed(scans))
                scans.insert(len(scans) - len(list(later)), scan)
            self._settle(scans)
            self.changes += 1

    def find(self, number: int) -> Scan | None:
        return next((scan for scan in self.scans if scan.number == number), None)

    def _settle(self, scans: list[Scan]) -> None:
        newest, now_s = scans[-1], time.monotonic()
        scans = [
            scan
            for index, scan in enumerate(scans)
            if scan is newest
            or (
                _place(scan) == _place(newest)
                and now_s - scan.arrived_s < KEPT_S
                and not _is_replaced(scan, scans[index + 1 :])
            )
        ]
        self.scans = tuple(self._fit(scans[-MAX_VOLUME_SWEEPS - 1 :]))

    def _fit(self, scans: list[Scan]) -> list[Scan]:
        """Sweeps lose their rarer fields, then go. Low tilts suffer late, and the newest last."""
        counted = scans if scans[-1].whole else scans[:-1]
        # A sweep's rays wait here for a moment until it comes whole, and must not push tilts out.
        if len(counted) < len(scans) and counted and not counted[-1].whole:
            counted = counted[:-1]
        sizes = self._sizes = {s: self._sizes.get(s) or s.size_bytes() for s in counted}
        shown = frozenset(self.on_show())
        for group in (sorted(counted[:-1], key=_worth), counted[-1:]):
            for names in (_BASIC | shown, _LEAST | shown, None):
                for scan in group:
                    if sum(sizes[other] for other in counted) <= self._limit_bytes:
                        return scans
                    if names:
                        scan.keep(names)
                        sizes[scan] = scan.size_bytes()
                    elif scan is not counted[-1]:
                        scans = [other for other in scans if other is not scan]
                        counted = [other for other in counted if other is not scan]
                        del sizes[scan]
        return scans


def _is_replaced(scan: Scan, later: list[Scan]) -> bool:
    """By a later sweep of its tilt and mode: a whole one, or for loose rays any that has ended."""
    return any(
        (other.whole or (not scan.whole and other is not later[-1]))
        and other.is_at(scan.family, scan.angle_deg)
        and other.info.stream.mode is scan.info.stream.mode
        for other in later
    )
