"""`rtproc display`: the browser display, as a subscriber to a service."""

import contextlib
import signal
from typing import Annotated

import typer

from rtproc.cli.options import Config, Overrides, settings_from
from rtproc.model.errors import RtprocError


def command(
    endpoint: Annotated[
        str | None,
        typer.Argument(metavar="[ENDPOINT]", help="The service's [tcp://127.0.0.1:7551]."),
    ] = None,
    http: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where browsers connect.")
    ] = "127.0.0.1:7553",
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Serve the browser display for a service, which may be on another computer, until stopped."""
    from rtproc.service.display.server import Display
    from rtproc.service.http import HttpServer
    from rtproc.service.logs import start_logging
    from rtproc.wire.sockets import Connector
    from rtproc.wire.subscriber import TOPICS, Subscription

    settings = settings_from(config, overrides)
    connector = Connector(endpoint or settings.service.publish, settings.security)
    start_logging()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        contextlib.suppress(KeyboardInterrupt),
        contextlib.closing(HttpServer(http, settings.security)) as server,
    ):
        link = Display(server, settings, lambda: Subscription(connector, TOPICS)).link
        server.start()
        print(f"Live display: {server.url}", flush=True)
        link.thread.join()
        raise link.error or RtprocError("the subscription has failed")
