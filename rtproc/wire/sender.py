"""A driver's end of the link to the service."""

import logging
import threading
import time
from collections import Counter, deque
from dataclasses import dataclass
from typing import Self

import zmq

from rtproc.model.errors import RtprocError
from rtproc.model.pulses import Damage, PulseBlock
from rtproc.model.settings import Settings
from rtproc.model.text import printable
from rtproc.wire.frames import Frames, Header, entry, integer, pack_header, split
from rtproc.wire.pulses import (
    SILENCE_S,
    WINDOW_BYTES,
    BlockCodec,
    cost_bytes,
    encode_damage,
    in_messages,
)
from rtproc.wire.shared import WriteRing
from rtproc.wire.sockets import Bell, Connector, close_watched, send_frames, unique_name

log = logging.getLogger("rtproc.sender")

_PING_S = 1


@dataclass(frozen=True)
class _End:
    resumes: bool


@dataclass
class _Entry:
    item: PulseBlock | Damage | _End
    cost_bytes: int
    queued_s: float
    pulses_so_far: int = 0  # given to this sender, with this entry's
    number: int = 0
    shared: Header | None = None  # where its samples lie in the service's memory


class Sender:
    """Sends blocks and damage to a service, which may start later, restart or be cut off.

    What was sent is kept until the service has taken it, and sent again after a cut. While there
    is room, blocks are kept further, until their sweep is on disk: a service that was killed gets
    them again. If the service is behind, `send` waits; but a `live` sender never does: it drops
    its oldest blocks and reports them as damage.

    A sender that `resumes` goes on with an earlier one's stream, and may repeat some of it.
    """

    def __init__(
        self,
        endpoint: str | None = None,
        settings: Settings | None = None,
        *,
        live: bool = False,
        name: str = "driver",
        resumes: bool = False,
    ) -> None:
        settings = settings or Settings.model_construct()
        self._connector = Connector(endpoint or settings.service.input, settings.security)
        self._hello = {"session": unique_name(), "live": live, "name": printable(name)}
        self._hello["resumes"] = resumes
        self._hello["shares_memory"] = self._connector.endpoint.startswith("ipc://")
        self._live = live
        self._buffer_bytes = settings.service.driver_buffer_mb * 1e6
        self._limit_bytes = self._buffer_bytes if live else 2**23
        self.dropped_pulses = 0
        self.stored_pulses = 0  # how many of the pulses given will never be needed again
        self._given_pulses = 0
        self._damage: Counter[str] = Counter()

        self._changed = threading.Condition()
        self._waiting: deque[_Entry] = deque()
        self._waiting_bytes = 0
        self._unstored: deque[_Entry] = deque()  # taken, but a kill of the service would undo it
        self._unstored_bytes = 0
        self._unreported: Counter[str] = Counter()  # dropped, by kind of damage
        self._failure: Exception | None = None
        self._finished = self._closing = False

        # Only the link's thread touches these.
        self._sent: deque[_Entry] = deque()
        self._sent_bytes = self._number = self._taken = 0
        self._run: object = None  # of the service
        self._window_bytes = WINDOW_BYTES
        self._codec = BlockCodec()
        self._ring: WriteRing | None = None

        self.connected = threading.Event()
        self._bell = Bell()
        self._thread = threading.Thread(target=self._keep_link, name="sender", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def wait_connected(self) -> None:
        """Returns once a service has accepted this driver."""
        with self._changed:
            self._changed.wait_for(lambda: self.connected.is_set() or self._failure)
            self._raise_failure()

    def send(self, item: PulseBlock | Damage) -> None:
        for part in in_messages(item) if isinstance(item, PulseBlock) else (item,):
            self._queue(part)

    def finish(self, timeout_s: float | None = None, *, resumes: bool = False) -> Counter[str]:
        """Ends the stream, and waits until the service has processed it and closed the volume.

        Gives all damage by kind, whether the driver or the service found it. With `resumes`, the
        volume stays open for the next driver.
        """
        self._queue(_End(resumes))
        with self._changed:
            if not self._changed.wait_for(lambda: self._finished or self._failure, timeout_s):
                raise RtprocError(f"the service at {self._connector.endpoint} did not answer")
            self._raise_failure()
        return self._damage

    def close(self) -> None:
        """Drops whatever has not been sent. Call `finish` first to lose nothing."""
        self._closing = True
        self._bell.ring()
        self._thread.join()
        self._bell.close()

    def _raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def _queue(self, item: PulseBlock | Damage | _End) -> None:
        ends = isinstance(item, _End)
        with self._changed:
            while not ends and self._waiting_bytes >= self._limit_bytes and not self._failure:
                if self._live:
                    self._drop_oldest()
                else:
                    self._changed.wait()
            self._raise_failure()
            self._given_pulses += len(item.headers) if isinstance(item, PulseBlock) else 0
            self._waiting.append(
                _Entry(item, cost_bytes(item), time.monotonic(), self._given_pulses)
            )
            self._waiting_bytes += self._waiting[-1].cost_bytes
            self._make_room()
        self._bell.ring()

    def _make_room(self) -> None:
        """Pulses that no service has seen come before those that one may want again."""
        while self._unstored and self._unstored_bytes + self._waiting_bytes > self._buffer_bytes:
            self._unstored_bytes -= self._unstored.popleft().cost_bytes

    def _drop_oldest(self) -> None:
        oldest = self._waiting.popleft()
        self._waiting_bytes -= oldest.cost_bytes
        if isinstance(oldest.item, PulseBlock):
            self.dropped_pulses += len(oldest.item.headers)
            self._unreported["dropped_pulses"] += len(oldest.item.headers)
            log.warning("buffer is full, dropping blocks", extra={"pulses": self.dropped_pulses})
        elif isinstance(oldest.item, Damage):
            self._unreported[oldest.item.kind] += oldest.item.count

    def _keep_link(self) -> None:
        try:
            with zmq.Context() as context:
                while not (self._closing or self._finished):
                    # A new socket each time, so that nothing stale waits in ZeroMQ's queue.
                    link, monitor = self._connector.connect(context, zmq.DEALER, {zmq.SNDHWM: 0})
                    try:
                        self._converse(link, monitor)
                    finally:
                        self.connected.clear()
                        close_watched(link, monitor)
        except Exception as error:
            with self._changed:
                self._failure = error
                self._changed.notify_all()

    def _converse(self, link: zmq.Socket, monitor: zmq.Socket) -> None:
        """One connection, from `hello` until it fails or the stream ends."""
        poller = zmq.Poller()
        for source in (link, monitor, self._bell.fd):
            poller.register(source, zmq.POLLIN)
        send_frames(link, [b"hello", pack_header({**self._hello, "taken": self._taken})])
        heard_s = pinged_s = time.monotonic()
        refused = False
        while not (self._closing or self._finished):
            ready = dict(poller.poll(1000 * _PING_S))
            now_s = time.monotonic()
            if self._bell.fd in ready:
                self._bell.clear()
            try:
                if link in ready:
                    heard_s = now_s
                    if not self._answer(link, *split(link.recv_multipart())):
                        return
                elif monitor in ready and not link.poll(0):
                    self._connector.check(monitor)
                    if self.connected.is_set():
                        log.warning("lost the service", extra={"at": self._connector.endpoint})
                        return
            except RtprocError as error:
                if not self._live:
                    raise
                log.error("refused, will try again", extra={"cause": str(error)})
                refused = True
            if now_s - heard_s > (_PING_S if refused else SILENCE_S):
                if not refused:
                    log.warning("waiting for a service", extra={"at": self._connector.endpoint})
                return
            if self.connected.is_set():
                self._send_waiting(link)
                if now_s - pinged_s >= _PING_S:
                    pinged_s = now_s
                    send_frames(link, [b"ping", pack_header({})])

    def _answer(self, link: zmq.Socket, topic: str, header: Header) -> bool:
        """Acts on what the service said. False if the connection must be made anew."""
        if topic == "reset":
            return False
        if topic == "refused":
            cause = printable(entry(header, "cause", str), 500)
            if not self.connected.is_set():
                raise RtprocError(f"the service at {self._connector.endpoint} refused: {cause}")
            log.error("the service refused a message", extra={"cause": cause})
        elif topic == "ack":
            self._acknowledged(link, header)
        return True

    def _acknowledged(self, link: zmq.Socket, header: Header) -> None:
        self._taken = integer(header, "taken")
        self._window_bytes = integer(header, "window_bytes", 1, 2**30)
        run, self._run = self._run, header.get("run")
        if run != self._run:
            self._start_over()
            offered = self._hello["shares_memory"] and "shared" in header
            self._ring = WriteRing.open(entry(header, "shared", dict)) if offered else None
        if self._ring and "shared" in header:
            self._ring.free(integer(entry(header, "shared", dict), "freed"))
        ended = self._release(integer(header, "stored") if "stored" in header else self._taken)
        if ended:
            damage = entry(header, "damage", dict)
            self._damage.update({printable(kind): integer(damage, kind) for kind in damage})
        if ended or not self.connected.is_set():
            for unconfirmed in self._sent:
                self._transmit(link, unconfirmed)
            with self._changed:
                self._finished = ended
                self.connected.set()
                self._changed.notify_all()

    def _start_over(self) -> None:
        """This service knows nothing of us, so all that is held goes again, under new numbers."""
        with self._changed:
            held = [*self._unstored, *self._sent]
            self._waiting.extendleft(reversed(held))
            self._waiting_bytes += sum(each.cost_bytes for each in held)
            self._unstored.clear()
            self._sent.clear()
            self._unstored_bytes = self._sent_bytes = 0
            self._number = self._taken

    def _release(self, stored: int) -> bool:
        """Lets go of what the service needs no more. True if it has taken the end."""
        ended = False
        with self._changed:
            while self._sent and self._sent[0].number <= self._taken:
                taken = self._sent.popleft()
                self._sent_bytes -= taken.cost_bytes
                ended = isinstance(taken.item, _End)
                if isinstance(taken.item, PulseBlock):
                    self._unstored.append(taken)
                    self._unstored_bytes += taken.cost_bytes
            while self._unstored and self._unstored[0].number <= stored:
                done = self._unstored.popleft()
                self._unstored_bytes -= done.cost_bytes
                self.stored_pulses = done.pulses_so_far
            self._make_room()
        return ended

    def _send_waiting(self, link: zmq.Socket) -> None:
        while self._waiting and self._sent_bytes < self._window_bytes:
            with self._changed:
                if self._unreported:
                    kind, count = self._unreported.popitem()
                    lost = Damage(kind, "the driver", "its buffer was full", count)
                    following = _Entry(lost, cost_bytes(lost), time.monotonic())
                else:
                    following = self._waiting.popleft()
                    self._waiting_bytes -= following.cost_bytes
                    self._changed.notify_all()
            following.number = self._number = self._number + 1
            following.shared = None
            if self._ring and isinstance(following.item, PulseBlock):
                following.shared = self._ring.put(following.number, following.item.samples)
            self._sent.append(following)
            self._sent_bytes += following.cost_bytes
            self._transmit(link, following)

    def _transmit(self, link: zmq.Socket, queued: _Entry) -> None:
        item = queued.item
        arrays: Frames = []
        if isinstance(item, PulseBlock):
            topic, (header, arrays) = b"pulses", self._codec.encode(item, queued.shared)
            header["waited_s"] = time.monotonic() - queued.queued_s
        elif isinstance(item, Damage):
            topic, header = b"damage", encode_damage(item)
        else:
            topic, header = b"end", {"resumes": item.resumes}
        header["number"] = queued.number
        send_frames(link, [topic, pack_header(header), *arrays], copy=False)
