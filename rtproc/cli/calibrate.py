"""`rtproc calibrate`: offsets from the weather."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtproc.cli.dsd import Area, Classes, DatesOption, Interval, read_counts, within
from rtproc.cli.dual_wavelength import SeveralFiles, calibrate
from rtproc.cli.offsets import Json, Picture, Unread, report
from rtproc.cli.options import Config, Overrides, settings_from
from rtproc.model.errors import InputError, SettingsError

if TYPE_CHECKING:
    from rtproc.model.rays import Sweep
    from rtproc.model.settings import Settings

app = typer.Typer(
    name="calibrate",
    help="Find calibration offsets from the weather.\n\n"
    "Each method prints lines for the site file, and changes nothing itself. If the data cannot "
    "support an answer it says why, and exits with status 1.",
    add_completion=False,
    rich_markup_mode=None,
    no_args_is_help=True,
)

_OF_PHASE = ("KDP", "PHIDP_PROP", "DBZH_CORR", "ZDR_CORR")
_FOR_PHASE = (*_OF_PHASE, "PHIDP", "SD_PHIDP", "SNRH", "CCORH")

Inputs = Annotated[
    list[Path],
    typer.Argument(metavar="MOMENT_FILE...", help="Files or folders, of any processor."),
]


def _volumes(
    inputs: list[Path], settings: "Settings", fields: Collection[str], unread: Unread
) -> Iterator[list["Sweep"]]:
    from rtproc.files.read import read_volumes

    found = False
    for volume in read_volumes(inputs, settings, fields=fields, refused=unread):
        found = True
        yield volume
    if not found:
        raise InputError("none of the moment files could be read")


def _with_phase(sweeps: list["Sweep"], settings: "Settings") -> list["Sweep"]:
    """Sweeps that come without corrections for attenuation are given them, and our KDP."""
    from rtproc.pipeline.foreign import add_quality

    if all("PHIDP" not in sweep.fields or sweep.fields.keys() >= {*_OF_PHASE} for sweep in sweeps):
        return sweeps
    only_phase = {
        "output": settings.output.model_copy(update={"fields": _OF_PHASE}),
        "quality": settings.quality.model_copy(update={"min_confidence": 0.0}),
    }
    return list(add_quality(sweeps, settings.model_copy(update=only_phase)))


app.command("dual-wavelength", cls=SeveralFiles)(calibrate)


@app.command()
def zdr(
    inputs: Inputs,
    as_json: Json = False,
    output: Picture = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """ZDR and the system phase, from vertical pointing.

    The antenna must make a whole turn, in rain or snow.
    """
    from rtproc.calibration.vertical import FIELDS, vertical_sums, zdr_offset

    unread = Unread()
    volumes = _volumes(inputs, settings_from(config, overrides), FIELDS, unread)
    sums = [found for volume in volumes for sweep in volume if (found := vertical_sums(sweep))]
    report(zdr_offset(sums), as_json, output, unread)


@app.command()
def self_consistency(
    inputs: Inputs,
    as_json: Json = False,
    output: Picture = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Reflectivity, against ZDR and KDP in rain.

    Needs low tilts through rain of 35 dBZ or more. Calibrate ZDR first.
    """
    from rtproc.calibration.self_consistency import FIELDS, rain_paths, self_consistency_offset

    settings, unread = settings_from(config, overrides), Unread()
    paths = [
        rain_paths(sweep, settings)
        for volume in _volumes(inputs, settings, {*FIELDS, *_FOR_PHASE}, unread)
        for sweep in _with_phase(volume, settings)
    ]
    report(self_consistency_offset(paths), as_json, output, unread)


def _number(metavar: str, meaning: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=meaning)


@app.command()
def disdrometer(
    inputs: Inputs,
    counts: Annotated[
        list[Path],
        typer.Option(metavar="PATH", help="A table, folder or zip archive. May be repeated."),
    ],
    latitude: Annotated[float | None, _number("DEG", "Of the disdrometer.")] = None,
    longitude: Annotated[float | None, _number("DEG", "Of the disdrometer.")] = None,
    azimuth: Annotated[float | None, _number("DEG", "Or where it is from the radar.")] = None,
    distance: Annotated[float | None, _number("KM", "With --azimuth.")] = None,
    elevation: Annotated[float | None, _number("DEG", "The tilt. Default: the lowest.")] = None,
    classes: Classes = None,
    area: Area = None,
    interval: Interval = None,
    dates: DatesOption = None,
    as_json: Json = False,
    output: Picture = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Reflectivity, against a disdrometer under the beam.

    Needs 20 volumes or more with rain over it. The time lag is found from the data.
    """
    from rtproc.calibration import disdrometer as method

    if latitude is not None and longitude is not None and azimuth is None and distance is None:
        within("latitude", latitude, -90, 90)
        within("longitude", longitude, -180, 360)
        given = None
    elif azimuth is not None and distance is not None and latitude is None and longitude is None:
        within("azimuth", azimuth, -360, 360)
        within("distance", distance, 0.5, 500)
        given = method.Place(azimuth % 360, 1000 * distance)
    else:
        raise SettingsError("give --latitude and --longitude, or --azimuth and --distance")
    within("elevation", elevation or 0, -2, 45)
    settings, unread = settings_from(config, overrides), Unread()
    record = read_counts(counts, classes, area, interval, dates)
    seen = []
    for volume in _volumes(inputs, settings, {*method.FIELDS, *_FOR_PHASE}, unread):
        sweeps = method.chosen_tilt(volume, elevation)
        for sweep in _with_phase(sweeps, settings):
            place = given or method.place_of(sweep.info.stream.radar, latitude or 0, longitude or 0)
            seen.append(method.overhead(sweep, place, settings.rain))
        if not sweeps:
            seen.append(
                "no tilt is at that elevation" if elevation is not None else "none is a PPI"
            )
    report(method.disdrometer_offset(seen, record, settings.rain), as_json, output, unread)
