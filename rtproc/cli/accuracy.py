"""`rtproc accuracy`: the tables in the docs, measured again."""

import importlib
import pkgutil
from pathlib import Path
from typing import Annotated

import typer

import rtproc.bench
from rtproc.cli.options import Config, Overrides, settings_from
from rtproc.model.errors import SettingsError

AREAS = sorted(
    module.name.removeprefix("accuracy_")
    for module in pkgutil.iter_modules(rtproc.bench.__path__)
    if module.name.startswith("accuracy_")
)


def command(
    areas: Annotated[
        list[str] | None,
        typer.Argument(metavar="[AREA]...", help=f"Of {', '.join(AREAS)}. Default: all."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer trials, rougher figures.")] = False,
    data: Annotated[
        Path | None,
        typer.Option(
            envvar="RTPROC_TEST_DATA",
            exists=True,
            file_okay=False,
            help="The folder of real measurements. Without it, tables that need them are left out.",
        ),
    ] = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Measure accuracy against known truth, and print Markdown tables.

    Each table states its own settings; a site's are checked but not used.
    """
    settings_from(config, overrides)
    for area in areas or ():
        if area not in AREAS:
            raise SettingsError(f"{area} is not an area. Choose from {', '.join(AREAS)}.")
    for area in areas or AREAS:
        module = importlib.import_module(f"rtproc.bench.accuracy_{area}")
        print(f"## {area}\n\n{module.run(quick, data)}\n", flush=True)
