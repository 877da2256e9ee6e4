"""Options and exit statuses that commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from rtproc.model.settings import Settings

EXIT_DAMAGED = 3

Config = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="The site file.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change one setting. May be repeated."),
]


def settings_from(config: Path | None, overrides: list[str] | None) -> "Settings":
    from rtproc.model.settings.load import load_settings

    return load_settings(config, overrides or ())
