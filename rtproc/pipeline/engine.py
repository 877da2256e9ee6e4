"""Runs planned dwells through the stages on worker threads, and feeds the sinks in order."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.cpu import usual_threads
from rtproc.model.pulses import Damage
from rtproc.model.rays import Dwells, Rays, Sweep, SweepInfo
from rtproc.model.settings import Settings
from rtproc.model.stages import Context, Sink
from rtproc.model.version import VERSION
from rtproc.pipeline.chain import RayChain, SweepChain
from rtproc.pipeline.stats import Stats
from rtproc.pipeline.workers import Job, Ticket, Workers
from rtproc.priority import urgent
from rtproc.scan.buffer import PulseBuffer
from rtproc.scan.collector import collect_sweep
from rtproc.scan.events import Count, Event, Plan, SweepEnd, SweepStart, VolumeEnd

RAY_GAUGES = ("noise_h_dbm", "noise_v_dbm", "system_phidp_deg")
_TIMELY_RAYS = 2  # in one block


@dataclass
class _OpenSweep:
    info: SweepInfo
    batches: list[Rays] = field(default_factory=list)
    notes: set[str] = field(default_factory=set)


@dataclass
class _Stages:
    settings: Settings
    rays: RayChain
    sweeps: SweepChain
    provenance: dict[str, Any]
    notes: set[str] = field(default_factory=set)  # from the sweep stages


class _JobContext(Context):
    def __init__(self, ticket: Ticket, stats: Stats, notes: set[str], hurry: bool) -> None:
        self._ticket, self._stats, self._notes = ticket, stats, notes
        self.hurry = hurry

    def turn(self, name: str) -> AbstractContextManager[None]:
        return self._ticket.turn(name)

    def note(self, text: str) -> None:
        self._notes.add(text)
        self._stats.note(text)

    def count(self, name: str, amount: int = 1) -> None:
        self._stats.count(name, amount)

    def damage(self, damage: Damage) -> None:
        self._stats.damage(damage)


class Engine:
    """Acts on the dwell finder's events. Call it from one thread."""

    def __init__(self, settings: Settings, sinks: Sequence[Sink], threads: int = 0) -> None:
        self.stats = Stats()
        self.hurry = False  # leave out optional work
        self.dropping = False  # leave out whole dwells
        self._sinks = sinks
        threads = settings.compute.threads or threads or usual_threads(settings)
        self._ray_workers = Workers("rays", threads, depth=2)
        # If nobody waits for the rays, sweeps that gave way to them would only pile up in memory.
        self._is_live = any(sink.wants_provisional for sink in sinks)
        self._sweep_worker = Workers("sweeps", 1, depth=1, urgent=not self._is_live)
        self.stats.queue_depths = lambda: {
            "batches": self._ray_workers.depth,
            "sweeps": self._sweep_worker.depth,
        }
        self._to_hand_over = self._handed_over = 0  # jobs for the sweep thread
        self._sweep: _OpenSweep | None = None
        # Made now, so that a bad setting or pattern file is refused before any data comes.
        self._unused_stages: _Stages | None = self.make_stages(settings)
        self._stages: _Stages | None = None

    def make_stages(self, settings: Settings) -> _Stages:
        values = settings.model_dump(mode="json", exclude_none=True)
        return _Stages(
            settings,
            RayChain(settings, self.stats),
            SweepChain(settings, self.stats, self._is_live),
            {"version": VERSION, "settings": values},
        )

    def run(self, events: Iterable[Event], buffer: PulseBuffer) -> None:
        for event in events:
            match event:
                case Plan():
                    self._submit_plan(event, buffer)
                case SweepStart():
                    self._start_sweep(event)
                case SweepEnd():
                    assert self._sweep and self._stages
                    self._then(partial(self._end_sweep, self._sweep, event, self._stages))
                    self._sweep = None
                case VolumeEnd():
                    self._retire_stages(ends_volume=True)
                case Count():
                    self.stats.count(event.name, event.amount)
                case Damage():
                    self.stats.damage(event)

    def check(self) -> None:
        """Raise what a stage or sink raised. The work goes on, less the batch or sweep hit."""
        self._ray_workers.check()
        self._sweep_worker.check()

    def wait(self) -> None:
        self._ray_workers.wait()
        self._sweep_worker.wait()

    def stop(self) -> None:
        self._ray_workers.stop()
        self._sweep_worker.stop()

    def _start_sweep(self, event: SweepStart) -> None:
        if self._stages and self._stages.settings != event.settings:
            self._retire_stages(ends_volume=False)
        if self._stages is None:
            ready, self._unused_stages = self._unused_stages, None
            fits = ready is not None and ready.settings == event.settings
            self._stages = ready if fits else self.make_stages(event.settings)
        self._sweep = _OpenSweep(event.info)

    def _retire_stages(self, ends_volume: bool) -> None:
        self._then(partial(self._finish, self._stages, ends_volume))
        self._stages = None

    def _submit_plan(self, plan: Plan, buffer: PulseBuffer) -> None:
        assert self._sweep and self._stages
        for text in plan.info.stream.notes:
            self._sweep.notes.add(text)
            self.stats.note(text)
        if self.dropping:
            self.stats.count("shed_dwells", len(plan.rays))
            self.stats.count("shed_pulses", _own_pulses(plan.rays))
            self._sweep.notes.add("The computer was overloaded: some rays were left out.")
            return
        if self.hurry:
            self.stats.count("hurried_dwells", len(plan.rays))
            self._sweep.notes.add("The computer was overloaded: optional work was left out.")
        # Rays that wait for the sweep thread, or are long overdue, gain nothing by stopping it.
        is_held_up = self.hurry or self._handed_over < self._to_hand_over
        is_timely = self._is_live and len(plan.rays) <= _TIMELY_RAYS and not is_held_up
        for dwells in buffer.batches(plan):
            job = partial(self._make_rays, dwells, self._sweep, self._stages, self.hurry)
            self._ray_workers.submit(partial(_urgently, job) if is_timely else job)

    def _then(self, job: partial[None]) -> None:
        """Run `job` on the sweep thread, after all rays submitted so far."""

        def hand_over(ticket: Ticket) -> None:
            with ticket.turn("emit"):
                self._sweep_worker.submit(job)
                self._handed_over += 1

        self._to_hand_over += 1
        self._ray_workers.submit(hand_over)

    def _make_rays(
        self, dwells: Dwells, sweep: _OpenSweep, stages: _Stages, hurry: bool, ticket: Ticket
    ) -> None:
        try:
            rays = stages.rays(dwells, _JobContext(ticket, self.stats, sweep.notes, hurry))
        except Exception:
            self.stats.count("failed_pulses", _own_pulses(dwells.rays))
            raise
        with ticket.turn("emit"), self.stats.timed("ray_sinks"):
            sweep.batches.append(rays)
            self.stats.count("rays", len(rays))
            self.stats.count("used_pulses", _own_pulses(rays.headers))
            last = rays.headers[-1]
            self.stats.gauge(
                {key: float(last[key]) for key in RAY_GAUGES if np.isfinite(last[key])}
            )
            for sink in self._sinks:
                sink.rays(rays, dwells)

    def _end_sweep(self, open_: _OpenSweep, end: SweepEnd, stages: _Stages, ticket: Ticket) -> None:
        if end.overrun:
            self.stats.count("overrun_rays", sum(map(len, open_.batches)))
        if end.overrun or not open_.batches:
            return
        with self.stats.timed("sweeps"):
            notes = tuple(sorted(open_.notes))
            sweep = collect_sweep(open_.info, open_.batches, end, notes, stages.provenance)
        self.stats.count("sweeps")
        context = _JobContext(ticket, self.stats, stages.notes, self.hurry)
        self._emit(stages.sweeps.add(sweep, context), stages)

    def _finish(self, stages: _Stages | None, ends_volume: bool, ticket: Ticket) -> None:
        try:
            if stages:  # a resumed volume may end before it has a sweep of this run
                context = _JobContext(ticket, self.stats, stages.notes, self.hurry)
                self._emit(stages.sweeps.finish(context), stages)
        finally:
            if ends_volume:
                self.stats.count("volumes")
                with self.stats.timed("sweep_sinks"):
                    for sink in self._sinks:
                        sink.end_volume()

    def _emit(self, sweeps: list[Sweep], stages: _Stages) -> None:
        for sweep in sweeps:
            for note in sweep.notes:
                self.stats.note(note)
            sweep = replace(
                sweep, notes=tuple(dict.fromkeys((*sweep.notes, *sorted(stages.notes))))
            )
            with self.stats.timed("sweep_sinks"):
                for sink in self._sinks:
                    if sweep.final or sink.wants_provisional:
                        sink.sweep(sweep)


def _urgently(job: Job, ticket: Ticket) -> None:
    with urgent():
        job(ticket)


def _own_pulses(rays: NDArray[np.void]) -> int:
    """Dwells may overlap, and a pulse counts once."""
    return int(rays["pulses"].sum() - rays["shared_pulses"].sum())
