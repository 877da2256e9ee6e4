"""`rtproc replay`: recordings to a service."""

import math
import sys
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import typer

from rtproc.cli.options import EXIT_DAMAGED, Config, Overrides, settings_from
from rtproc.model.errors import InputError, SettingsError
from rtproc.model.text import printable

if TYPE_CHECKING:
    from rtproc.model.pulses import Damage, PulseBlock
    from rtproc.model.settings import Settings

To = Annotated[
    str | None,
    typer.Option("--to", metavar="ENDPOINT", help="The service's input [tcp://127.0.0.1:7550]."),
]
Speed = Annotated[
    str, typer.Option(metavar="FACTOR|max", help="1 is the recorded pace; max does not pause.")
]

_LISTED = 20


def command(
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="Recordings or folders, read as one stream."),
    ],
    to: To = None,
    speed: Speed = "1",
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Send recordings to a service. Nothing is lost: replay waits for it, and until it is done."""
    from rtproc.cli.report import progress_bar
    from rtproc.pipeline.sources import read_inputs

    settings = settings_from(config, overrides)
    with progress_bar("Replaying") as progress:
        play(read_inputs(inputs, settings, progress=progress), to, speed, settings, "replay")


def play(
    items: Iterable["PulseBlock | Damage"],
    to: str | None,
    speed: str,
    settings: "Settings",
    name: str,
) -> None:
    """Sends a whole stream and reports on it. Exits with status 3 if there was damage."""
    from rtproc.model.pulses import Damage
    from rtproc.service.logs import start_logging
    from rtproc.wire.pacing import paced
    from rtproc.wire.sender import Sender

    factor = _factor(speed)
    start_logging()
    pulses = reports = 0
    with Sender(to, settings, name=name) as sender:
        start_s = time.monotonic()
        try:
            for item in paced(items, factor, sender.wait_connected):
                if isinstance(item, Damage):
                    reports += 1
                    if reports <= _LISTED:
                        print(f"Damage: {printable(str(item), 1000)}", file=sys.stderr)
                else:
                    pulses += len(item.headers)
                sender.send(item)
        except InputError:
            if pulses:  # what came before the bad file still becomes a volume
                sender.finish()
            raise
        damage = sender.finish()
    print(f"The service took {pulses:,} pulses in {time.monotonic() - start_s:.1f} s.")
    if damage or reports:
        totals = ", ".join(f"{kind} {count:,}" for kind, count in damage.items())
        print(f"Damage in all: {totals}. The service's log gives the places.", file=sys.stderr)
        raise typer.Exit(EXIT_DAMAGED)


def _factor(speed: str) -> float:
    try:
        factor = math.inf if speed.strip().lower() == "max" else float(speed)
    except ValueError:
        factor = math.nan
    if not factor >= 0.001:
        raise SettingsError(f"--speed {printable(speed)}: give a factor from 0.001 up, or max")
    return factor
