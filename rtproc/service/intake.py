"""The service's end of the link to the driver: one driver at a time, and nothing unchecked."""

import contextlib
import enum
import logging
import queue
import threading
import time
from collections import deque
from dataclasses import dataclass, field

import zmq
from zmq.utils.monitor import recv_monitor_message

from rtproc.model.pulses import Damage, PulseBlock
from rtproc.model.text import printable
from rtproc.pipeline.stats import Stats
from rtproc.service.listening import Listener
from rtproc.wire.frames import Frames, Header, WireError, entry, integer, number, pack_header, split
from rtproc.wire.pulses import SILENCE_S, WINDOW_BYTES, BlockCodec, cost_bytes, decode_damage
from rtproc.wire.shared import ReadRing
from rtproc.wire.sockets import Bell, close_watched, unique_name

log = logging.getLogger("rtproc.service")

_NO_HANDSHAKE = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class Mark(enum.Enum):
    START = enum.auto()
    END = enum.auto()
    LEAVE = enum.auto()  # an end after which another driver may go on with the stream


@dataclass(eq=False)
class Session:
    """One run of one driver, over any number of connections."""

    key: str
    name: str
    live: bool
    joined_late: bool  # an earlier run of the service took the beginning
    resumes: bool  # it goes on from where an earlier run of the driver got to
    received: int  # the number of the last message queued
    taken: int  # and of the last one given to the pipeline
    stored: int  # and of the last one that a kill would not undo
    run: str = field(default_factory=unique_name)  # tells the driver that we knew nothing of it
    route: bytes = b""
    old_routes: deque[bytes] = field(default_factory=lambda: deque(maxlen=64))
    heard_s: float = 0.0
    ended: bool = False
    damage: dict[str, int] = field(default_factory=dict)  # filled in at the end
    ring: ReadRing | None = None


@dataclass(frozen=True)
class Arrival:
    session: Session
    number: int
    item: PulseBlock | Damage | Mark
    since_s: float  # when the driver got it, by our monotonic clock
    received_s: float = field(default_factory=time.monotonic)


