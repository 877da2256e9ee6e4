"""The first pass over an archive: pulse headers only, from which the volumes are planned."""

import copy
import dataclasses
import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rtproc.model.driver import Driver
from rtproc.model.pulses import Damage, PulseBlock
from rtproc.model.settings import Settings
from rtproc.model.stream import StreamInfo
from rtproc.model.version import VERSION
from rtproc.pipeline.sources import read_file
from rtproc.pipeline.stats import Stats
from rtproc.scan.events import Count, Event, Plan, VolumeEnd
from rtproc.scan.finder import DwellFinder

Drivers = dict[str, Driver]  # holds what carries over from one file to the next


@dataclass(frozen=True, eq=False)
class Heads:
    """A block without its samples."""

    info: StreamInfo
    headers: NDArray[np.void]
    gates: int


@dataclass(frozen=True, eq=False)
class Survey:
    path: str
    before: Drivers
    after: Drivers
    items: list[Heads | Damage]


@dataclass(frozen=True, eq=False)
class Part:
    """One of the files that a volume lies in."""

    path: str
    drivers: Drivers
    first_pulse: int  # counted from the start of the archive
    end_pulse: int


@dataclass(eq=False)
class VolumeJob:
    events: list[Event] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)

    @property
    def plans(self) -> list[Plan]:
        return [event for event in self.events if isinstance(event, Plan)]

    def key(self, settings: Settings) -> str:
        """Changes with anything that would change the result."""
        chosen = settings.model_dump_json(exclude={"compute": {"threads"}, "output": {"overwrite"}})
        digest = hashlib.sha256(f"{VERSION}{chosen}".encode())
        for part in self.parts:
            status = os.stat(part.path)
            digest.update(repr((part.path, status.st_size, status.st_mtime_ns)).encode())
        for plan in self.plans:
            digest.update(plan.rays.tobytes())
        return digest.hexdigest()[:32]


def survey_file(path: str, settings: Settings, before: Drivers) -> Survey:
    drivers = copy.deepcopy(before)
    items = [_without_samples(item) for item in read_file(path, settings, drivers)]
    return Survey(path, before, drivers, items)


def in_context(alone: Survey, settings: Settings, before: Drivers) -> Survey:
    """The survey of a file as it reads after the files before it.

    Files are surveyed side by side, each as if it were the first. That holds for a file that
    begins the same either way. One that leans on earlier metadata or counters is read again.
    """
    carried = next(read_file(alone.path, settings, copy.deepcopy(before)), None)
    first = alone.items[0] if alone.items else None
    if (
        isinstance(carried, PulseBlock)
        and isinstance(first, Heads)
        and carried.info == first.info
        and carried.headers.tobytes() == first.headers.tobytes()
    ):
        return dataclasses.replace(alone, before=before, after=before | alone.after)
    return survey_file(alone.path, settings, before)


def plan_volumes(
    surveys: Iterable[Survey], settings: Settings, stats: Stats
) -> Iterator[VolumeJob]:
    """Runs the pipeline's own dwell finder over the headers, so the cuts are those of one run."""
    parts: list[Part] = []
    job = VolumeJob()
    for event in _events(surveys, settings, stats, parts):
        if isinstance(event, Damage):
            stats.damage(event)
        elif isinstance(event, Count):
            stats.count(event.name, event.amount)
        else:
            job.events.append(event)
        if isinstance(event, VolumeEnd):
            first = int(job.plans[0].cuts["first"][0])
            parts[:] = [part for part in parts if part.end_pulse > first]
            job.parts = [part for part in parts if part.first_pulse < end_of(job.plans[-1])]
            yield job
            job = VolumeJob()


def end_of(plan: Plan) -> int:
    return int(plan.cuts["first"][-1] + plan.rays["pulses"][-1])


def _events(
    surveys: Iterable[Survey], settings: Settings, stats: Stats, parts: list[Part]
) -> Iterator[Event]:
    finder, pulses = DwellFinder(settings), 0
    for survey in surveys:
        count = sum(len(item.headers) for item in survey.items if isinstance(item, Heads))
        if count:
            parts.append(Part(survey.path, survey.before, pulses, pulses + count))
        pulses += count
        for item in survey.items:
            if isinstance(item, Damage):
                finder.mark_damage()
                yield item
                continue
            stats.count("pulses", len(item.headers))
            stats.count("samples", len(item.headers) * item.gates * item.info.mode.channels)
            yield from finder.push(item.info, item.headers, item.gates)
    yield from finder.end_volume()


def _without_samples(item: PulseBlock | Damage) -> Heads | Damage:
    if isinstance(item, Damage):
        return item
    return Heads(item.info, item.headers.copy(), item.samples.shape[2])
