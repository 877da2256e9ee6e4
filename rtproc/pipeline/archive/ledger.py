"""Which volumes of an archive are finished.

A worker writes a volume's files and a receipt into a folder of its own, then renames that folder
to the volume's key. So a volume is finished wholly or not at all, however often it is tried. The
client then moves the files to their places, in the order of the volumes.
"""

import dataclasses
import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rtproc.files.folder import WorkFile
from rtproc.model.pulses import Damage
from rtproc.pipeline.stats import Stats

_FOLDER = ".rtproc-archive"
_RECEIPT = ".receipt.json"
_VERSION = 1


class Ledger:
    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self._root = self._folder / _FOLDER
        self._root.mkdir(parents=True, exist_ok=True)

    def is_finished(self, key: str) -> bool:
        """Also forgets a volume whose files have been removed, so that it is made again."""
        try:
            receipt = self._receipt(key)
            if receipt["version"] == _VERSION and all(
                (self._folder / name).exists() for name in receipt["placed"]
            ):
                return True
        except (OSError, ValueError, KeyError, TypeError):
            pass
        self.forget(key)
        return False

    def forget(self, key: str) -> None:
        shutil.rmtree(self._root / key, ignore_errors=True)

    @contextmanager
    def attempt(self, key: str) -> Iterator[Path]:
        """A folder for one try at a volume. It counts if `sign` is called before the end."""
        if not self._root.is_dir():
            raise OSError(f"a worker cannot see {self._folder}: all must share the output folder")
        folder = Path(tempfile.mkdtemp(prefix=f"{key}.", dir=self._root))
        try:
            yield folder
            try:
                folder.rename(self._root / key)
            except OSError:
                if not (self._root / key / _RECEIPT).exists():  # else another try was quicker
                    raise
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    @staticmethod
    def sign(folder: Path, stats: Stats) -> None:
        receipt = {
            "version": _VERSION,
            "counters": stats.counters,
            "notes": list(stats.notes),
            "damage": [dataclasses.asdict(damage) for damage in stats.damage_reports],
            "placed": [],
        }
        (folder / _RECEIPT).write_text(json.dumps(receipt))

    def deliver(self, key: str, stats: Stats, overwrite: bool, written: list[Path]) -> None:
        """Move a finished volume's files to their places, and add its receipt to `stats`."""
        home, receipt = self._root / key, self._receipt(key)
        for path in sorted(home.rglob("[!.]*")):
            if path.is_file():
                ending = ".cf2.nc" if path.name.endswith(".cf2.nc") else path.suffix
                stem = self._folder / str(path.relative_to(home)).removesuffix(ending)
                written.append(WorkFile(path, "r+").publish(stem, ending, overwrite, written))
                receipt["placed"].append(str(written[-1].relative_to(self._folder)))
                draft = home / f"{_RECEIPT}.new"
                draft.write_text(json.dumps(receipt))
                draft.replace(home / _RECEIPT)
        for name, amount in receipt["counters"].items():
            stats.count(name, amount)
        for note in receipt["notes"]:
            stats.note(note)
        for damage in receipt["damage"]:
            stats.damage(Damage(**damage))
        for litter in self._root.glob(f"{key}.*"):  # of killed workers
            with suppress(OSError):
                shutil.rmtree(litter)

    def _receipt(self, key: str) -> dict[str, Any]:
        return dict(json.loads((self._root / key / _RECEIPT).read_text()))
