"""`rtproc process`: recordings to moment files."""

import time
from typing import Annotated

import typer

from rtproc.cli.options import (
    EXIT_DAMAGED,
    Config,
    Formats,
    Output,
    Overrides,
    settings_from,
    with_formats,
)
from rtproc.model.errors import InputError


def command(
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="Recordings or folders, read as one stream."),
    ],
    output: Output,
    formats: Formats = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="local|ADDRESS", help="Spread the volumes over Dask workers."),
    ] = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Turn I/Q recordings into moment files, one a volume."""
    from rtproc.cli.report import progress_bar, summarise
    from rtproc.pipeline.recordings import process_recordings

    settings = settings_from(config, with_formats(overrides, formats))
    start_s = time.perf_counter()
    with progress_bar("Processing") as progress:
        if scheduler is None:
            stats, written = process_recordings(inputs, output, settings, progress)
        else:
            from rtproc.pipeline.archive.client import process_archive

            stats, written = process_archive(inputs, output, settings, scheduler, progress)
    summarise(stats, written, time.perf_counter() - start_s)
    if not stats.counters["rays"]:
        raise InputError(f"{', '.join(inputs[:3])}: no dwell could be made of the pulses")
    if stats.damage_events:
        raise typer.Exit(EXIT_DAMAGED)
