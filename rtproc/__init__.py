"""rtproc: a real-time signal processor for dual-polarization weather radar.

The names here and in `rtproc.model.driver` are the public API. All else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rtproc.model.errors import RtprocError
from rtproc.model.version import VERSION as __version__

if TYPE_CHECKING:
    from rtproc.files.dataset import to_datatree, to_xarray
    from rtproc.model.flags import Flag
    from rtproc.model.rays import Rays, Sweep
    from rtproc.pipeline.arrays import process_files, process_iq
    from rtproc.wire.subscriber import subscribe

__all__ = [
    "Flag",
    "Rays",
    "RtprocError",
    "Sweep",
    "__version__",
    "process_files",
    "process_iq",
    "subscribe",
    "to_datatree",
    "to_xarray",
]

# Imported on first use, so that a subscriber does not wait for numba.
_HOMES = {
    "Flag": "model.flags",
    "Rays": "model.rays",
    "Sweep": "model.rays",
    "process_files": "pipeline.arrays",
    "process_iq": "pipeline.arrays",
    "subscribe": "wire.subscriber",
    "to_datatree": "files.dataset",
    "to_xarray": "files.dataset",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtproc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rtproc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