class Intake:
    """Receives on its own thread. The feeder calls `next` and `done`."""

    def __init__(self, listener: Listener, endpoint: str, stats: Stats) -> None:
        self._stats = stats
        options = {zmq.ROUTER_MANDATORY: 1, zmq.RCVHWM: 16}
        self._socket = listener.bind(zmq.ROUTER, endpoint, "driver", options)
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | _NO_HANDSHAKE)
        self.session: Session | None = None
        self._codec = BlockCodec()
        self._queue: queue.SimpleQueue[Arrival | None] = queue.SimpleQueue()
        self._queued_bytes = self._done_bytes = 0  # totals, each with one writer
        self._farewells = 0  # disconnections that are to be expected
        self._accepting = self._running = True
        self._bell = Bell()
        self.thread = threading.Thread(target=self._run, name="intake", daemon=True)

    @property
    def waiting_bytes(self) -> int:
        return self._queued_bytes - self._done_bytes

    @property
    def driver(self) -> Session | None:
        """The session, if its driver is there."""
        session = self.session
        there = session and not session.ended and time.monotonic() - session.heard_s < SILENCE_S
        return session if there else None

    def next(self, timeout_s: float) -> Arrival | None:
        """None after `refuse_more`. Raises `queue.Empty` if nothing comes in time."""
        return self._queue.get(timeout=timeout_s)

    def done(self, arrival: Arrival) -> None:
        arrival.session.taken = arrival.number
        self._done_bytes += cost_bytes(arrival.item)
        self._bell.ring()

    def refuse_more(self) -> None:
        self._accepting = False
        self._queue.put(None)

    def close(self) -> None:
        self._running = False
        self._bell.ring()
        if self.thread.is_alive():
            self.thread.join()
        self._socket.linger = 200  # for the last acknowledgement
        close_watched(self._socket, self._monitor)
        self._bell.close()

    def _run(self) -> None:
        poller = zmq.Poller()
        poller.register(self._bell.fd, zmq.POLLIN)
        poller.register(self._monitor, zmq.POLLIN)
        while self._monitor.poll(0):  # drivers that tried while we were starting
            recv_monitor_message(self._monitor)
        while self._running:
            # A driver that ignores its window meets TCP's.
            has_room = self._accepting and self.waiting_bytes < 4 * WINDOW_BYTES
            poller.register(self._socket, zmq.POLLIN if has_room else 0)
            ready = dict(poller.poll())
            if self._bell.fd in ready:
                self._bell.clear()
                self._acknowledge()
            if self._socket in ready:
                route, *frames = self._socket.recv_multipart(copy=False)
                self.handle(route.bytes, [frame.buffer for frame in frames])
            elif self._monitor in ready:
                event = recv_monitor_message(self._monitor)["event"]
                if event == zmq.EVENT_DISCONNECTED:
                    self._disconnected()
                else:
                    self._no_handshake(event)
        self._acknowledge()

    def handle(self, route: bytes, frames: Frames) -> None:
        try:
            topic, header = split(frames)
            session = self.session
            if topic == "hello":
                self._greet(route, header)
            elif topic not in ("ping", "pulses", "damage", "end"):
                raise WireError(f"{printable(topic)!r} is not a message that a driver sends")
            elif session is None or route != session.route:
                # What the driver sent just before it connected anew will come again.
                if session is None or route not in session.old_routes:
                    self._stats.count("refused_stray")
                self._reply(route, b"reset", {})
            else:
                session.heard_s = time.monotonic()
                if topic == "ping":
                    self._acknowledge()
                else:
                    self._take(session, topic, header, frames)
        except WireError as error:
            self._stats.count(f"refused_{error.reason}")
            log.warning("message refused", extra={"reason": error.reason, "cause": str(error)})
            self._refuse(route, error)

    def _greet(self, route: bytes, header: Header) -> None:
        key, name = entry(header, "session", str), printable(entry(header, "name", str))
        live, taken = entry(header, "live", bool), integer(header, "taken")
        session = self.session
        if session is None or session.key != key:
            # A driver that was killed has no connection left, so its successor need not wait.
            if session and self.driver and session.route != route and self._acknowledge():
                self._farewells += 1
                raise WireError(f"another driver ({session.name}) is sending", "second_driver")
            resumes = header.get("resumes") is True
            session = self.session = Session(
                key, name, live, taken > 0, resumes, taken, taken, taken
            )
            if header.get("shares_memory") is True and self.endpoint.startswith("ipc://"):
                with contextlib.suppress(OSError):  # the driver then sends frames
                    session.ring = ReadRing()
            self._put(Arrival(session, taken, Mark.START, time.monotonic()))
        session.old_routes.append(session.route)
        session.route, session.heard_s = route, time.monotonic()
        log.info("driver connected", extra={"driver": name, "live": str(live).lower()})
        self._acknowledge()

    def _take(self, session: Session, topic: str, header: Header, frames: Frames) -> None:
        count = integer(header, "number", 1)
        if count <= session.received:  # sent again after a cut
            return
        if session.ended:
            raise WireError("this session has ended: say hello with a new one")
        item: PulseBlock | Damage | Mark = Mark.LEAVE if header.get("resumes") is True else Mark.END
        waited_s = 0.0
        try:
            if topic == "pulses":
                waited_s = number(header, "waited_s", 0, 1e9) if "waited_s" in header else 0.0
                if session.ring and "shared" in header:
                    frames = [*frames, session.ring.frame(count, entry(header, "shared", dict))]
                item = self._codec.decode(header, frames)
            elif topic == "damage":
                item = decode_damage(header)
        except WireError as error:
            item = Damage(f"refused_{error.reason}", f"message {count}", str(error))
            self._refuse(session.route, error)
        session.received, session.ended = count, isinstance(item, Mark)
        self._farewells += session.ended
        if session.ended:
            session.ring = None
        self._put(Arrival(session, count, item, session.heard_s - waited_s))

    def _put(self, arrival: Arrival) -> None:
        self._queued_bytes += cost_bytes(arrival.item)
        self._queue.put(arrival)

    def _no_handshake(self, event: int) -> None:
        self._farewells += 1  # no link was made, so none breaks
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:  # the listener has named and counted the key
            return
        if self._socket.curve_server:
            self._stats.count("refused_keys")
            cause = "it has no security.key_file, or its security.service_key is not this service's"
        elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            self._stats.count("refused_keys")
            cause = "it uses a key, but this service has no security.key_file"
        else:
            cause = "it gave up or is no driver, or it alone has a security.key_file"
        log.warning("a connection to the input was refused", extra={"cause": cause})

    def _disconnected(self) -> None:
        if self._farewells:
            self._farewells = min(self._farewells, 8) - 1
        else:
            # ZeroMQ hangs up on a frame over the limit, and does not tell us that this was why.
            self._stats.count("broken_links")
            log.warning("a driver's link broke, or it sent an oversized frame")

    def _refuse(self, route: bytes, error: WireError) -> None:
        self._reply(route, b"refused", {"reason": error.reason, "cause": str(error)})

    def _acknowledge(self) -> bool:
        if (session := self.session) is None:
            return False
        header = {
            "run": session.run,
            "stored": session.stored,
            "taken": session.taken,
            "window_bytes": WINDOW_BYTES,
            "damage": session.damage,
        }
        if session.ring:
            header["shared"] = session.ring.state(session.received)
        return self._reply(session.route, b"ack", header)

    def _reply(self, route: bytes, topic: bytes, header: Header) -> bool:
        """False if that connection is gone."""
        try:
            self._socket.send_multipart([route, topic, pack_header(header)], zmq.DONTWAIT)
        except zmq.ZMQError as error:
            return error.errno == zmq.EAGAIN
        return True
