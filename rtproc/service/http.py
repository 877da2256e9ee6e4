"""The read-only HTTP server."""

import asyncio
import socket
import threading
from collections.abc import Callable

from aiohttp import web
from prometheus_client import generate_latest

from rtproc.model.errors import SettingsError
from rtproc.model.settings.service import SecuritySettings
from rtproc.service.listening import binding
from rtproc.service.metrics import make_registry
from rtproc.service.status import Status
from rtproc.wire.sockets import host_and_port, is_loopback


def http_address(address: str, security: SecuritySettings) -> tuple[str, int]:
    """The host and port, if the settings allow listening there."""
    host, port = host_and_port(address)
    if not (is_loopback(host) or security.allow_remote_http):
        raise SettingsError(
            f"HTTP on {address} is open to other computers, with no login or encryption. "
            "Set security.allow_remote_http = true if that is meant"
        )
    return "0.0.0.0" if host == "*" else host.strip("[]"), port


def add_monitoring(app: web.Application, status: Callable[[], Status]) -> None:
    registry = make_registry(status)

    async def metrics(_: web.Request) -> web.Response:
        kind = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(body=generate_latest(registry), headers={"Content-Type": kind})

    async def health(_: web.Request) -> web.Response:
        now = status()
        return web.json_response(now, status=200 if now["healthy"] else 503)

    app.add_routes([web.get("/metrics", metrics), web.get("/healthz", health)])


class HttpServer:
    """Binds at once. Add routes to `app`, then `start` serves it on a thread of its own."""

    def __init__(self, address: str, security: SecuritySettings) -> None:
        host, port = http_address(address, security)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with binding(address):
            self._socket = socket.create_server((host, port), family=family)
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._socket.getsockname()[1]}/"
        self.app = web.Application(client_max_size=2**12)
        self._loop = asyncio.new_event_loop()
        self._runner: web.AppRunner | None = None
        self.thread = threading.Thread(target=self._loop.run_forever, name="http", daemon=True)

    def start(self) -> None:
        self.thread.start()
        asyncio.run_coroutine_threadsafe(self._serve(), self._loop).result()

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
