"""`rtproc watch`: a service's stream in the terminal."""

import contextlib
import math
import signal
import sys
import time
from typing import Annotated

import typer

from rtproc.cli.options import Config, Overrides, settings_from
from rtproc.model.errors import RtprocError


def command(
    endpoint: Annotated[
        str | None,
        typer.Argument(metavar="[ENDPOINT]", help="The service's [tcp://127.0.0.1:7551]."),
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="N", min=0, help="Stop after this long.")
    ] = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Show the latest ray, the sweeps and the health. Into a file or pipe, a line for each."""
    from rich.live import Live

    from rtproc.service.terminal import Screen
    from rtproc.wire.subscriber import TOPICS, subscribe

    settings = settings_from(config, overrides)
    endpoint = endpoint or settings.service.publish
    until_s = time.monotonic() + (math.inf if seconds is None else seconds)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.suppress(KeyboardInterrupt, BrokenPipeError))
        stream = stack.enter_context(subscribe(endpoint, TOPICS, settings=settings))
        screen = Screen(endpoint, stream.lost)
        live = stack.enter_context(Live(auto_refresh=False)) if sys.stdout.isatty() else None
        drawn_s = 0.0
        while (now_s := time.monotonic()) < until_s:
            line = screen.take(stream.receive(0.1))
            if live and now_s - drawn_s >= 0.1:
                live.update(screen.draw(live.console.width), refresh=True)
                drawn_s = now_s
            elif line and not live:
                print(line, flush=True)
        if not screen.heard:
            raise RtprocError(f"no service answered at {endpoint}")
