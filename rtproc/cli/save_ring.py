"""`rtproc save-ring`: keep the I/Q of an event."""

from pathlib import Path
from typing import Annotated

import typer

from rtproc.cli.options import Config, Overrides, settings_from
from rtproc.model.errors import SettingsError


def command(
    folder: Annotated[
        str | None, typer.Argument(metavar="[DIR]", help="Default: recording.folder.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(metavar="WORD", help="Added to the new folder's name.")
    ] = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Keep the I/Q that is now in a service's ring, in a folder that the quota never touches."""
    from rtproc.service.recordings import save_ring

    settings = settings_from(config, overrides)
    folder = folder or settings.recording.folder
    if not folder:
        raise SettingsError("name the recording folder, or give the service's --config")
    saved, files = save_ring(Path(folder), name)
    size_mb = sum(path.stat().st_size for path in files) / 1e6
    print(f"Saved {size_mb:,.1f} MB in {saved}")
