"""Readiness and watchdog messages to systemd, as in sd_notify(3). Silent without systemd."""

import contextlib
import os
import socket


def notify(state: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address.startswith(("/", "@")):
        with (
            contextlib.suppress(OSError),
            socket.socket(type=socket.SOCK_DGRAM, family=socket.AF_UNIX) as link,
        ):
            link.setblocking(False)
            link.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
