"""What the kernel is given, and the space that it works in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.simd import Lanes, Mask, Scratch, inlined, rows_of
from rtproc.kernels.spectral.tables import MAX_ORDER, ClutterTables, WeatherTables
from rtproc.model.rays import Floats

ROWS = 4  # of each segment of a dwell: I and Q of H, then of V
_FIXED_ROWS = 19 + 3 * MAX_ORDER


class Source(NamedTuple):
    """The arrays of a `Series`. One of the first two is empty, so that one kernel serves both."""

    int16: NDArray[np.int16]
    float32: Floats
    starts: NDArray[np.int64]
    scale: Floats
    skips: NDArray[np.int64]  # [series]: the first sample that is used


class Plan(NamedTuple):
    """What to do, and what the series are."""

    detect: bool = True  # screen for clutter, and filter the candidates
    filter_all: bool = False
    refill: bool = True  # put back the weather that the notch takes
    order: int = 0  # of the filter, if that is fixed
    fit: bool = True  # where there is no clutter
    channels: int = 2  # co-polar series: 2, or 1 if the fit is to H alone
    in_turns: bool = False  # H and V come from different pulses
    cross_polar: bool = False  # V is the cross-polar series


class Batch(NamedTuple):
    noise: Floats  # [dwell, series]; 0 if unknown
    packed: Floats  # [dwell, row, gate]: the covariances before the filter
    table: Floats  # [row, dwell, gate]: for the records
    progress: Floats  # [row, dwell or 1, gate]: for fits between their steps


class Job(NamedTuple):
    """For dwells that share their tables."""

    source: Source
    batch: Batch
    plan: Plan
    weather: WeatherTables
    clutter: ClutterTables
    segments: int  # of each dwell


class Gates(NamedTuple):
    """Those in the lanes. Their series are scaled to a power of 1, far from float32's limits."""

    dwell: int
    slot: int  # of the dwell in `Batch.progress`
    numbers: Lanes
    active: Mask  # the other lanes hold anything
    power: Lanes  # of H and V together, before the scaling
    noise_h: Lanes  # after it
    noise_v: Lanes
    energy: Lanes


class Work(NamedTuple):
    phases: Scratch  # [1, n]: the cosine and the sine of the Doppler phase
    gains: Scratch  # [2, k]: 1/(1 + SNR) of each component, and a spare
    excess: Scratch  # [2, mode]: its mean square score, and its information
    values: Scratch  # [column, k]: of `WeatherTables.values`
    products: Scratch  # [4, k]
    demodulated: Scratch  # [ROWS, n]
    of_widths: Scratch  # [3, clutter width]
    basis: Scratch  # [mode, k]: the clutter's modes in the weather's eigenvectors
    whitened: Scratch  # [mode, k]: the same, made orthonormal under the weather's covariance
    factor: Scratch  # [mode, mode]: Cholesky's, of the modes' information
    series: Scratch  # [row, n]
    spare: Scratch  # [row, n]
    components: Scratch  # [row, k]: the series in the weather's eigenvectors
    amounts: Scratch  # [row, mode]: how much of each mode has been taken out of the series
    scores: Scratch  # [row, mode]: the amounts, in units of what weather and noise would give


def rows_of_room(segments: int) -> int:
    return _FIXED_ROWS + 5 * ROWS * segments


@inlined
def work_in(room: Floats, segments: int) -> Work:
    rows = ROWS * segments
    return Work(
        phases=rows_of(room, 0, 1),
        gains=rows_of(room, 1, 2),
        excess=rows_of(room, 3, 2),
        values=rows_of(room, 5, 3),
        products=rows_of(room, 8, 4),
        demodulated=rows_of(room, 12, ROWS),
        of_widths=rows_of(room, 16, 3),
        basis=rows_of(room, 19, MAX_ORDER),
        whitened=rows_of(room, 19 + MAX_ORDER, MAX_ORDER),
        factor=rows_of(room, 19 + 2 * MAX_ORDER, MAX_ORDER),
        series=rows_of(room, _FIXED_ROWS, rows),
        spare=rows_of(room, _FIXED_ROWS + rows, rows),
        components=rows_of(room, _FIXED_ROWS + 2 * rows, rows),
        amounts=rows_of(room, _FIXED_ROWS + 3 * rows, rows),
        scores=rows_of(room, _FIXED_ROWS + 4 * rows, rows),
    )
