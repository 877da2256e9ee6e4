"""`rtproc quality`: the indices for another processor's moment files."""

import time
from pathlib import Path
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


def command(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="MOMENT_FILE...",
            help="Files or folders: CfRadial, ODIM, NEXRAD Level II, IRIS, GAMIC, Rainbow or UF.",
        ),
    ],
    output: Output,
    formats: Formats = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Add KDP, bias indices, standard errors and confidence to another processor's moments.

    Files that share a volume are joined. What had to be assumed is printed and stored.
    """
    from rtproc.cli.report import summarise
    from rtproc.pipeline.foreign import process_moment_files

    settings = settings_from(config, with_formats(overrides, formats))
    start_s = time.perf_counter()
    stats, written = process_moment_files(inputs, output, settings)
    summarise(stats, written, time.perf_counter() - start_s)
    if stats.damage_events:
        raise typer.Exit(EXIT_DAMAGED)
