"""Holds a volume's sweeps until it ends.

CfRadial 1 needs the number of rays and gates before the first value is written, and an HDF5 file
does not survive a kill. So sweeps wait in memory or in a plain file that is only ever appended to:
`_MAGIC`, then for each sweep frames of its record, the layout of what follows, the ray headers, and
each field. A frame is a length, a CRC-32 and the bytes.
"""

import contextlib
import dataclasses
import io
import json
import os
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from rtproc.files.folder import WorkFile
from rtproc.files.stored import StoredSweep, field_dtype, from_record
from rtproc.model.limits import MAX_SWEEP_GATES
from rtproc.model.rays import RAY_DTYPE, ray_headers

MEMORY_BYTES = 96 * 2**20
_MAGIC = b"rtproc spool 1\n"
_PROVISIONAL = "Recovered after a stop, with the provisional indices."
_FRAME = struct.Struct("<QI")


class Spool:
    def __init__(self, folder: Path, durable: bool) -> None:
        self.sweeps: list[StoredSweep] = []
        self._folder = folder
        self._durable = durable
        self._work: WorkFile | None = None
        self._end = 0
        self._held: list[int] = []  # the places of those in memory
        self._held_bytes = 0
        self._on_disk: dict[tuple[int, int], StoredSweep] = {}  # the latest copy of each sweep

    @classmethod
    def adopt(cls, folder: Path) -> "Spool":
        """The newest spool whose writer is gone, ready for more sweeps; or an empty one."""
        found = []
        for work, sweeps in orphans(folder):
            if sweeps:
                work.file = io.FileIO(os.dup(work.file.fileno()), "r+")  # keeps the lock
                found.append((os.fstat(work.file.fileno()).st_mtime_ns, work, sweeps))
        adopted = cls(folder, durable=True)
        if found:
            *older, (_, work, sweeps) = sorted(found, key=lambda orphan: orphan[0])
            for _, other, _ in older:
                other.file.close()
            adopted.sweeps, adopted._work, adopted._end = sweeps, work, work.file.tell()
            adopted._on_disk = {_key(sweep): sweep for sweep in sweeps}
            work.file.truncate(adopted._end)
        return adopted

    def add(self, sweep: StoredSweep) -> None:
        """If the disk fails this raises, but keeps the sweep while memory allows."""
        size = 4 * len(sweep.headers) * sweep.gates * len(sweep.names + sweep.hidden)
        fits = self._held_bytes + size <= MEMORY_BYTES
        on_disk = None
        try:
            if self._durable or not fits:
                on_disk = self._append(sweep)
            while self._held and not (self._durable or fits):  # a large volume goes to disk whole
                place = self._held.pop()
                self.sweeps[place] = self._append(self.sweeps[place])
        finally:
            if on_disk:
                self.sweeps.append(on_disk)
            elif fits:
                self._held.append(len(self.sweeps))
                self.sweeps.append(sweep)
                self._held_bytes += size

    def insure(self, provisional: StoredSweep) -> None:
        """Keep a sweep for `orphans` alone, until a later copy takes its place."""
        self._append(dataclasses.replace(provisional, notes=(*provisional.notes, _PROVISIONAL)))

    def keep(self, sweep: StoredSweep) -> bool:
        """After a failure: whether a copy of the sweep is held, if only the provisional one."""
        if self.sweeps and _key(self.sweeps[-1]) == _key(sweep):
            return True
        if provisional := self._on_disk.get(_key(sweep)):
            self.sweeps.append(provisional)
        return provisional is not None

    def cancel(self, sweep: StoredSweep) -> None:
        """The sweep has a file of its own now. A copy with no gates tells `orphans` so."""
        if self._work:
            self._append(dataclasses.replace(sweep, gates=0, names=(), hidden=()))

    def discard(self) -> None:
        if self._work:
            self._work.discard()

    def abandon(self) -> int:
        """Leave what is on disk for `orphans`. Returns how many sweeps it will not find."""
        if not self._work:
            return len(self.sweeps)
        named = os.fstat(self._work.file.fileno()).st_nlink > 0
        self._work.file.close()
        return sum(not (named and _key(sweep) in self._on_disk) for sweep in self.sweeps)

    def _append(self, sweep: StoredSweep) -> StoredSweep:
        if self._work is None:
            self._work = WorkFile.create(self._folder, ".spool")
            if not self._durable:  # nameless, so that it goes with the process
                self._work.path.unlink()
        work = self._work
        try:
            work.file.seek(self._end)
            if not self._end:
                work.write(_MAGIC)
            names = sweep.names + sweep.hidden
            layout = json.dumps([sweep.headers.dtype.descr, sweep.gates, names])
            for part in (sweep.record().encode(), layout.encode(), sweep.headers.tobytes()):
                self._write_frame(work, part)
            places = {}
            for name in names:
                values = np.ascontiguousarray(sweep.load(name), field_dtype(name))
                places[name] = self._write_frame(work, values.data.cast("B"))
            if self._durable:
                os.fsync(work.file.fileno())
        except OSError:
            with contextlib.suppress(OSError):
                work.file.truncate(self._end)
            raise
        self._end = work.file.tell()
        load = _loader(work, places, len(sweep.headers), sweep.gates)
        self._on_disk[_key(sweep)] = dataclasses.replace(sweep, load=load)
        return self._on_disk[_key(sweep)]

    def _write_frame(self, work: WorkFile, data: bytes | memoryview) -> int:
        work.write(_FRAME.pack(len(data), isal_zlib.crc32(data) if self._durable else 0))
        place = work.file.tell()
        work.write(data)
        return place


