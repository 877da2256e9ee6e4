"""Finding where another processor's PHIDP folds."""

from collections.abc import Iterable

import numpy as np

from rtproc.model.rays import Floats


def find_period_deg(phases: Iterable[Floats]) -> int:
    """180 if the values just fill half a turn, wherever that starts; else 360.

    Values that fill less have not folded, and are read rightly with either period.
    """
    lowest, highest = np.inf, -np.inf
    for phidp in phases:
        lowest = np.fmin.reduce(phidp, axis=None, initial=lowest)
        highest = np.fmax.reduce(phidp, axis=None, initial=highest)
    return 180 if 165 < highest - lowest < 182 else 360
