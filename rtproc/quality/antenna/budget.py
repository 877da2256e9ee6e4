"""What each way of polarizing costs in bias, against ΦDP (Doviak and Zrnić 1998, III and IV)."""

import numpy as np
from numpy.typing import ArrayLike

from rtproc.model.settings.antenna import CouplingSettings
from rtproc.quality.antenna.patterns import Values
from rtproc.quality.coupling import worst_bias

COLUMNS = {
    "feed_zdr_db": "Simultaneous ZDR: feed",
    "canting_zdr_db": "canting",
    "simultaneous_zdr_db": "both",
    "simultaneous_dbzh_db": "DBZH",
    "simultaneous_phidp_deg": "ΦDP, °",
    "alternate_zdr_db": "Alternate ZDR",
    "circular_dbz_db": "Circular Z",
}


def circular_loss_db(zdr_db: ArrayLike, rhohv: ArrayLike, phidp_deg: ArrayLike) -> Values:
    """Reflectivity in the main circular channel, less DBZH (III.37 and III.38)."""
    s_vv = 10 ** (-np.asarray(zdr_db, float) / 20)
    ratio = (1 + s_vv**2 + 2 * np.asarray(rhohv) * s_vv * np.cos(np.radians(phidp_deg))) / 4
    return 10 * np.log10(np.maximum(ratio, 1e-10))


def bias_budget(
    limits: CouplingSettings, zdr_db: float, rhohv: float, phidp_deg: Values
) -> dict[str, Values]:
    """The largest size of each bias that `limits` allow; the circular loss keeps its sign."""
    feed, canting = (
        limits.model_copy(update={key: 0.0}) for key in ("canting_deg", "feed_angle_deg")
    )
    both = worst_bias(zdr_db, phidp_deg, limits, simultaneous=True)
    return {
        "feed_zdr_db": worst_bias(zdr_db, phidp_deg, feed, simultaneous=True).zdr_db,
        "canting_zdr_db": worst_bias(zdr_db, phidp_deg, canting, simultaneous=True).zdr_db,
        "simultaneous_zdr_db": both.zdr_db,
        "simultaneous_dbzh_db": both.dbzh_db,
        "simultaneous_phidp_deg": both.phidp_deg,
        "alternate_zdr_db": worst_bias(zdr_db, phidp_deg, limits, simultaneous=False).zdr_db,
        "circular_dbz_db": circular_loss_db(zdr_db, rhohv, phidp_deg),
    }