def _key(sweep: StoredSweep) -> tuple[int, int]:
    return sweep.info.sweep_index, sweep.info.start_ns


def orphans(folder: Path) -> Iterator[tuple[WorkFile, list[StoredSweep]]]:
    """The whole sweeps in each spool whose writer is gone. Other versions' spools are left."""
    for work in WorkFile.orphans(folder, ".spool"):
        start = work.file.read(len(_MAGIC))
        if start != _MAGIC and start.startswith(_MAGIC[:-2]) and len(start) == len(_MAGIC):
            continue
        latest, end = {}, work.file.tell()
        try:
            while True:
                sweep = _read_sweep(work)
                latest[_key(sweep)], end = sweep, work.file.tell()
        except EOFError:
            work.file.seek(end)
            yield work, [sweep for sweep in latest.values() if sweep.gates]
        except ValueError:  # a record of a later format
            continue


def _read_sweep(work: WorkFile) -> StoredSweep:
    record, layout, packed = (_read_frame(work) for _ in range(3))
    header_layout, gates, names = json.loads(layout)
    columns = np.frombuffer(packed, [tuple(column) for column in header_layout])
    headers = ray_headers(len(columns))
    for column in set(RAY_DTYPE.names or ()) & set(columns.dtype.names or ()):
        headers[column] = columns[column]
    places = {}
    for name in names:
        places[name] = work.file.tell() + _FRAME.size
        _read_frame(work)
    sweep = from_record(record, headers, _loader(work, places, len(headers), gates))
    return dataclasses.replace(sweep, hidden=tuple(set(names) - set(sweep.names)))


def _read_frame(work: WorkFile) -> bytes:
    head = work.file.read(_FRAME.size)
    size, checksum = _FRAME.unpack(head) if len(head) == _FRAME.size else (0, 0)
    if not 0 < size <= 4 * MAX_SWEEP_GATES:
        raise EOFError
    data = work.file.read(size)
    if len(data) != size or isal_zlib.crc32(data) != checksum:
        raise EOFError
    return data


def _loader(
    work: WorkFile, places: dict[str, int], rays: int, gates: int
) -> Callable[[str], NDArray[Any]]:
    def load(name: str) -> NDArray[Any]:
        data = os.pread(work.file.fileno(), 4 * rays * gates, places[name])
        if len(data) != 4 * rays * gates:
            raise OSError(f"{work.path} was cut short")
        return np.frombuffer(data, field_dtype(name)).reshape(rays, gates)

    return load
