"""Weighing the evidence for clutter in a gate, and settling doubtful gates by their neighbours.

The two mistakes cost unequally. Filtering wide weather needlessly only adds scatter, but narrow
weather may vanish with the clutter that it was taken for. So the evidence asked for depends on
what the filter would leave. Evidence is a log-likelihood ratio; a reach is that of
`clutter.reach`, in units of the widest clutter.
"""

import math

from rtproc.model.rays import Floats
from rtproc.moments.series import PLANES, POWER_H
from rtproc.moments.spectral.filtered import RESULTS
from rtproc.moments.spectral.likelihood import FIT_COLUMNS, FITTED
from rtproc.moments.spectral.vectors import clip, inlined, part

# A gate's record goes on with these: the evidence beyond that asked for; 1 if the filter is
# harmless there; 1 if the planes have been filtered on trial; and the planes as they were.
MARGIN, HARMLESS, PENDING, SAVED = range(FIT_COLUMNS, FIT_COLUMNS + 4)
RECORD = SAVED + PLANES

CERTAIN = 99.0
_MOST_SWAY, _HARMLESS_SWAY = 10.0, 3.0  # what the neighbours can add to a margin
_SIDE = 4  # gates
_SPIKE_DB = 6.0  # over the neighbours' weather: more speaks for clutter, less against it

_CLUTTER_REACH = 1.15  # allows for the scatter of the fit
_NARROW_REACH, _WIDE_REACH, _FAR_REACH = 2.2, 2.8, 7.0


@inlined
def is_plain(weather_reach: float, snr: float, spread: float, surplus: float) -> bool:
    """Sound weather far from zero cannot explain so much power there: no rival fit is needed.

    `spread` is its width in cycles a sample; a wide one may be no more than unstated noise.
    """
    return weather_reach > _FAR_REACH and snr > 1 and spread < 0.17 and surplus > 60


@inlined
def weigh(
    evidence: float,
    minor_score: float,
    whole_reach: float,
    weather_reach: float,
    snr: float,
    uneven: bool,
) -> tuple[float, bool]:
    """The margin, and whether the filter is harmless.

    `whole_reach` is that of one spectrum fitted to the whole echo; `weather_reach` and `snr`
    describe the weather that the filter leaves. `uneven` samples have more notches, and the
    filter may put the weather beside the wrong one.
    """
    if whole_reach < _CLUTTER_REACH:
        return CERTAIN, False
    wide = weather_reach > _WIDE_REACH and snr > 2
    harmless = wide and whole_reach > _WIDE_REACH and not (uneven and weather_reach > _FAR_REACH)
    needed = min(10 * (whole_reach - 1.7), 5.0)
    if harmless:
        needed = 1.5
    elif wide and not whole_reach > _WIDE_REACH:
        needed = min(needed, -1.0)
    margin = evidence - needed
    if harmless:  # weather alone is a special case of the other fit, which has not converged
        margin = max(margin, -1 - needed)
    elif whole_reach < _NARROW_REACH:  # a tall spike there is clutter, however Gaussian it looks
        margin = max(margin, 2 - _MOST_SWAY)
    if evidence > -20:  # lower than this, the fit under the filter has failed
        by_minor = minor_score - (4.0 if harmless else 7.0)
        margin = max(margin, by_minor) if by_minor > 0 else margin
    return clip(margin, -CERTAIN, CERTAIN), harmless


@inlined
def is_open(margin: float, harmless: bool) -> bool:
    """The gate may yet be filtered."""
    return margin > -(_HARMLESS_SWAY if harmless else _MOST_SWAY)


@inlined
def _weather_power(records: Floats, planes: Floats, gate: int) -> float:
    """With noise, as the gate's own evidence has it."""
    if records[gate, PENDING] and not records[gate, MARGIN] > 0:
        return float(records[gate, SAVED + POWER_H])
    return float(planes[POWER_H, gate])


@part
def _sway(records: Floats, planes: Floats, gate: int) -> float:
    """Weather changes little from gate to gate, and clutter comes in patches."""
    own, least, cluttered = float(records[gate, SAVED + POWER_H]), math.inf, 0
    for side in (-1, 1):
        ratio, count = 1.0, 0
        for step in range(1, _SIDE + 1):
            near = gate + side * step
            if 0 <= near < len(records):
                cluttered += records[near, MARGIN] > 0
                power = _weather_power(records, planes, near)
                if power > 0:
                    ratio, count = ratio * clip(own / power, 1e-3, 1e3), count + 1
        if count:
            least = min(least, 10 / math.log(10) * math.log(ratio) / count)
    if records[gate, HARMLESS]:
        return _HARMLESS_SWAY * min(cluttered / _SIDE, 1.0)
    return clip(least - _SPIKE_DB, -_SPIKE_DB, _MOST_SWAY) if least < math.inf else 0.0


@part
def settle(records: Floats, planes: Floats, results: Floats, flags: Floats) -> None:
    """Keep or undo the filter in the pending gates of one ray."""
    for gate in range(len(flags)):
        if records[gate, PENDING]:
            margin = records[gate, MARGIN]
            if margin > _SPIKE_DB or margin + _sway(records, planes, gate) > 0:
                for column in range(FITTED + 1):
                    records[gate, column] = 0
            else:
                flags[gate] = 0
    for gate in range(len(flags)):
        if records[gate, PENDING] and not flags[gate]:
            for plane in range(PLANES):
                planes[plane, gate] = records[gate, SAVED + plane]
            for row in range(RESULTS):
                results[row, gate] = math.nan
