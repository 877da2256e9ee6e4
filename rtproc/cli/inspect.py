"""`rtproc inspect`: what a recording holds, without computing any moments."""

import time
from collections import Counter
from typing import Annotated

import typer

from rtproc.cli.options import EXIT_DAMAGED, Config, Overrides, settings_from
from rtproc.model.errors import InputError

_LISTEN_S = 5.0


def command(
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...",
            help="Recordings or folders, read as one stream; or a receiver, heard for 5 s.",
        ),
    ],
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Describe a recording: radar, mode, calibration, sweeps and damage."""
    from rtproc.cli.survey import Survey, show_line
    from rtproc.pipeline.sources import driver_for, is_url, list_files, read_inputs

    settings = settings_from(config, [*(overrides or ()), "input.follow=false"])
    live, end = is_url(inputs[0]), time.monotonic() + _LISTEN_S
    survey = Survey(settings)
    survey.take(read_inputs(inputs, settings, stopping=lambda: live and time.monotonic() > end))
    if not survey.pulses:
        raise InputError(f"{inputs[0]}: no usable pulse came in {_LISTEN_S:g} s")
    formats: Counter[str] = Counter()
    for path in inputs if live else list_files(inputs, settings):
        try:
            formats[driver_for(path, settings)] += 1
        except InputError:
            formats["unreadable"] += 1
    show_line("Format", ", ".join(k if n == 1 else f"{k} ({n} files)" for k, n in formats.items()))
    survey.show()
    if survey.damage:
        raise typer.Exit(EXIT_DAMAGED)
