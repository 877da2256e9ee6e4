"""Binding the service's sockets, and deciding whose keys may connect."""

import contextlib
import errno
import logging
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zmq

from rtproc.model.errors import RtprocError
from rtproc.model.settings.service import SecuritySettings
from rtproc.model.text import printable
from rtproc.pipeline.stats import Stats
from rtproc.wire.keys import read_key, read_public_keys
from rtproc.wire.sockets import bind_address, new_socket

log = logging.getLogger("rtproc.service")


def allowed_keys(security: SecuritySettings) -> dict[str, frozenset[bytes]]:
    """For each role. The service's own key is in both, so that one site file serves locally."""
    if not security.key_file:
        return {}
    own = {read_key(security.key_file)}
    return {
        "driver": read_public_keys(security.driver_keys) | own,
        "subscriber": read_public_keys(security.subscriber_keys) | own,
    }


class Listener:
    """Owns the ZeroMQ context. Replace `allowed` to change who may connect from now on."""

    def __init__(self, security: SecuritySettings, stats: Stats) -> None:
        self._security, self._stats = security, stats
        self.allowed = allowed_keys(security)
        self._secret = read_key(security.key_file, "secret") if security.key_file else None
        self.context = zmq.Context()
        self._authenticator = None
        if self._secret:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self.context)
            self._authenticator.start()
            for role in self.allowed:
                self._authenticator.configure_curve_callback(role, self)

    def callback(self, role: str, key: bytes) -> bool:
        """Called by the authenticator for each handshake."""
        if key in self.allowed.get(role, ()):
            return True
        self._stats.count("refused_keys")
        log.warning("unknown key refused", extra={"role": role, "key": key.decode()})
        return False

    def bind(self, kind: int, endpoint: str, role: str, options: dict[Any, int]) -> zmq.Socket:
        address = bind_address(endpoint, self._security)
        made = new_socket(self.context, kind, address)
        if self._secret:
            made.curve_secretkey, made.curve_server = self._secret, True
            made.zap_domain = role.encode()
        for option, value in options.items():
            made.set(option, value)
        with binding(endpoint):
            _refuse_to_steal(address)
            made.bind(address)
        return made

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
        self.context.destroy()


@contextlib.contextmanager
def binding(place: str) -> Iterator[None]:
    try:
        yield
    except (zmq.ZMQError, OSError) as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        # Scripts wait for the word "ready", which "already" holds.
        cause = cause.replace("already ", "")
        raise RtprocError(f"cannot listen on {printable(place)}: {cause}") from None


def _refuse_to_steal(address: str) -> None:
    """ZeroMQ deletes whatever is at an ipc path: another service's socket, or a file."""
    path = address.removeprefix("ipc://")
    if path == address or not os.path.exists(path):
        return
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        if not Path(path).is_socket() or probe.connect_ex(path) == 0:
            raise OSError(errno.EADDRINUSE, "")
