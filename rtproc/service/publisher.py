"""Publishes rays, sweeps, status and spectra. No subscriber can stall it or fill its memory."""

import logging
import threading
import time
from collections import Counter
from functools import partial

import zmq

from rtproc.model.fields import FIELDS
from rtproc.model.rays import Dwells, Rays, Sweep
from rtproc.model.settings import Settings
from rtproc.model.stages import Sink
from rtproc.pipeline.stats import Stats
from rtproc.priority import give_way
from rtproc.service.backlog import sweep_bytes
from rtproc.service.listening import Listener
from rtproc.service.outlet import Outlet
from rtproc.service.spectra import spectra_at
from rtproc.wire.frames import Frames, Header, pack_header
from rtproc.wire.results import (
    Message,
    Place,
    RayEncoder,
    encode_spectrum,
    encode_sweep,
    spectrum_place,
)
from rtproc.wire.sockets import send_frames
from rtproc.wire.subscriber import TOPICS

log = logging.getLogger("rtproc.service")

LOCAL_ENDPOINT = "inproc://published"
MAX_SPECTRA = 16

_READABLE = int(zmq.POLLIN)

_SWEEP_BYTES_S = 100e6  # fits gigabit Ethernet, so that rays do not queue behind a sweep
# A replay or a catch-up can outrun anyone, so it waits for a full queue: briefly, and seldom.
_LONGEST_WAIT_S = 0.5
_WAITING_SHARE = 0.05
_PATIENCE_S = 2.0


class Publisher(Sink, Outlet):
    wants_provisional = True

    def __init__(self, listener: Listener, settings: Settings, run: str, stats: Stats) -> None:
        options = {
            zmq.SNDHWM: settings.service.subscriber_queue_messages,
            zmq.XPUB_NODROP: 1,  # so that we learn of a full queue
            zmq.XPUB_VERBOSE: 1,
            zmq.MAXMSGSIZE: 4096,  # subscriptions and handshakes
            zmq.SNDTIMEO: 0,
        }
        self._socket = listener.bind(zmq.XPUB, settings.service.publish, "subscriber", options)
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._socket.bind(LOCAL_ENDPOINT)
        self._run, self._stats = run, stats
        self._lock = threading.Lock()  # for the socket, and the four below
        self._prefixes: set[str] = set()
        self._places: dict[str, Place] = {}
        self._sequences: Counter[str] = Counter()
        self._patience_s, self._patient_at_s = _PATIENCE_S, time.monotonic()
        self.status_asked = False
        self._next_settings = self._settings = settings
        self._sweep_key: object = None
        self._encoder = RayEncoder()
        super().__init__("publishing")

    def rays(self, rays: Rays, dwells: Dwells) -> None:
        info = rays.info
        if (key := (info.volume_index, info.sweep_index, info.start_ns)) != self._sweep_key:
            self._sweep_key, self._settings = key, self._next_settings
        self.read_subscriptions()
        if self._wanted("ray"):
            for message in self._encoder.encode(rays, self._settings.wanted_fields):
                self._send("ray", message)
        if self._places:
            for spectrum in spectra_at(dict(self._places), rays, dwells, self._settings):
                self._send(spectrum.topic, encode_spectrum(spectrum))

    def sweep(self, sweep: Sweep) -> None:
        if self._wanted("sweep"):
            self.backlog.submit(partial(self._send_sweep, sweep), sweep_bytes(sweep))

    def status(self, status: Header) -> None:
        self.status_asked = False
        if self._wanted("status"):
            self._send("status", ({**status, "arrays": []}, []))

    def reconfigure(self, settings: Settings) -> None:
        self._next_settings = settings

    def close(self) -> None:
        super().close()
        self._socket.close(linger=2000)

    def read_subscriptions(self) -> None:
        with self._lock:
            for _ in range(1000):  # a flood of them must not hold up the rays
                if not self._socket.get(zmq.EVENTS) & _READABLE:  # type: ignore[operator]
                    return
                message = self._socket.recv()
                if message[:1] in (b"\0", b"\1"):
                    self._note_subscription(message[1:].decode("latin-1"), bool(message[0]))

    def _note_subscription(self, prefix: str, added: bool) -> None:
        if not added:
            self._prefixes.discard(prefix)
            self._places.pop(prefix, None)
        elif any(topic.startswith(prefix) for topic in TOPICS):
            self._prefixes.add(prefix)
            self.status_asked |= "status".startswith(prefix)
        elif (place := spectrum_place(prefix)) and prefix not in self._places:
            if len(self._places) < MAX_SPECTRA:
                self._places[prefix] = place
            else:
                self._stats.count("refused_spectra")

    def _wanted(self, topic: str) -> bool:
        return any(map(topic.startswith, tuple(self._prefixes)))

    def _send_sweep(self, sweep: Sweep) -> None:
        fields = sweep.provenance.get("settings", {}).get("output", {}).get("fields") or FIELDS
        for message in encode_sweep(sweep, fields):
            give_way()
            self._send("sweep", message)
            # Two sweeps come together, one final and one provisional. More means we are behind.
            rate = _SWEEP_BYTES_S * 4 ** min(max(len(self.backlog) - 2, 0), 4)
            time.sleep(sum(array.nbytes for array in message[1]) / rate)

    def _send(self, topic: str, message: Message) -> None:
        header, arrays = message
        family = topic.partition("/")[0]
        with self._lock:
            packed = pack_header({"run": self._run, "sequence": self._sequences[family], **header})
            self._sequences[family] += 1
            frames = [topic.encode(), packed, *arrays]
            try:
                send_frames(self._socket, frames)
            except zmq.Again:
                self._send_past_full_queue(frames)

    def _send_past_full_queue(self, frames: Frames) -> None:
        """ZeroMQ then passes over that subscriber, with no more ado, until it has caught up."""
        start_s = time.monotonic()
        earned_s = (start_s - self._patient_at_s) * _WAITING_SHARE
        patience_s = min(self._patience_s + earned_s, _PATIENCE_S)
        wait_s = 0 if self.live and not self.catching_up else min(patience_s, _LONGEST_WAIT_S)
        try:
            self._socket.set(zmq.SNDTIMEO, max(int(1000 * wait_s), 0))
            send_frames(self._socket, frames)
        except zmq.Again:
            self._stats.count("subscriber_overflows")
            log.warning("a subscriber is too slow, and loses messages")
            self._socket.set(zmq.XPUB_NODROP, 0)
            send_frames(self._socket, frames)
            self._socket.set(zmq.XPUB_NODROP, 1)
        finally:
            self._socket.set(zmq.SNDTIMEO, 0)
            self._patient_at_s = time.monotonic()
            self._patience_s = patience_s - (self._patient_at_s - start_s)
