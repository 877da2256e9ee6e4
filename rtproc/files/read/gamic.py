"""Reading GAMIC's HDF5."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from rtproc.files.read.odim import attributes, numbered, values_of
from rtproc.files.read.scan import (
    Moment,
    Piece,
    Scan,
    check_size,
    make_radar,
    midway,
    pieces,
    prf_columns,
    stated,
    text,
)
from rtproc.model.pulses import ScanMode


@contextlib.contextmanager
def read(path: Path) -> Iterator[list[Piece]]:
    with h5py.File(path) as file:
        yield [piece for group in numbered(file, "scan") for piece in pieces(_scan(file, group))]


def _scan(file: h5py.File, group: h5py.Group) -> Scan:
    how, where = attributes("how", group, file), attributes("where", file)

    def number(name: str, default: float = np.nan) -> float:
        value = stated(how.get(name), -1e9, 1e9)
        return default if value is None else value

    gates = int(number("bin_count", 0))
    check_size(len(group["ray_header"]), gates)
    rays = group["ray_header"][...]
    rhi = text(attributes("what", group).get("scan_type")).upper() == "RHI" or "azimuth" in how
    spacing_m = number("range_step") * number("range_samples", 1)
    unfolding = number("unfolding", 0)  # 1, 2 and 3 mean PRFs in the ratios 2:3, 3:4 and 4:5
    prf_hz, wavelength_m = number("PRF"), number("radar_wave_length")
    columns = {
        "time_ns": rays["timestamp"].astype(np.int64) * 1000,
        "azimuth_deg": midway(rays["azimuth_start"], rays["azimuth_stop"]),
        "elevation_deg": midway(rays["elevation_start"], rays["elevation_stop"]),
        "pulses": stated(how.get("time_samples"), 1, 1e6),
        **prf_columns(prf_hz, unfolding and prf_hz * (unfolding + 1) / (unfolding + 2)),
        "nyquist_m_s": number("nyquist_velocity", wavelength_m * prf_hz / 4 * (unfolding + 1)),
    }
    position = where.get("lat"), where.get("lon"), where.get("height")
    site = how.get("site_name")
    return Scan(
        make_radar(site, site, position, wavelength_m, how.get("azimuth_beam")),
        ScanMode.RHI if rhi else ScanMode.UNKNOWN,
        number("azimuth" if rhi else "elevation"),
        number("range_start", 0) + spacing_m / 2,
        spacing_m,
        gates,
        columns,
        {
            text(dataset.attrs["moment"]): Moment(functools.partial(_decode, dataset))
            for dataset in numbered(group, "moment_")
        },
        pulse_width_s=number("pulse_width_us") * 1e-6,
    )


def _decode(dataset: h5py.Dataset) -> NDArray[Any]:
    """Code 0 is no data, and the others span the stated range."""
    raw = values_of(dataset)
    if raw.dtype.kind == "f":
        return raw
    low, high = (float(np.ravel(dataset.attrs[f"dyn_range_{end}"])[0]) for end in ("min", "max"))
    step = (high - low) / (np.iinfo(raw.dtype).max - 1)
    return np.where(raw == 0, np.nan, low + (raw - 1.0) * step)
