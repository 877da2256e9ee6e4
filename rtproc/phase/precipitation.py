"""The early decision, from one ray alone, on which gates have the phase of precipitation.

It errs towards leaving a gate out, since the path is carried across gaps. `rtproc.echo` decides
later, with the neighbouring rays, what the echo is.
"""

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.fusion import fused
from rtproc.model.flags import Flag
from rtproc.model.rays import Floats, Rays
from rtproc.profiles import half_window, rows
from rtproc.windows import window_mean

MIN_RHOHV = 0.7
_MIN_SNR_DB = 2.0
# Echo under both a reflectivity and a mean RHOHV is not precipitation.
_WEAK_DBZ, _WEAK_RHOHV = 20.0, 0.88  # insects
_MODERATE_DBZ, _MODERATE_RHOHV = 40.0, 0.82  # birds, the sea and chaff
_STRONG_RHOHV = 0.76  # at any reflectivity: the ground and debris
_FAINT_DBZ, _FAINT_RHOHV = 0.0, 0.97  # with no SNR to go by: noise, or what is left of clutter
_INSECT_DBZ, _INSECT_RHOHV, _INSECT_ZDR_DB = 30.0, 0.965, 3.0  # only with a ZDR above this
_DOUBTED = np.uint32(Flag.SECOND_TRIP | Flag.CLUTTER_DOUBT)  # these count in weak echo


def usable_gates(rays: Rays) -> NDArray[np.bool_]:
    names = "PHIDP", "RHOHV", "SNRH", "DBZH", "ZDR"
    phidp, rhohv, snr_db, dbz, zdr_db = (rows(rays, name) for name in names)
    return _usable(phidp, rhohv, snr_db, dbz, zdr_db, rays["FLAGS"], max(half_window(rays, 0.6), 2))


@fused
def _usable(
    phidp: Floats, rhohv: Floats, snr_db: Floats, dbz: Floats, zdr_db: Floats,
    flags: NDArray[np.uint32], half: int,
) -> NDArray[np.bool_]:  # fmt: skip
    """What is unknown (NaN) rules nothing out."""
    nearby, is_flat = window_mean(rhohv, half), window_mean(zdr_db, half) > _INSECT_ZDR_DB
    poor = (rhohv < MIN_RHOHV) | (snr_db < _MIN_SNR_DB)
    poor |= (dbz < _WEAK_DBZ) & ((nearby < _WEAK_RHOHV) | (flags & _DOUBTED != 0))
    poor |= nearby < np.where(dbz < _MODERATE_DBZ, _MODERATE_RHOHV, _STRONG_RHOHV)
    poor |= np.isnan(snr_db) & (dbz < _FAINT_DBZ) & (nearby < _FAINT_RHOHV)
    poor |= (dbz < _INSECT_DBZ) & (nearby < _INSECT_RHOHV) & is_flat
    return (abs(phidp) < 1e4) & ~poor
