"""`rtproc serve`: the live service."""

import json
import os
import queue
import signal
from pathlib import Path
from typing import Annotated

import typer

from rtproc.cli.options import Config, Formats, Overrides, settings_from, with_formats


def command(
    input_: Annotated[
        str | None,
        typer.Option("--input", metavar="ENDPOINT", help="For drivers [tcp://127.0.0.1:7550]."),
    ] = None,
    publish: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help="For subscribers [tcp://127.0.0.1:7551]."),
    ] = None,
    http: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Serve the display, /metrics and /healthz."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="DIR", help="The folder for moment files."),
    ] = None,
    formats: Formats = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Take pulses from a driver, and publish rays, sweeps and status.

    SIGHUP reads the settings again. SIGTERM finishes the open files and exits.
    """
    signals: queue.SimpleQueue[int] = queue.SimpleQueue()
    signal.signal(signal.SIGHUP, lambda number, _: signals.put(number))
    for stop in (signal.SIGTERM, signal.SIGINT):
        # Nothing is open yet, and an exception would be lost inside the compiler.
        signal.signal(stop, lambda *_: os._exit(0))

    from rtproc.service.logs import start_logging
    from rtproc.service.service import Service

    flags = {"input": input_, "publish": publish, "http": http, "folder": output}
    overrides = with_formats(overrides, formats) + [
        f"service.{name}={json.dumps(str(value), ensure_ascii=False)}"
        for name, value in flags.items()
        if value is not None
    ]
    service = Service(settings_from(config, overrides))
    start_logging()

    def stop_gently() -> None:
        for stop in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stop, lambda number, _: signals.put(number))

    service.on_warm = stop_gently
    with service:
        while not service.failed.is_set():
            try:
                number = signals.get(timeout=0.5)
            except queue.Empty:
                continue
            if number != signal.SIGHUP:
                return
            service.reload(lambda: settings_from(config, overrides))
    raise typer.Exit(1)
