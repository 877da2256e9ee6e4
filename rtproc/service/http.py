"""The read-only HTTP server."""

import asyncio
import ipaddress
import logging
import re
import socket
import threading
from collections.abc import Callable

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest

from rtproc.model.errors import SettingsError
from rtproc.model.settings.service import SecuritySettings
from rtproc.service.listening import binding
from rtproc.service.metrics import make_registry
from rtproc.service.status import Status
from rtproc.wire.sockets import host_and_port, is_loopback

log = logging.getLogger("rtproc.service")

_MONITORING = ("/metrics", "/healthz")
_SCHEMES = ("http", "https")
_HOST = re.compile(r"(\[[0-9a-f:.]+\]|[a-z0-9_.-]+?)\.?(?::[0-9]{1,5})?")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'self'; "
        "require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def http_address(address: str, security: SecuritySettings) -> tuple[str, int]:
    """The host and port, if the settings allow listening there."""
    host, port = host_and_port(address)
    if not (is_loopback(host) or security.allow_remote_http):
        raise SettingsError(
            f"HTTP on {address} is open to other computers, with no login or encryption. "
            "Set security.allow_remote_http = true if that is meant"
        )
    return "0.0.0.0" if host == "*" else host.strip("[]"), port


def check_origin(request: web.Request) -> None:
    """A browser lets any site open a WebSocket, but says which site it was."""
    origin, host = request.headers.get("Origin"), request.headers.get("Host", "")
    if origin is not None and origin.lower() not in (f"{s}://{host.lower()}" for s in _SCHEMES):
        log.warning("foreign origin refused", extra={"origin": origin})
        raise web.HTTPForbidden(text="This page may only be used from its own address.")


def _is_ours(host: str, names: frozenset[str]) -> bool:
    """Another site can point its own name at this computer (DNS rebinding), but not an address."""
    if not (match := _HOST.fullmatch(host.lower())):
        return False
    try:
        ipaddress.ip_address(match[1].strip("[]"))
    except ValueError:
        return match[1] in names
    return True


def add_monitoring(app: web.Application, status: Callable[[], Status]) -> None:
    registry = make_registry(status)

    async def metrics(_: web.Request) -> web.Response:
        kind = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(body=generate_latest(registry), headers={"Content-Type": kind})

    async def health(_: web.Request) -> web.Response:
        now = status()
        return web.json_response(now, status=200 if now["healthy"] else 503)

    app.add_routes([web.get("/metrics", metrics), web.get("/healthz", health)])


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


class HttpServer:
    """Binds at once. Add routes to `app`, then `start` serves it on a thread of its own."""

    def __init__(self, address: str, security: SecuritySettings) -> None:
        host, port = http_address(address, security)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with binding(address):
            self._socket = socket.create_server((host, port), family=family)
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._socket.getsockname()[1]}/"
        names = ("localhost", host, socket.gethostname(), *security.http_names)
        self._names = frozenset(name.lower().rstrip(".") for name in names)
        # Monitors on other computers know this one by names of their own.
        self._unchecked = () if is_loopback(host) else _MONITORING
        self.app = web.Application(client_max_size=2**12, middlewares=[self._check_host])
        self.app.on_response_prepare.append(_add_headers)
        self._loop = asyncio.new_event_loop()
        self._runner: web.AppRunner | None = None
        self.thread = threading.Thread(target=self._loop.run_forever, name="http", daemon=True)

    def start(self) -> None:
        self.thread.start()
        asyncio.run_coroutine_threadsafe(self._serve(), self._loop).result()

    @web.middleware
    async def _check_host(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "localhost")  # no browser leaves it out
        if request.path not in self._unchecked and not _is_ours(host, self._names):
            log.warning("unknown host name refused", extra={"host": host})
            raise web.HTTPForbidden(text="Add this host name to the setting security.http_names.")
        return await handler(request)

    async def _serve(self) -> None:
        self._runner = web.AppRunner(self.app, access_log=None, shutdown_timeout=1.0)
        await self._runner.setup()
        await web.SockSite(self._runner, self._socket).start()

    def close(self) -> None:
        if self._runner:
            asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        if self.thread.is_alive():
            self._loop.call_soon_threadsafe(self._loop.stop)
            self.thread.join()
        self._loop.close()
        self._socket.close()
