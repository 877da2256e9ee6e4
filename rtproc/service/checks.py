"""Is this computer ready to run the service? Each check gives findings, and changes nothing."""

import ctypes
import errno
import os
import shutil
import socket
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from rtproc.model.errors import RtprocError
from rtproc.model.settings import Settings
from rtproc.service.http import http_address
from rtproc.service.listening import allowed_keys
from rtproc.wire.sockets import bind_address, host_and_port
from rtproc.wire.subscriber import subscribe

_LOW_DISK_GB, _NO_DISK_GB = 10.0, 0.5
_EARLIEST_S = 1_767_225_600  # 2026: a clock before that has never been set
_TIME_ERROR = 5  # adjtimex(2): the clock is not synchronised


class Finding(NamedTuple):
    verdict: Literal["ok", "warn", "FAIL"]
    subject: str
    text: str


def check_ports(settings: Settings) -> Iterator[Finding]:
    service, security = settings.service, settings.security
    try:
        allowed_keys(security)
    except RtprocError as error:
        yield Finding("FAIL", "keys", str(error))
    for name, address in (("input", service.input), ("publish", service.publish)):
        try:
            bind_address(address, security)
        except RtprocError as error:
            yield Finding("FAIL", "ports", f"service.{name}: {error}")
            continue
        if address.startswith("tcp://"):
            host, port = host_and_port(address.removeprefix("tcp://"))
            yield _try_port(f"service.{name}", host, port, settings)
        else:
            yield _check_folder("ports", Path(address.partition("://")[2]).parent, 0)
    if service.http:
        try:
            yield _try_port("service.http", *http_address(service.http, security), settings)
        except RtprocError as error:
            yield Finding("FAIL", "ports", f"service.http: {error}")


def _try_port(name: str, host: str, port: int, settings: Settings) -> Finding:
    host = "0.0.0.0" if host == "*" else host.strip("[]")
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((host, port))  # without listening, so nobody can connect meanwhile
    except OSError as error:
        if error.errno == errno.EADDRINUSE and _service_answers(settings):
            return Finding("ok", "ports", f"{name} {host}:{port} is in use, and rtproc is running")
        return Finding("FAIL", "ports", f"{name} {host}:{port}: {error.strerror}")
    return Finding("ok", "ports", f"{name} {host}:{port} is free")


def _service_answers(settings: Settings) -> bool:
    endpoint = settings.service.publish.replace("*", "127.0.0.1").replace("0.0.0.0", "127.0.0.1")
    try:
        with subscribe(endpoint, "status", settings=settings) as subscription:
            return subscription.wait_connected(1.5)
    except RtprocError:
        return False


def check_disk(settings: Settings) -> Iterator[Finding]:
    if settings.service.folder:
        yield _check_folder("disk", Path(settings.service.folder), 0)
    else:
        yield Finding("warn", "disk", "service.folder is not set: without -o, no files are kept")
    recording = settings.recording
    if recording.mode != "off" and recording.folder:
        folder = Path(recording.folder)
        held_gb = sum(path.stat().st_size for path in folder.glob("*") if path.is_file()) / 1e9
        yield _check_folder("disk", folder, max(recording.quota_gb - held_gb, 0))


def _check_folder(subject: str, folder: Path, needed_gb: float) -> Finding:
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        return Finding("FAIL", subject, f"{folder}: {existing} is not a folder open to this user")
    free_gb = shutil.disk_usage(existing).free / 1e9
    text = f"{folder} can be written, with {free_gb:,.1f} GB free"
    if free_gb < needed_gb + _NO_DISK_GB:
        return Finding("FAIL", subject, f"{text}, but {needed_gb + _NO_DISK_GB:,.1f} GB are needed")
    return Finding("warn" if free_gb < needed_gb + _LOW_DISK_GB else "ok", subject, text)


def check_clock() -> Finding:
    now = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime())
    if time.time() < _EARLIEST_S:
        return Finding("FAIL", "clock", f"it reads {now}, so it has not been set")
    state = -1
    if sys.platform == "linux":  # a zeroed request only reads
        state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))
    if state < 0:
        return Finding("warn", "clock", f"it reads {now}; whether it is synchronised is unknown")
    if state == _TIME_ERROR:
        return Finding("warn", "clock", f"it reads {now}, but no time service keeps it right")
    return Finding("ok", "clock", f"it reads {now}, and is synchronised")
