"""What the pipeline has done, for summaries, the status topic and metrics."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rtproc.model.pulses import Damage

# Drivers and streams choose these texts, so their number is bounded.
_MAX_NAMES = 128
_MAX_REPORTS = 100


class Stats:
    """Safe to use from any thread. `on_damage` and `on_note` are called as things happen."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.counters: Counter[str] = Counter()
        self.damage_counts: Counter[str] = Counter()
        self.damage_reports: list[Damage] = []  # the first ones
        self.damage_events = 0
        self.notes: dict[str, None] = {}
        self.gauges: dict[str, float] = {}
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.queue_depths: Callable[[], dict[str, int]] = dict
        self.on_damage: Callable[[Damage], None] = lambda damage: None
        self.on_note: Callable[[str], None] = lambda text: None

    def count(self, name: str, amount: int = 1) -> None:
        with self._lock:
            self.counters[name] += amount

    def damage(self, damage: Damage) -> None:
        with self._lock:
            known = damage.kind in self.damage_counts or len(self.damage_counts) < _MAX_NAMES
            self.damage_counts[damage.kind if known else "other"] += damage.count
            self.damage_events += 1
            if len(self.damage_reports) < _MAX_REPORTS:
                self.damage_reports.append(damage)
        self.on_damage(damage)

    def note(self, text: str) -> None:
        with self._lock:
            if text in self.notes or len(self.notes) >= _MAX_NAMES:
                return
            self.notes[text] = None
        self.on_note(text)

    def gauge(self, values: Mapping[str, float]) -> None:
        with self._lock:
            self.gauges.update(values)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Adds the calling thread's CPU time, so that waiting for a turn is not counted."""
        start_s = time.thread_time()
        try:
            yield
        finally:
            taken_s = time.thread_time() - start_s
            with self._lock:
                self.seconds[stage] += taken_s

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            return {
                "counters": dict(self.counters),
                "damage": dict(self.damage_counts),
                "stage_seconds": dict(self.seconds),
                "gauges": dict(self.gauges),
                "notes": list(self.notes),
                "queues": self.queue_depths(),
            }
