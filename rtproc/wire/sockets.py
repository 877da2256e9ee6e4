"""Endpoints, the loopback rule, and connecting to a service."""

import contextlib
import ipaddress
import os
import re
import socket
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from rtproc.model.errors import RtprocError, SettingsError
from rtproc.model.limits import MAX_BLOCK_BYTES
from rtproc.model.settings.service import SecuritySettings
from rtproc.model.text import printable
from rtproc.wire.frames import Frames
from rtproc.wire.keys import read_key

_ADDRESS = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+|\*):([0-9]{1,5}|\*)", re.ASCII)
_EVERYWHERE = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}
_MORE = int(zmq.SNDMORE)  # arithmetic on pyzmq's enums costs more than sending a frame


def host_and_port(address: str) -> tuple[str, int]:
    """Splits HOST:PORT. Port 0 or * means any free one."""
    match = _ADDRESS.fullmatch(address)
    port = int(match[2].replace("*", "0")) if match else -1
    if not match or port > 65_535:
        raise SettingsError(f"{printable(address)}: write it as HOST:PORT, like 127.0.0.1:7550")
    return "127.0.0.1" if match[1] == "localhost" else match[1], port


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def _tcp_address(endpoint: str) -> tuple[str, int] | None:
    if endpoint.startswith("tcp://"):
        return host_and_port(endpoint.removeprefix("tcp://"))
    if not re.fullmatch(r"(ipc|inproc)://[^\0]+", endpoint):
        raise SettingsError(
            f"{printable(endpoint)}: an endpoint is tcp://HOST:PORT or ipc://PATH, "
            "like tcp://127.0.0.1:7550"
        )
    return None


def bind_address(endpoint: str, security: SecuritySettings) -> str:
    """The endpoint as ZeroMQ wants it, if the settings allow listening there."""
    address = _tcp_address(endpoint)
    if address is None:
        return endpoint
    host, port = address
    if not (is_loopback(host) or security.key_file or security.allow_unencrypted):
        raise SettingsError(
            f"{endpoint} is open to other computers. Make keys with `rtproc keys` and set "
            "security.key_file, or set security.allow_unencrypted = true"
        )
    return f"tcp://{host}:{port or '*'}"


def connect_address(endpoint: str) -> str:
    """A service that listens everywhere is reached on loopback, so one site file serves both."""
    address = _tcp_address(endpoint)
    if address is None:
        return endpoint
    host, port = address
    if not port:
        raise SettingsError(f"{endpoint}: give the port that the service logged when it started")
    return f"tcp://{_EVERYWHERE.get(host, host)}:{port}"


def new_socket(context: zmq.Context, kind: int, endpoint: str) -> zmq.Socket:
    made = context.socket(kind)
    made.linger = 0
    made.maxmsgsize = MAX_BLOCK_BYTES + 1024  # CURVE adds a few bytes
    made.ipv6 = endpoint.startswith("tcp://[")
    # ZeroMQ's own heartbeats would cut off a peer that is merely slow; TCP's do not.
    made.tcp_keepalive, made.tcp_keepalive_idle = 1, 5
    made.tcp_keepalive_intvl, made.tcp_keepalive_cnt = 2, 5
    return made


def send_frames(target: zmq.Socket, frames: Frames, *, copy: bool = True) -> None:
    for frame in frames[:-1]:
        target.send(frame, _MORE, copy)
    target.send(frames[-1], 0, copy)


class Connector:
    """Makes sockets that connect to a service, with CURVE if the settings have a key."""

    def __init__(self, endpoint: str, security: SecuritySettings) -> None:
        self.endpoint = connect_address(endpoint)
        self._curve = {}
        if security.key_file:
            self._curve = {
                zmq.CURVE_SECRETKEY: read_key(security.key_file, "secret"),
                zmq.CURVE_PUBLICKEY: read_key(security.key_file),
                zmq.CURVE_SERVERKEY: read_key(security.service_key or security.key_file),
            }

    def connect(
        self, context: zmq.Context, kind: int, options: dict[Any, int]
    ) -> tuple[zmq.Socket, zmq.Socket]:
        """The socket, and a second one that is readable when it is refused or cut off."""
        made = new_socket(context, kind, self.endpoint)
        for option, value in (self._curve | options).items():
            made.set(option, value)
        refusals = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        monitor = made.get_monitor_socket(
            refusals | zmq.EVENT_DISCONNECTED, f"inproc://monitor-{unique_name()}"
        )
        try:
            made.connect(self.endpoint)
        except zmq.ZMQError as error:
            close_watched(made, monitor)
            raise SettingsError(f"{printable(self.endpoint)}: {error.strerror}") from None
        return made, monitor

    def check(self, monitor: zmq.Socket) -> None:
        """Reads the monitor's event. Raises if it was a refusal, and not a mere disconnection."""
        event = recv_monitor_message(monitor)["event"]
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise RtprocError(f"the service at {self.endpoint} does not allow this computer's key")
        if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            raise RtprocError(
                f"{self.endpoint} refused the handshake: set security.key_file on both ends or none"
            )


def unique_name() -> str:
    """A word that no other socket, session or run has."""
    return os.urandom(8).hex()


def close_watched(watched: zmq.Socket, monitor: zmq.Socket) -> None:
    watched.disable_monitor()
    monitor.close(0)
    watched.close()


class Bell:
    """Lets any thread wake one that waits in `zmq.Poller.poll`."""

    def __init__(self) -> None:
        self._in, self._out = socket.socketpair()
        self._in.setblocking(False)
        self._out.setblocking(False)
        self.fd = self._in.fileno()

    def ring(self) -> None:
        with contextlib.suppress(OSError):  # it is ringing already, or closed
            self._out.send(b"!")

    def clear(self) -> None:
        self._in.recv(4096)

    def close(self) -> None:
        self._in.close()
        self._out.close()
