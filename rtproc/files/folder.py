"""Files that appear whole, under a name that nobody else has taken."""

import contextlib
import fcntl
import io
import itertools
import os
from collections.abc import Container, Iterator
from pathlib import Path

from rtproc.model.rays import SweepInfo
from rtproc.model.settings.output import NAME_KEY
from rtproc.model.text import file_name_part
from rtproc.model.times import utc
from rtproc.priority import give_way

_PREFIX = ".rtproc-"


class WorkFile:
    """A hidden file, locked while its owner lives: the system unlocks it even after a kill."""

    def __init__(self, path: Path, mode: str) -> None:
        self.path = path
        self.file = io.FileIO(path, mode)

    @classmethod
    def create(cls, folder: Path, ending: str) -> "WorkFile":
        folder.mkdir(parents=True, exist_ok=True)
        while True:
            work = cls(folder / f"{_PREFIX}{os.urandom(8).hex()}{ending}", "x+")
            # Another start-up may take the new file for an orphan before it is locked.
            if work._lock(without_locks=True):
                return work
            work.file.close()

    @classmethod
    def orphans(cls, folder: Path, ending: str) -> Iterator["WorkFile"]:
        """The files whose owners are gone, now locked by the caller."""
        for path in sorted(folder.glob(f"{_PREFIX}*{ending}")):
            try:
                work = cls(path, "r+")
            except (FileNotFoundError, PermissionError):
                continue
            with work.file:
                if work._lock(without_locks=False):
                    yield work

    def _lock(self, without_locks: bool) -> bool:
        try:
            fcntl.flock(self.file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # a network share that has no locks
            return without_locks
        return self.path.exists()

    def write(self, data: bytes | memoryview) -> None:
        rest = memoryview(data).cast("B")
        while rest:
            rest = rest[self.file.write(rest) :]
            give_way()

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self.path.unlink()
        with contextlib.suppress(OSError):
            self.file.close()

    def publish(
        self, stem: Path, ending: str, overwrite: bool = False, spare: Container[Path] = ()
    ) -> Path:
        """Name the file `stem` + `ending`, or `stem_2` and so on if that is taken."""
        stem.parent.mkdir(parents=True, exist_ok=True)
        # A reader may open the file the moment it has its name. HDF5 then takes a shared lock.
        with contextlib.suppress(OSError):
            fcntl.flock(self.file, fcntl.LOCK_SH)
        for number in itertools.count(1):
            path = stem.with_name(stem.name + (f"_{number}" if number > 1 else "") + ending)
            if overwrite and path not in spare:
                self.path.replace(path)
                break
            with contextlib.suppress(FileExistsError):
                self._claim(path)
                break
        self.discard()
        return path

    def _claim(self, path: Path) -> None:
        try:
            os.link(self.path, path)
        except FileExistsError:
            raise
        except OSError:  # FAT and some shares have no links
            path.touch(exist_ok=False)
            try:
                self.path.replace(path)
            except OSError:
                path.unlink()
                raise


def save(
    data: bytes, stem: Path, ending: str, overwrite: bool = False, spare: Container[Path] = ()
) -> Path:
    work = WorkFile.create(stem.parent, ".part")
    try:
        work.write(data)
        return work.publish(stem, ending, overwrite, spare)
    finally:
        work.discard()


def file_stem(template: str, info: SweepInfo, one_sweep: bool) -> str:
    """A name from `output.name`. Text from the stream cannot leave the folder."""
    radar = info.stream.radar
    start = utc(info.start_ns if one_sweep else info.volume_start_ns)
    values = {
        "radar": file_name_part(radar.name or radar.site),
        "site": file_name_part(radar.site or radar.name, "site"),
        "date": f"{start:%Y%m%d}",
        "time": f"{start:%H%M%S}",
        "year": f"{start:%Y}",
        "month": f"{start:%m}",
        "day": f"{start:%d}",
        "scan": info.scan_mode.name.lower(),
        "sweep": f"{info.sweep_index:02d}",
        "angle": f"{info.fixed_angle_deg:04.1f}".replace("-", "m"),
    }
    return NAME_KEY.sub(lambda match: values[match[1]], template)
