"""Which gates are removed, and why.

The default thresholds lie just above what noise reaches in a dwell of that length, so short
dwells pass no more noise than long ones, and long ones keep weaker echo.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.rays import Floats, PrtMode
from rtproc.model.settings.moments import ThresholdSettings
from rtproc.model.stream import Mode
from rtproc.moments.estimators import pair, pooled, signal, unit
from rtproc.moments.lanes import WIDTH, at_least, kernel, load, magnitude, store, where
from rtproc.moments.series import HV, LAG_H, LAG_V, LONG_H, LONG_V, POWER_H, POWER_V, VH, H, Series

_NOISE_SIGMAS = 3.1  # noise passes the SNR threshold once in 1,000 gates
_NOISE_MARGIN = 1.05  # for a noise level that is 0.2 dB wrong
_SQI_CHANCE = 1e-3  # and the SQI threshold as often
_LEAST_SQI, _MOST_SQI = 0.05, 0.5
_STRONG_SNR = 4.0  # 6 dB: such power is not noise, however incoherent it is

_LOW_SNR, _LOW_SQI, _SPECKLE = int(Flag.LOW_SNR), int(Flag.LOW_SQI), int(Flag.SPECKLE)
_CLUTTER_ONLY, _FILTERED = int(Flag.CLUTTER_ONLY), int(Flag.CLUTTER_FILTERED)
_NO_DATA, _CODED, _SECOND_TRIP = int(Flag.NO_DATA), int(Flag.PHASE_CODED), int(Flag.SECOND_TRIP)
# Two bits that never leave this module; float32 holds them exactly.
_WEAK, _FAINT_SQI = 1 << 23, 1 << 22


@dataclass(frozen=True, eq=False)
class Gates:
    """Arrays `[ray, gate]` to add to fields: NaN where the gate is removed, otherwise 0."""

    blank: Floats
    blank_doppler: Floats  # for velocity and width
    blank_total: Floats  # for DBTH, which keeps the gates that held only clutter
    least_snr: Floats  # [ray]: the threshold, as a ratio


def gate(
    series: Series,
    planes: Floats,
    noise: Floats,
    flags: NDArray[np.uint32],
    thresholds: ThresholdSettings,
) -> Gates:
    """Add the reasons for removing gates to `flags`. `noise` is `[series, ray]`."""
    snr = math.nan if thresholds.snr_db is None else 10 ** (thresholds.snr_db / 10)
    sqi = math.nan if thresholds.sqi is None else thresholds.sqi
    if series.prt_mode is PrtMode.IRREGULAR:
        sqi = 0.0  # pulses at odd intervals need not be coherent
    speckle_gates = thresholds.speckle_gates if series.gates > thresholds.speckle_gates + 1 else 0
    return Gates(
        *_gate(
            planes,
            noise,
            series.length,
            float(series.pools_v),
            series.mode.alternates,
            series.mode is Mode.HHVV,
            series.prt_mode is PrtMode.STAGGERED,
            thresholds.enabled,
            snr,
            sqi,
            speckle_gates,
            flags,
        )
    )


@kernel
def noise_reach(samples: int) -> float:
    """The SNR that noise alone seldom exceeds: a gamma quantile, by Wilson and Hilferty's cube."""
    spread = 1 / (9 * samples)
    return _NOISE_MARGIN * (1 - spread + _NOISE_SIGMAS * math.sqrt(spread)) ** 3 - 1


