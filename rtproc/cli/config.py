"""`rtproc config`: print a commented site file, or check one."""

from pathlib import Path
from typing import Annotated

import typer

from rtproc.cli.options import Config, Overrides, settings_from


def command(
    file: Annotated[Path | None, typer.Argument(help="A site file to check.")] = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Print a commented site file. Given a file or settings, check them and print what they set."""
    from rtproc.model.settings.template import site_template, toml_value

    file = file or config
    if file is None and not overrides:
        print(site_template(), end="")
        return

    from rtproc.pipeline.chain import check_settings

    settings = settings_from(file, overrides)
    check_settings(settings)
    print("# The settings are valid.")
    for section, values in settings.model_dump(mode="json", exclude_unset=True).items():
        for name, value in values.items():
            print(f"{section}.{name} = {toml_value(value)}")
