"""Passes a receiver's or a growing folder's pulses on to a service, until told to stop."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator

from rtproc.model.errors import RtprocError
from rtproc.model.pulses import Damage, PulseBlock
from rtproc.model.settings import Settings
from rtproc.pipeline.sources import is_url, read_inputs
from rtproc.service.logs import log_damage
from rtproc.service.systemd import notify
from rtproc.wire.sender import Sender

log = logging.getLogger("rtproc.receive")

_PARTING_S = 10.0  # for the service to take what is left, and close the volume
_STUCK_S = 60.0


class Reception:
    def __init__(self, location: str, endpoint: str | None, settings: Settings) -> None:
        self.stopping = False
        self._location, self._endpoint = location, endpoint
        # A folder is its own buffer, so it can wait for the service. A receiver cannot.
        self._live = is_url(location)
        following = settings.input.model_copy(update={"follow": not self._live})
        self._settings = settings.model_copy(update={"input": following})
        self._alive_s: float | None = time.monotonic()  # None while waiting for the service
        self._failure: BaseException | None = None

    def run(self) -> Counter[str]:
        """Returns the damage when the source ends, or when `stopping` has been set."""
        items = read_inputs([self._location], self._settings, stopping=self._poll)
        with Sender(self._endpoint, self._settings, live=self._live, name="receive") as sender:
            pump = threading.Thread(target=self._pump, args=(items, sender), daemon=True)
            pump.start()
            log.info("ready", extra={"source": self._location})
            notify("READY=1")
            while pump.is_alive() and not self.stopping:
                pump.join(0.5)
                alive_s = self._alive_s
                if alive_s is None or time.monotonic() - alive_s < _STUCK_S:
                    notify("WATCHDOG=1")
            notify("STOPPING=1")
            pump.join(2.0)
            if self._failure:
                raise self._failure
            try:
                patience_s = _PARTING_S if sender.connected.is_set() else 1.0
                return sender.finish(patience_s if self.stopping else None)
            except RtprocError as error:
                if not self.stopping:
                    raise
                log.warning("stopped with pulses in hand", extra={"cause": str(error)})
                return Counter()

    def _poll(self) -> bool:
        """A driver asks this while it waits, which shows the watchdog that it is not stuck."""
        self._alive_s = time.monotonic()
        return self.stopping

    def _pump(self, items: Iterator[PulseBlock | Damage], sender: Sender) -> None:
        try:
            for item in items:
                if isinstance(item, Damage):
                    log_damage(item)
                self._alive_s = None
                sender.send(item)
                if self._poll():
                    return
        except BaseException as failure:
            self._failure = failure
