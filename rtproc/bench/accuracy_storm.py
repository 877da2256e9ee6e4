"""Whole storms through the whole chain: the simulated squall line, and Corozal made into I/Q."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rtproc.files.read import read_volumes
from rtproc.model.flags import Flag
from rtproc.model.rays import Sweep
from rtproc.model.settings.load import make_settings
from rtproc.pipeline.arrays import process_blocks
from rtproc.simulation.stream import simulate_blocks
from rtproc.simulation.sweeps import standard_errors
from rtproc.simulation.truth import true_sweeps

COROZAL = "volumes/corozal/corozal-20131125-1055.nc"
MOMENTS = ("DBZH", "VRADH", "ZDR", "PHIDP", "RHOHV")
_MIN_SNR_DB, _MIN_RHOHV = 10.0, 0.9
_MAX_RHOHV = 0.9995  # recordings are clipped at 1, where the theory leaves next to no error


@dataclass(frozen=True)
class Errors:
    gates: int
    bias: float  # of DBZH, that of the linear power
    scatter: float
    over_theory: float  # RMS of each error over pulse pair's SD for the true moments
    within_three: float  # the share of errors under three times that SD


def round_trip(
    values: dict[str, Any], volume: Sequence[Sweep] | None = None
) -> list[tuple[Sweep, Sweep]]:
    """Each processed sweep, beside its truth."""
    settings, volumes = make_settings(values), None if volume is None else [volume]
    sweeps = process_blocks(simulate_blocks(settings, volumes=volumes), settings)
    truths = [truth.beam for truth in true_sweeps(settings, volumes=volumes)]
    return list(zip(sweeps, truths, strict=True))


def in_rain(truth: Sweep) -> NDArray[np.bool_]:
    rhohv = truth["RHOHV"]
    return (truth["SNRH"] > _MIN_SNR_DB) & (rhohv > _MIN_RHOHV) & (rhohv < _MAX_RHOHV)


def errors(pairs: Sequence[tuple[Sweep, Sweep]], name: str) -> Errors:
    found, theory = [], []
    for sweep, truth in pairs:
        error = sweep[name] - truth[name]
        if name in ("PHIDP", "VRADH"):
            half = 180 if name == "PHIDP" else sweep.headers["nyquist_m_s"][:, None]
            error = (error + half) % (2 * half) - half
        chosen = in_rain(truth) & np.isfinite(error)
        found.append(error[chosen])
        theory.append(standard_errors(truth.fields, truth)[f"SD_{name}"][chosen])
    error, ratio = np.concatenate(found), np.abs(np.concatenate(found) / np.concatenate(theory))
    bias = 10 * np.log10(np.mean(10 ** (error / 10))) if name == "DBZH" else error.mean()
    spread = np.sqrt(np.mean(ratio**2))
    return Errors(len(error), *map(float, (bias, error.std(), spread, np.mean(ratio < 3))))


def valley(sweep: Sweep) -> tuple[float, float, float]:
    """West of Corozal: NBF_XI's correlation with RHOHV averaged over 5 km, and its medians in the
    lowest tenth of that RHOHV and in the upper half."""
    gates = round(5000 / sweep.info.stream.gate_spacing_m) // 2
    windows = sliding_window_view(
        np.pad(sweep["RHOHV"], ((0, 0), (gates, gates)), constant_values=np.nan), 2 * gates + 1, 1
    )
    rhohv = np.nansum(windows, axis=2) / np.maximum(np.isfinite(windows).sum(axis=2), 1)
    azimuth_deg, range_km = sweep.headers["azimuth_deg"][:, None], sweep.range_m / 1000
    chosen = (azimuth_deg > 265) & (azimuth_deg < 290) & (range_km > 90) & (range_km < 180)
    chosen &= (sweep["DBZH"] > 20) & np.isfinite(sweep["NBF_XI"]) & (rhohv > 0)
    xi, rhohv = sweep["NBF_XI"][chosen], rhohv[chosen]
    low, middle = np.percentile(rhohv, [10, 50])
    medians = (float(np.median(xi[part])) for part in (rhohv < low, rhohv > middle))
    return float(np.corrcoef(xi, rhohv)[0, 1]), next(medians), next(medians)


def _table(pairs: Sequence[tuple[Sweep, Sweep]]) -> str:
    rain = np.concatenate([in_rain(truth).ravel() for _, truth in pairs])
    flags = np.concatenate([sweep["FLAGS"].ravel() for sweep, _ in pairs])[rain]
    kept = np.concatenate([np.isfinite(sweep["DBZH"]).ravel() for sweep, _ in pairs])[rain]
    filtered = np.mean(flags & Flag.CLUTTER_FILTERED != 0)
    lines = [
        f"{rain.sum():,} gates with SNR over {_MIN_SNR_DB:.0f} dB and ρhv of {_MIN_RHOHV} to "
        f"{_MAX_RHOHV}; "
        f"{kept.mean():.2%} were kept, and {filtered:.2%} went through the clutter filter.",
        "",
        "| Field | Bias | SD | RMS of error / theory | Within 3 × theory |",
        "|---|---|---|---|---|",
    ]
    for name in MOMENTS:
        e, digits = errors(pairs, name), 4 if name == "RHOHV" else 2
        lines.append(
            f"| {name} | {e.bias:+.{digits}f} | {e.scatter:.{digits}f} | {e.over_theory:.2f} "
            f"| {e.within_three:.1%} |"
        )
    return "\n".join(lines)


def run(quick: bool, data: Path | None) -> str:
    squall = round_trip({"simulation.elevations_deg": [0.5]} if quick else {})
    parts = [f"### The demo's squall line\n\n{_table(squall)}"]
    if data is not None:
        volume = next(read_volumes([data / COROZAL], make_settings()))[: 2 if quick else None]
        pairs = round_trip({"simulation.pulses_per_ray": 64}, volume)
        correlation, inside, outside = valley(pairs[0][0])
        parts.append(
            f"### Corozal, made into I/Q with 64 pulses a ray\n\n{_table(pairs)}\n\n"
            f"At 0.5°, azimuth 265 to 290°, 90 to 180 km and over 20 dBZ, NBF_XI correlates "
            f"{correlation:.2f} with RHOHV averaged over 5 km. Its median is {inside:.3f} in the "
            f"lowest tenth of that RHOHV, and {outside:.3f} in the upper half."
        )
    return "\n\n".join(parts)
