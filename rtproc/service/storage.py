"""Moment files, written on a thread of their own so that no disk can stop the publishing."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rtproc.files.writer import VolumeWriter
from rtproc.model.rays import Sweep
from rtproc.model.settings import Settings
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Sink
from rtproc.pipeline.stats import Stats
from rtproc.service.backlog import sweep_bytes
from rtproc.service.outlet import Outlet

log = logging.getLogger("rtproc.service")


class Storage(Sink, Outlet):
    wants_provisional = True  # they are all that a kill leaves of the latest sweeps

    def __init__(self, folder: Path, settings: Settings, stats: Stats) -> None:
        self._writer = VolumeWriter(folder, settings, durable=True)
        self._stats = stats
        self._made_with: object = None
        self._failures: dict[str, str] = {}  # each stands until the same step succeeds
        super().__init__("files")

    def recover(self) -> None:
        """Writes the finished sweeps that a killed service left behind."""
        self._attempt("volumes", self._writer.recover)

    def sweep(self, sweep: Sweep) -> None:
        job = partial(self._attempt, "sweeps", partial(self._write, sweep))
        if not self.backlog.submit(job, sweep_bytes(sweep), wait=not self.live):
            self._stats.count("unwritten_sweeps")
            self.problem = "moment files: the disk is too slow"
            log.error("the disk is too slow, a sweep is left out of its file")

    def end_volume(self) -> None:
        job = partial(self._attempt, "volumes", self._writer.end_volume)
        # Behind a hung disk these would pile up for ever; the writer ends a long volume itself.
        self.backlog.submit(job, 0 if len(self.backlog) < 1024 else 1, wait=not self.live)

    def _write(self, sweep: Sweep) -> None:
        # Sweeps arrive a tilt late, so each says itself which settings apply to it.
        if (made_with := sweep.provenance["settings"]) != self._made_with:
            self._writer.reconfigure(make_settings(made_with))
            self._made_with = made_with
        self._writer.sweep(sweep)

    def _attempt(self, step: str, write: Callable[[], object]) -> None:
        try:
            with self._stats.timed("files"):
                write()
            self._failures.pop(step, None)
        except Exception as error:
            self._stats.count(f"unwritten_{step}")
            self._failures[step] = f"moment files: {error}"
            log.error("cannot write", extra={"cause": str(error)})
        self.problem = next(iter(self._failures.values()), None)
        for path in self._writer.written:
            self._stats.count("files")
            log.info("wrote", extra={"file": str(path)})
        self._writer.written.clear()
