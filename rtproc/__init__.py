"""rtproc: a real-time signal processor for dual-polarization weather radar.

The names here and in `rtproc.model.driver` are the public API. All else is internal.
"""

from rtproc.model.version import VERSION as __version__

__all__ = ["__version__"]
