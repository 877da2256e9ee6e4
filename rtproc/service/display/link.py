"""The display's subscription to a service, on a thread of its own."""

import threading
import time
from collections.abc import Callable

from rtproc.model.errors import RtprocError
from rtproc.model.rays import Rays, Sweep
from rtproc.service.display.scans import Scans
from rtproc.service.status import Status
from rtproc.wire.results import Spectrum
from rtproc.wire.subscriber import Subscription

_WAIT_S = 0.1
_ASK_AGAIN_S = 15.0  # a service that had no place left forgets that we asked


class Link:
    """Set `places` to the spectrum topics wanted; `spectra` then holds the newest of each."""

    def __init__(self, subscribe: Callable[[], Subscription], scans: Scans) -> None:
        self.places: frozenset[str] = frozenset()
        self.spectra: dict[str, Spectrum] = {}
        self.status: Status | None = None
        self.heard_s: float | None = None  # when the last status came
        self.missed = 0
        self.error: RtprocError | None = None
        self._subscribe, self._scans = subscribe, scans
        self._asked_s: dict[str, float] = {}
        self._closing = threading.Event()
        self.thread = threading.Thread(target=self._run, name="display", daemon=True)

    def close(self) -> None:
        self._closing.set()
        if self.thread.is_alive():
            self.thread.join()

    def _run(self) -> None:
        try:
            with self._subscribe() as stream:
                while not self._closing.is_set():
                    self._ask(stream)
                    self._take(stream.receive(_WAIT_S))
                    self.missed = sum(stream.lost.values())
        except RtprocError as error:
            self.error = error

    def _ask(self, stream: Subscription) -> None:
        places, now_s = self.places, time.monotonic()
        for topic, asked_s in list(self._asked_s.items()):
            if topic not in places:
                self.spectra.pop(topic, None)
            elif topic in self.spectra or now_s - asked_s < _ASK_AGAIN_S:
                continue
            stream.remove(topic)
            del self._asked_s[topic]
        for topic in places - self._asked_s.keys():
            stream.add(topic)
            self._asked_s[topic] = now_s

    def _take(self, item: object) -> None:
        if isinstance(item, Sweep):
            self._scans.add_sweep(item)
        elif isinstance(item, Rays):
            self._scans.add_rays(item)
        elif isinstance(item, Spectrum):
            self.spectra[item.topic] = item
        elif isinstance(item, dict):
            self.status, self.heard_s = item, time.monotonic()
