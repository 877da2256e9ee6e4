"""Gives what arrives to the pipeline, as one stream over restarts of the driver and the service."""

import logging
import math
import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Callable

from rtproc.model.pulses import Damage, PulseBlock, PulseFlag
from rtproc.model.settings.service import ServiceSettings
from rtproc.model.stream import StreamInfo
from rtproc.pipeline.pipeline import Pipeline
from rtproc.service.intake import Arrival, Intake, Mark, Session
from rtproc.service.outlet import Outlet
from rtproc.service.overload import Pace
from rtproc.service.seams import Pulse, in_one_volume, pulses_between, split_repeats
from rtproc.service.storage import Storage
from rtproc.wire.pacing import duration_s

log = logging.getLogger("rtproc.service")

_CATCHING_UP_S = 0.5  # a live block this old has waited in a buffer
_MOST_UNSTORED_BLOCKS = 2**16


class Feeder:
    """The one thread that calls the pipeline."""

    def __init__(
        self,
        intake: Intake,
        pipeline: Pipeline,
        outlets: list[Outlet],
        storage: Storage | None,
        settings: ServiceSettings,
    ) -> None:
        self._intake, self._pipeline = intake, pipeline
        self._outlets, self._storage = outlets, storage
        self.settings = settings
        self.pace = Pace()
        self.info: StreamInfo | None = None
        self.antenna: dict[str, float] | None = None  # at the newest pulse
        self.last_pulse_s = time.monotonic()
        self.busy_since_s: float | None = None
        self._oldest_s: float | None = None  # when the driver got the block in hand
        self._worst_lag_s = 0.0
        self._paced_s, self._paced_cpu_s = time.monotonic(), time.process_time()  # the last block
        self._session: Session | None = None
        self._streaming = False  # pulses have come since the last proper end
        self._volume_open = False  # so the pipeline knows the last pulse, and counts gaps itself
        self._damage_before: Counter[str] = Counter()
        self._last = storage.stored if storage else None  # the newest pulse taken, by any run
        self._may_repeat = False  # the driver began at a pulse that may have been taken
        self._unstored: deque[tuple[int, Pulse, Pulse]] = deque(maxlen=_MOST_UNSTORED_BLOCKS)
        self._stored_pulse, self._stored_number = self._last, 0
        self.thread = threading.Thread(target=self._run, name="feeder", daemon=True)

    def worst_lag_s(self) -> float:
        """The longest that a block waited for the pipeline, since the last call."""
        oldest_s, worst_s, self._worst_lag_s = self._oldest_s, self._worst_lag_s, 0.0
        return max(worst_s, 0.0 if oldest_s is None else time.monotonic() - oldest_s)

    def _run(self) -> None:
        while True:
            try:
                arrival = self._intake.next(timeout_s=0.5)
            except queue.Empty:
                self._idle()
                continue
            if arrival is None:
                break
            self.busy_since_s = time.monotonic()
            self._feed(arrival)
            self._confirm(arrival.number)
            self._intake.done(arrival)
            self.busy_since_s = None
        self._end_volume()
        if session := self._session:
            session.stored = session.taken
            if not (session.live or session.resumes):
                self._forget_stream()

    def _feed(self, arrival: Arrival) -> None:
        item, session = arrival.item, arrival.session
        if item is Mark.START:
            self._start(session)
        elif isinstance(item, Mark):
            self._end(session, for_good=item is Mark.END)
        elif isinstance(item, Damage):
            self._guarded(self._pipeline.push, item)
        else:
            self._oldest_s = arrival.since_s
            self._take(item, arrival.number)
            if session.live:
                self._keep_pace(duration_s(item), arrival)
            self._worst_lag_s, self._oldest_s = self.worst_lag_s(), None

    def _start(self, session: Session) -> None:
        self._session, self._stored_number = session, session.stored
        self._unstored.clear()
        self._may_repeat = session.joined_late or session.resumes
        if self._streaming:
            self._break(session, "the driver before this one stopped in mid-stream")
        if not (session.live or self._may_repeat):  # a replay starts afresh, as `process` does
            self._end_volume()
            self._forget_stream()
        elif self._streaming and not self._may_repeat:
            self._guarded(self._pipeline.interrupt)
        self._streaming = False
        self._damage_before = self._damage()
        if session.joined_late:
            self._break(session, "the stream began before this run of the service")
        for outlet in self._outlets:
            outlet.live, outlet.catching_up = session.live, False
            if self._may_repeat:
                outlet.expect_repeats()

    def _end(self, session: Session, for_good: bool) -> None:
        """A driver that only leaves may be followed by another, so its volume stays open."""
        if for_good:
            self._end_volume()
            self._streaming = False
            if not session.live:
                self._forget_stream()
        session.damage = dict(self._damage() - self._damage_before)
        log.info("stream ended" if for_good else "driver left", extra={"driver": session.name})

    def _take(self, arrived: PulseBlock, number: int) -> None:
        self.info, self.last_pulse_s = arrived.info, time.monotonic()
        block = self._without_repeats(arrived)
        if block is None:
            return
        first, last = Pulse.of(block.headers[0]), Pulse.of(block.headers[-1])
        if not self._volume_open:
            self._bridge(block)
        if self._last and first.time_ns < self._last.time_ns and not self._streaming:
            self._forget_stream()  # this is another one
        if self._storage and self._last is None:
            self._storage.begin_stream(first)
        self._streaming = self._volume_open = True
        self._last = last
        if self._storage:
            self._unstored.append((number, first, last))
        angles = {key: float(block.headers[key][-1]) for key in ("azimuth_deg", "elevation_deg")}
        self.antenna = angles if all(map(math.isfinite, angles.values())) else None
        for outlet in self._outlets:
            outlet.pulses(block)
        self._guarded(self._pipeline.push, block)

    def _without_repeats(self, block: PulseBlock) -> PulseBlock | None:
        if not (self._may_repeat and self._last):
            self._may_repeat = False
            return block
        repeated, fresh = split_repeats(block, self._last)
        self._may_repeat = fresh is None
        if repeated:
            self._pipeline.stats.count("repeated_pulses", len(repeated.headers))
            for outlet in self._outlets:
                outlet.repeated(repeated)
        return fresh

    def _bridge(self, block: PulseBlock) -> None:
        """Joins the stream to what came before a restart or a long silence."""
        last, first = self._last, block.headers[0]
        if last and (missing := pulses_between(last, first)):
            cause = f"{missing} pulses are missing since the last one that was kept"
            lost = Damage("lost_pulses", f"pulse {first['sequence']}", cause, missing)
            self._pipeline.stats.damage(lost)
        if self._storage and self._storage.adopted:
            if last and in_one_volume(last, Pulse.of(first)):
                self._pipeline.resume_volume(self._storage.resume_volume(last))
            else:
                self._storage.end_volume()

    def _forget_stream(self) -> None:
        self._last = None
        if self._storage:
            self._storage.forget_stream()

    def _confirm(self, taken: int) -> None:
        """Finds the last message that the driver need not keep, since a kill would not undo it."""
        if self._session is None:
            return
        if self._storage is None:
            self._stored_number = taken
        elif (pulse := self._storage.stored) and pulse is not self._stored_pulse:
            self._stored_pulse = pulse
            for number, first, last in self._unstored:
                if pulse.is_between(first, last):
                    self._stored_number = number if pulse == last else number - 1
                    break
            while self._unstored and self._unstored[0][0] <= self._stored_number:
                self._unstored.popleft()
        recorded = taken - max(outlet.unwritten_blocks for outlet in self._outlets)
        self._session.stored = max(self._session.stored, min(self._stored_number, recorded))

    def _break(self, session: Session, cause: str) -> None:
        self._pipeline.stats.damage(Damage("stream_breaks", session.name, cause))

    def _idle(self) -> None:
        self._reset_pace()
        silent_s = time.monotonic() - self.last_pulse_s
        if self._volume_open and self._last and self._last.flags & PulseFlag.VOLUME_END:
            self._end_volume(wait=False)  # the radar rests until its next volume
        elif silent_s > self.settings.idle_s and self._has_volume():
            log.warning("no pulses, closing the volume")
            self._end_volume(wait=False)
        if self._session:
            self._confirm(self._session.taken)

    def _has_volume(self) -> bool:
        return self._volume_open or bool(self._storage and self._storage.adopted)

    def _end_volume(self, wait: bool = True) -> None:
        self._reset_pace()
        self._volume_open = False
        self._guarded(self._pipeline.end_volume)
        for outlet in self._outlets:
            outlet.pause()
            if wait:
                outlet.backlog.drain()

    def _keep_pace(self, radar_s: float, arrival: Arrival) -> None:
        now_s, cpu_s = time.monotonic(), time.process_time()
        # On a starved computer, much time is lost between one block and the next.
        busy_s, lag_s = now_s - max(self._paced_s, arrival.received_s), now_s - arrival.since_s
        self.pace.add(radar_s, busy_s, cpu_s - self._paced_cpu_s, lag_s)
        self._paced_s, self._paced_cpu_s = now_s, cpu_s
        self._shed()
        catching_up = lag_s > _CATCHING_UP_S and self.pace.load == "normal"
        # Catching up must not outrun the disks. They get most of the time that it gains.
        until_s = now_s + self.pace.rest_s
        for outlet in self._outlets:
            outlet.catching_up = catching_up
            if catching_up:
                outlet.backlog.wait_for_room(until_s - time.monotonic())

    def _reset_pace(self) -> None:
        self.pace.reset()
        self._paced_s, self._paced_cpu_s = time.monotonic(), time.process_time()
        self._shed()

    def _shed(self) -> None:
        before = self.pace.load
        if (load := self.pace.judge(self.settings.max_lag_s)) != before:
            self._pipeline.hurry, self._pipeline.dropping = load != "normal", load == "dropping"
            level = logging.INFO if load == "normal" else logging.WARNING
            details = {"load": load, "lag_s": round(self.pace.behind_s, 3)}
            log.log(level, "load changed", extra=details)

    def _damage(self) -> Counter[str]:
        return Counter(self._pipeline.stats.snapshot()["damage"])

    def _guarded(self, call: Callable[..., None], *arguments: object) -> None:
        """The pipeline raises one failure a call, so it is asked until it has no more."""
        while True:
            try:
                return call(*arguments)
            except Exception as error:
                log.exception("a stage failed")
                self._pipeline.stats.damage(Damage("failed_stages", "pipeline", str(error)))
                call, arguments = self._pipeline.check, ()
