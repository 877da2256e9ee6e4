"""`rtproc check-driver`: the conformance check for a driver's author."""

from typing import Annotated

import typer

from rtproc.cli.options import Config, Overrides, settings_from
from rtproc.model.errors import RtprocError
from rtproc.model.text import printable


def command(
    name: Annotated[str, typer.Argument(metavar="DRIVER", help="Its entry point's name.")],
    location: Annotated[
        str, typer.Argument(metavar="INPUT", help="An undamaged recording, or a receiver's URL.")
    ],
    seconds: Annotated[
        float, typer.Option(min=0.1, max=3600, help="The longest time to read for.")
    ] = 5.0,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Check that a driver keeps to the interface."""
    from rtproc.pipeline.conformance import check_driver
    from rtproc.pipeline.sources import load_driver

    options = settings_from(config, overrides).input.options
    results = check_driver(load_driver(name), location, options, seconds)
    for rule, fault in results.items():
        print(f"FAIL  {rule}: {printable(fault, 1000)}" if fault else f"ok    {rule}")
    if failed := sum(fault is not None for fault in results.values()):
        raise RtprocError(f"the driver {name} fails {failed} of {len(results)} checks")
