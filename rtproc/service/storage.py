"""Moment files, written on a thread of their own so that no disk can stop the publishing."""

import logging
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rtproc.files.writer import VolumeWriter
from rtproc.model.pulses import PulseBlock
from rtproc.model.rays import Dwells, Rays, Sweep, SweepInfo
from rtproc.model.settings import Settings
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Sink
from rtproc.pipeline.stats import Stats
from rtproc.service.backlog import sweep_bytes
from rtproc.service.outlet import Outlet
from rtproc.service.polling import PollingFolder
from rtproc.service.seams import LastPulseFile, Pulse

log = logging.getLogger("rtproc.service")

_SAME_START_NS = 10**8
_MOST_JOBS = 1024


class Storage(Sink, Outlet):
    wants_provisional = True  # they are all that a kill leaves of the latest sweeps

    def __init__(self, folder: Path, settings: Settings, stats: Stats, input_endpoint: str) -> None:
        self._writer = VolumeWriter(
            folder, settings, durable=True, put_nexrad=PollingFolder(folder).publish
        )
        self._stats = stats
        self._made_with: object = None
        self._failures: dict[str, str] = {}  # each stands until the same step succeeds
        self._lost_sweeps = 0
        self._file = LastPulseFile(folder, input_endpoint)
        self.stored = self._file.read()  # no pulse up to this one is needed again
        self.adopted: list[SweepInfo] = []  # of a killed service's volume, which may go on
        self._made_before: list[SweepInfo] = []
        self._newest: Pulse | None = None
        self._sweep_ends: deque[tuple[int, Pulse]] = deque(maxlen=64)  # by the sweep's start
        super().__init__("files")

    def recover(self) -> None:
        """Takes over the volume that a killed service left open, and writes any older ones."""
        self._attempt("volumes", lambda: self.adopted.extend(self._writer.adopt()))

    def resume_volume(self, last: Pulse) -> list[SweepInfo]:
        """The adopted sweeps up to this pulse. A later one will be made again, but not stored."""
        adopted, self.adopted = self.adopted, []
        self._made_before = [info for info in adopted if info.start_ns > last.time_ns]
        return adopted[: max(len(adopted) - len(self._made_before), 1)]

    def pulses(self, block: PulseBlock) -> None:
        self._newest = Pulse.of(block.headers[-1])

    def rays(self, rays: Rays, dwells: Dwells) -> None:
        end = (rays.info.start_ns, Pulse.of(dwells.pulses[-1]))
        if self._sweep_ends and self._sweep_ends[-1][0] == end[0]:
            self._sweep_ends[-1] = end
        else:
            self._sweep_ends.append(end)

    def sweep(self, sweep: Sweep) -> None:
        job, size_bytes = partial(self._store, sweep, self._end_of(sweep)), sweep_bytes(sweep)
        # One large provisional sweep can fill the queue, and must not cost a final one its place.
        spare_bytes = size_bytes if sweep.final and self.live else 0
        if not self.backlog.submit(job, size_bytes, not self.live, spare_bytes) and sweep.final:
            self._stats.count("unwritten_sweeps")
            self.problem = "moment files: the disk is too slow"
            log.error("the disk is too slow, a sweep is left out of its file")

    def end_volume(self) -> None:
        self.adopted = []
        self._submit(partial(self._attempt, "volumes", self._writer.end_volume))

    def pause(self) -> None:
        if self.adopted:
            self.end_volume()
        if self._newest:
            self._submit(partial(self._reach, self._newest))

    def begin_stream(self, first: Pulse) -> None:
        """So that even after a kill in the first sweep, the next run knows what it lacks."""
        before = first._replace(sequence=first.sequence - 1, time_ns=first.time_ns - 1)
        self._submit(partial(self._reach, before))

    def forget_stream(self) -> None:
        """No later pulse goes on from the ones so far."""
        self._newest = None
        self._submit(partial(self._reach, None))
        if not self.live:  # a replay's end is answered when the folder is as it will stay
            self.backlog.drain()

    def _submit(self, job: Callable[[], None]) -> None:
        # Behind a hung disk these would pile up for ever; the writer ends a long volume itself.
        self.backlog.submit(job, 0 if len(self.backlog) < _MOST_JOBS else 1, wait=not self.live)

    def _end_of(self, sweep: Sweep) -> Pulse | None:
        """Its last pulse, unless a later sweep has been given already."""
        ends = list(self._sweep_ends)
        for index, (start_ns, pulse) in enumerate(ends):
            if start_ns == sweep.info.start_ns:
                for _ in range(index):
                    self._sweep_ends.popleft()
                return pulse
        return None

    def _store(self, sweep: Sweep, end: Pulse | None) -> None:
        start_ns = sweep.info.start_ns
        if not any(abs(start_ns - made.start_ns) < _SAME_START_NS for made in self._made_before):
            self._attempt("sweeps", partial(self._write, sweep))
        if end:
            self._reach(end)

    def _reach(self, pulse: Pulse | None) -> None:
        self._file.write(pulse)
        self.stored = pulse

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
            if step == "volumes":
                self._stats.count("unwritten_volumes")
            self._failures[step] = f"moment files: {error}"
            log.error("cannot write", extra={"cause": str(error)})
        # A failed write need not be a loss: the writer keeps what it can, and tries again.
        self._stats.count("unwritten_sweeps", self._writer.lost_sweeps - self._lost_sweeps)
        self._lost_sweeps = self._writer.lost_sweeps
        self.problem = next(iter(self._failures.values()), None)
        for path in self._writer.written:
            self._stats.count("files")
            log.info("wrote", extra={"file": str(path)})
        self._writer.written.clear()
        for note in self._writer.notes:
            self._stats.note(note)
        self._writer.notes.clear()
