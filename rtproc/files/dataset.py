"""Sweeps as xarray datasets, in the layout that xradar, wradlib and Py-ART share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from rtproc.files import cf
from rtproc.files.hdf5 import Variable
from rtproc.files.stored import StoredSweep
from rtproc.model.errors import RtprocError
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Rays

if TYPE_CHECKING:
    import xarray

_COORDINATES = ("time", "range", "azimuth", "elevation", "frequency")
_POSITION = ("latitude", "longitude", "altitude")


def to_xarray(sweep: Rays) -> "xarray.Dataset":
    """A copy of one sweep, with its rays sorted by angle as xradar has them.

    The first dimension is `azimuth`, `elevation` in an RHI, or `time` for a fixed antenna.
    """
    stored = StoredSweep.of(sweep)
    radar = sweep.info.stream.radar
    about_time = {"standard_name": "time"}
    variables = {
        "time": Variable(("time",), sweep.headers["time_ns"].astype("M8[ns]"), about_time),
        "range": cf.range_variable(stored),
        **cf.frequency(radar),
        **cf.position(radar),
        **cf.beamwidths(radar),
        **cf.ray_variables([stored]),
        "sweep_number": Variable((), sweep.info.sweep_index),
        "sweep_fixed_angle": Variable((), sweep.info.fixed_angle_deg, {"units": "degrees"}),
        **{name: Variable((), word) for name, word in cf.sweep_words(stored).items()},
    }
    for name in stored.names:
        about = cf.field_attributes(name, stored.names)
        variables[name] = Variable(("time", "range"), sweep[name], about)
    dataset = _xarray().Dataset(
        {name: tuple(variable) for name, variable in variables.items()},
        attrs=cf.global_attributes([stored]),
    )
    dataset = dataset.set_coords([name for name in _COORDINATES + _POSITION if name in variables])
    if sweep.info.scan_mode is ScanMode.POINTING:
        return dataset.copy(deep=True)
    axis = "elevation" if sweep.info.scan_mode is ScanMode.RHI else "azimuth"
    return dataset.swap_dims(time=axis).sortby(axis)


def to_datatree(sweeps: Iterable[Rays]) -> "xarray.DataTree":
    """Sweeps as one of xradar's volumes, which `pyart.xradar.Xradar` turns into a radar."""
    sweeps = list(sweeps)
    if not sweeps:
        raise RtprocError("a volume needs at least one sweep")
    about = cf.global_attributes([StoredSweep.of(sweep, ()) for sweep in sweeps])
    groups = {
        f"sweep_{number}": to_xarray(sweep).assign(sweep_number=number)
        for number, sweep in enumerate(sweeps)
    }
    root = _xarray().Dataset(
        {
            "volume_number": sweeps[0].info.volume_index,
            **cf.root_words(about),
            "sweep_group_name": ("sweep", list(groups)),
            "sweep_fixed_angle": ("sweep", np.array([s.info.fixed_angle_deg for s in sweeps])),
        },
        coords={name: groups["sweep_0"][name].variable for name in _POSITION},
        attrs={"Conventions": "Cf/Radial", "version": "2.1", **about},
    )
    return _xarray().DataTree.from_dict({"/": root, **groups})


def _xarray() -> Any:
    try:
        import xarray
    except ModuleNotFoundError as error:
        raise RtprocError("this needs xarray: pip install 'rtproc[formats]'") from error
    return xarray
