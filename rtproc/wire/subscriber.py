"""Listening to a service from Python."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import zmq

from rtproc.model.errors import SettingsError
from rtproc.model.rays import Rays
from rtproc.model.settings import Settings
from rtproc.model.settings.load import make_settings
from rtproc.wire.frames import Header, WireError, entry, integer, split
from rtproc.wire.results import ResultDecoder, Spectrum, spectrum_place
from rtproc.wire.sockets import Connector, close_watched

TOPICS = ("ray", "sweep", "status")

Item = Rays | Spectrum | Header


class Subscription:
    """What a service publishes, decoded. It reconnects by itself. Use it from one thread.

    A `ray` is `Rays` of length 1, a `sweep` is a `Sweep`, and a `status` is a dict. `lost` counts
    the messages of each topic that this subscriber missed, and under "refused" unreadable ones.
    """

    def __init__(
        self,
        connector: Connector,
        topics: str | Iterable[str],
        timeout_s: float | None = None,
        context: zmq.Context | None = None,
    ) -> None:
        self.lost: Counter[str] = Counter()
        self._connector, self._timeout_s = connector, timeout_s
        self._decoder = ResultDecoder()
        self._last: dict[str, tuple[str, int] | None] = {}  # run and sequence, by topic
        self._early: list[Item] = []
        self._socket, self._monitor = connector.connect(
            context or zmq.Context.instance(), zmq.SUB, {}
        )
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        try:
            for topic in [topics] if isinstance(topics, str) else topics:
                self.add(topic)
        except SettingsError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Any]:
        while (item := self.receive(self._timeout_s)) is not None:
            yield item

    def close(self) -> None:
        if not self._socket.closed:
            close_watched(self._socket, self._monitor)

    def add(self, topic: str) -> None:
        if topic not in TOPICS and spectrum_place(topic) is None:
            raise SettingsError(f"{topic!r} is not a topic; choose from {', '.join(TOPICS)}")
        if topic not in self._last:
            self._last[topic] = None
            self._socket.subscribe(topic)

    def remove(self, topic: str) -> None:
        if topic in self._last:
            del self._last[topic]
            self._socket.unsubscribe(topic)

    def wait_connected(self, timeout_s: float | None = None) -> bool:
        """Waits until the service knows of this subscriber, so that nothing later is missed."""
        wanted = "status" in self._last
        self.add("status")  # the service answers a subscription to it at once
        item = self.receive(timeout_s)
        if not wanted:
            self.remove("status")
        if item is not None and (wanted or not isinstance(item, dict)):
            self._early.insert(0, item)
        return item is not None

    def receive(self, timeout_s: float | None = None) -> Item | None:
        """The next item, or None if there was none in time."""
        if self._early:
            return self._early.pop(0)
        until_s = None if timeout_s is None else time.monotonic() + timeout_s
        while True:
            wait_ms = (
                None if until_s is None else math.ceil(1000 * max(until_s - time.monotonic(), 0))
            )
            ready = dict(self._poller.poll(wait_ms))
            if self._monitor in ready:
                self._connector.check(self._monitor)
                continue
            if not ready:
                return None
            try:
                item = self._decode(self._socket.recv_multipart())
            except WireError as error:
                if error.reason == "version":
                    raise
                self.lost["refused"] += 1
                continue
            if item is not None:
                return item

    def _decode(self, frames: list[bytes]) -> Item | None:
        topic, header = split(frames)
        if topic not in self._last:
            return None
        run, sequence = entry(header, "run", str), integer(header, "sequence")
        last = self._last[topic]
        if topic in TOPICS and last and last[0] == run and sequence > last[1] + 1:
            self.lost[topic] += sequence - last[1] - 1
        self._last[topic] = (run, sequence)
        return self._decoder.decode(topic, header, frames)


def subscribe(
    endpoint: str | None = None,
    topics: str | Iterable[str] = "sweep",
    *,
    settings: Settings | Mapping[str, Any] | None = None,
    timeout_s: float | None = None,
) -> Subscription:
    """Listen to a service: `for sweep in subscribe("tcp://127.0.0.1:7551"): ...`.

    `topics` are any of "ray", "sweep" and "status". Iteration ends after `timeout_s` without a
    message, or never. `settings` gives the CURVE keys, and the endpoint if there is none.
    """
    if not isinstance(settings, Settings):
        settings = make_settings(settings)
    connector = Connector(endpoint or settings.service.publish, settings.security)
    return Subscription(connector, topics, timeout_s)