@kernel
def _gate(
    planes: Floats,
    noise: Floats,
    length: NDArray[np.int64],
    use_v: float,
    alternate: bool,
    in_pairs: bool,
    staggered: bool,
    enabled: bool,
    given_snr: float,
    given_sqi: float,
    speckle_gates: int,
    flags: NDArray[np.uint32],
) -> tuple[Floats, Floats, Floats, Floats]:
    rays, gates = flags.shape
    blank = np.empty((rays, gates), np.float32)
    blank_doppler, blank_total = np.empty_like(blank), np.empty_like(blank)
    least_snr, reasons = np.zeros(rays, np.float32), np.empty(gates, np.float32)
    for ray in range(rays):
        level = noise[H, ray]
        pairs = (1 + use_v) * (length[ray] / 2 if in_pairs else length[ray] - 1)
        chance = max(math.sqrt(1 - _SQI_CHANCE ** (1 / pairs)), _LEAST_SQI)
        # A second trip or the residue of clutter is white, but the same in H and V.
        shared_chance = max(math.sqrt(1 - _SQI_CHANCE ** ((1 + use_v) / pairs)), _LEAST_SQI)
        if enabled:
            least_snr[ray] = noise_reach(length[ray]) if np.isnan(given_snr) else given_snr
        for gate in range(0, gates, WIDTH):
            power, scale = signal(planes, ray, POWER_H, gate, level), unit(planes, ray, gate)
            reason = where(power > least_snr[ray] * level, 0, _LOW_SNR)
            if enabled:
                strong = power > (_STRONG_SNR * level if level > 0 else np.inf)
                if np.isnan(given_sqi):
                    # The coherence of the covariances that give the velocity.
                    own = scale if use_v else 1 / load(planes, (ray, POWER_H, gate))
                    sqi = magnitude(*pooled(planes, ray, LAG_H, LAG_V, gate, own, use_v))
                    if staggered:
                        long = magnitude(*pooled(planes, ray, LONG_H, LONG_V, gate, own, use_v))
                        sqi = (sqi + long) * 0.47  # two magnitudes reach further than one sum
                    if alternate:
                        unlike = magnitude(*pair(planes, ray, HV, gate, scale))
                        unlike += magnitude(*pair(planes, ray, VH, gate, scale))
                        sqi = at_least(sqi, unlike * 0.94) * 0.96
                    low = sqi < where(strong, min(chance, _MOST_SQI), chance)
                    reason += where(sqi < shared_chance, _FAINT_SQI, 0)
                else:
                    real, imag = pair(planes, ray, LAG_H, gate, 1 / (power + level))
                    low = magnitude(real, imag) < given_sqi
                reason += where(low, _LOW_SQI, 0) + where(strong, 0, _WEAK)
            measured = load(planes, (ray, POWER_H, gate)) + load(planes, (ray, POWER_V, gate)) > 0
            store(reasons, gate, where(measured, reason, _NO_DATA))
        _remove(reasons, enabled, flags[ray], blank[ray], blank_doppler[ray], blank_total[ray])
        if enabled and speckle_gates:
            _despeckle(speckle_gates, flags[ray], blank[ray], blank_doppler[ray], blank_total[ray])
    return blank, blank_doppler, blank_total, least_snr


@kernel
def _remove(
    reasons: Floats,
    enabled: bool,
    flags: NDArray[np.uint32],
    blank: Floats,
    blank_doppler: Floats,
    blank_total: Floats,
) -> None:
    nothing, kept = np.float32(np.nan), np.float32(0)
    removing = np.int32(_NO_DATA | (_LOW_SNR | _CLUTTER_ONLY if enabled else 0))
    for gate in range(len(flags)):
        bits = np.int32(np.int32(flags[gate]) | np.int32(reasons[gate]))
        faint = (bits & _FAINT_SQI != 0) & (bits & (_FILTERED | _SECOND_TRIP) != 0)
        bits = np.int32(bits | _LOW_SQI) if faint else bits
        bits = np.int32(bits & ~_LOW_SQI) if bits & _CODED else bits
        # Incoherent power that is strong is wide weather, unless there is a likelier cause.
        void = (bits & _LOW_SQI != 0) & (bits & (_WEAK | _FILTERED | _SECOND_TRIP) != 0)
        residue = (bits & _FILTERED != 0) & (void | (bits & _LOW_SNR != 0))
        bits = np.int32((bits | _CLUTTER_ONLY if residue else bits) & ~(_WEAK | _FAINT_SQI))
        gone = void | (bits & removing != 0)
        flags[gate] = bits
        blank[gate] = nothing if gone else kept
        blank_doppler[gate] = nothing if gone | (bits & (_LOW_SQI | _CODED) != 0) else kept
        blank_total[gate] = nothing if gone & (bits & (_FILTERED | _CLUTTER_ONLY) == 0) else kept


@kernel
def _despeckle(
    longest: int,
    flags: NDArray[np.uint32],
    blank: Floats,
    blank_doppler: Floats,
    blank_total: Floats,
) -> None:
    run = 0
    for gate in range(len(flags) + 1):
        if gate < len(flags) and blank[gate] == 0:
            run += 1
            continue
        if 0 < run <= longest:
            for lone in range(gate - run, gate):
                flags[lone] |= _SPECKLE
                blank[lone] = blank_doppler[lone] = np.nan
                if not flags[lone] & _FILTERED:
                    blank_total[lone] = np.nan
        run = 0
