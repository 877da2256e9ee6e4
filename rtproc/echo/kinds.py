"""The values of ECHO_CLASS, and what the rules that find them share."""

from typing import Any, NamedTuple

import numpy as np

from rtproc.model.geometry import beam_height_m
from rtproc.model.rays import Floats

UNKNOWN, RAIN, HAIL, MELTING, SNOW, GRAUPEL, BIOLOGICAL, CLUTTER, OTHER = range(9)

Values = Any  # a number, or an array that broadcasts to [ray, gate]


class Heights(NamedTuple):
    """Where the beam and the melting layer lie, in metres above the radar."""

    range_m: Floats  # [gate]
    elevation_deg: Floats  # [ray, 1]
    half_beam_m: Floats  # [gate]
    bottom_m: float
    top_m: float
    located: Values
    stratiform: Values

    @property
    def axis_m(self) -> Values:
        return beam_height_m(self.range_m, self.elevation_deg)

    @property
    def is_in_layer(self) -> Values:
        return (self.axis_m > self.bottom_m) & (self.axis_m < self.top_m)


def ramp(value: Values, zero_at: Values, one_at: Values) -> Values:
    """A straight rise, or fall, between 0 and 1. What is unknown (NaN) gives 0."""
    return np.fmin(np.fmax((value - zero_at) * (1 / (one_at - zero_at)), 0), 1)


def to_level(elevation_deg: Values) -> Values:
    """What turns ZDR and KDP into those of a level beam. NaN above 30°, which sees too little."""
    level = 1 - np.sin(np.radians(elevation_deg)) ** 2
    return np.where(level >= 0.75, 1 / level, np.nan)
