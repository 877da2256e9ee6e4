"""Checks that a driver keeps to the interface, by running it on an undamaged input."""

import dataclasses
import os
import tempfile
import threading
import time
import traceback
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rtproc_drivers.plausible import PRT_LIMITS_S, has_geometry, plausible
from rtproc_drivers.window import read_head

from rtproc.model.driver import Damage, Driver, InputError, PulseBlock, Source
from rtproc.pipeline.sources import is_url

STOP_WITHIN_S = 5.0
_KEPT_BYTES = 256 * 2**20  # reading stops here
_CUT_WITHIN_BYTES = 16 * 2**20
_FOREIGN = (b"", b"\0", bytes(4096), b"Notes on the campaign\n" * 50, bytes(range(256)) * 16)


@dataclass
class _Run:
    blocks: list[PulseBlock] = field(default_factory=list)
    sums: list[int] = field(default_factory=list)  # of each block when it was yielded
    damage: list[Damage] = field(default_factory=list)
    error: Exception | None = None
    hung: bool = False

    @property
    def headers(self) -> NDArray[Any]:
        return np.concatenate([block.headers for block in self.blocks])

    @property
    def pulse_sums(self) -> list[int]:
        return [
            zlib.crc32(samples[:, : header["gates"]].tobytes())
            for block in self.blocks
            for header, samples in zip(block.headers, block.samples, strict=True)
        ]


def check_driver(
    driver: type[Driver], location: str, options: Mapping[str, Any], seconds: float
) -> dict[str, str | None]:
    """Each rule that could be checked, with how it was broken, or None."""

    def read(place: str) -> _Run:
        return _read(driver, place, options, seconds)

    results = {"claims its own input and no other": _guarded(_claims, driver, location)}
    run = read(location)
    results["returns when told to stop"] = (
        f"still reading {STOP_WITHIN_S:g} s after source.stopping() came true" if run.hung else None
    )
    results["reads the input, with no damage"] = _reads(run)
    if run.blocks and not run.hung:
        results |= {rule: _guarded(check, run) for rule, check in _RULES.items()}
        if not is_url(location):
            results["survives a cut-off file"] = _guarded(_cut_off, read, location, run)
    return results


def _read(driver: type[Driver], location: str, options: Mapping[str, Any], seconds: float) -> _Run:
    run, end = _Run(), time.monotonic() + seconds

    def collect() -> None:
        kept = 0
        try:
            for item in driver().read(Source(location, options, lambda: time.monotonic() > end)):
                if isinstance(item, PulseBlock):
                    run.blocks.append(item)
                    run.sums.append(_sum(item))
                    kept += item.samples.nbytes
                elif isinstance(item, Damage):
                    run.damage.append(item)
                else:
                    raise TypeError(f"read() yielded {type(item).__name__}")
                if kept > _KEPT_BYTES or time.monotonic() > end:
                    break
        except Exception as error:  # whatever a driver raises is a finding
            run.error = error

    thread = threading.Thread(target=collect, daemon=True)
    thread.start()
    thread.join(seconds + STOP_WITHIN_S)
    run.hung = thread.is_alive()
    return run


def _sum(block: PulseBlock) -> int:
    return zlib.crc32(block.samples.tobytes(), zlib.crc32(block.headers.tobytes()))


def _guarded(check: Callable[..., str | None], *arguments: Any) -> str | None:
    try:
        return check(*arguments)
    except Exception as error:
        return _explain(error)


def _explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{error!r} in {Path(frame.filename).name}, line {frame.lineno}"


def _claims(driver: type[Driver], location: str) -> str | None:
    if is_url(location):
        scheme = location.partition(":")[0].lower()
        if driver.scheme != scheme:
            return f"its scheme is {driver.scheme!r}, not {scheme!r}"
    elif not driver.recognises(read_head(location), location):
        return "recognises() is false for this file"
    if any(driver.recognises(head, "notes") for head in _FOREIGN):
        return "recognises() is true for an empty or foreign file"
    return None


def _reads(run: _Run) -> str | None:
    if run.error is not None:
        return _explain(run.error)
    if run.damage:
        return str(run.damage[0])
    return None if run.blocks else "no pulses came"


def _unchanged(run: _Run) -> str | None:
    if [_sum(block) for block in run.blocks] != run.sums:
        return "a block changed after it was yielded; do not reuse its buffers"
    return None


def _layout(run: _Run) -> str | None:
    for block in run.blocks:
        samples, gates, scale = block.samples, block.headers["gates"], block.headers["scale"]
        if not (samples[0, 0].flags.c_contiguous and samples.flags.aligned):
            return "a channel's gates must be adjacent and aligned; use np.ascontiguousarray"
        if not ((gates > 0) & (gates <= samples.shape[2])).all():
            return f"headers['gates'] must lie between 1 and {samples.shape[2]}"
        if not (np.isfinite(scale) if samples.dtype == np.int16 else scale == 1).all():
            return "headers['scale'] must be finite, and 1 for float32 samples"
    if len(run.blocks) > 100 and len(run.headers) < 2 * len(run.blocks):
        return "blocks hold a single pulse, which is too slow; gather about 10 ms of them"
    return None


def _metadata(run: _Run) -> str | None:
    for info in {block.info for block in run.blocks}:
        if not has_geometry(info.first_gate_m, info.gate_spacing_m):
            return f"gates from {info.first_gate_m} m every {info.gate_spacing_m} m"
        sound = plausible(info)
        pairs = ((info.radar, sound.radar), (info.calibration, sound.calibration), (info, sound))
        for given, kept in pairs:
            for name in (entry.name for entry in dataclasses.fields(given)):
                if getattr(given, name) != getattr(kept, name):
                    return f"{name} is {getattr(given, name)!r}; mind its unit, or leave it unknown"
    return None


def _counting(run: _Run) -> str | None:
    steps = np.diff(run.headers["sequence"])
    if np.count_nonzero(steps != 1) > len(steps) // 100 + 1:
        return f"it steps by {steps[steps != 1][0]}, which reads as lost pulses"
    return None


def _timing(run: _Run) -> str | None:
    headers = run.headers
    prt_s, elapsed_s = headers["prt_s"][1:].astype(float), np.diff(headers["time_ns"]) * 1e-9
    if not ((prt_s >= PRT_LIMITS_S[0]) & (prt_s <= PRT_LIMITS_S[1])).all():
        return f"prt_s runs from {prt_s.min():g} to {prt_s.max():g}; it is in seconds"
    usual = abs(elapsed_s) < 1  # not the pauses between sweeps
    clock_s, counted_s = elapsed_s[usual].sum(), prt_s[usual].sum()
    if usual.sum() < len(usual) / 2 or abs(clock_s - counted_s) > 0.2 * counted_s + 2e-3:
        return f"the PRTs add up to {prt_s.sum():.4g} s, but time_ns spans {elapsed_s.sum():.4g} s"
    staggered = abs(np.diff(prt_s)) > 0.1 * prt_s[1:]
    forward = np.isclose(elapsed_s[1:], prt_s[:-1], rtol=0.02)
    if staggered.sum() > 8 and forward[staggered].mean() > 0.9:
        return "prt_s must be the interval before a pulse, not the one after it"
    return None


def _angles(run: _Run) -> str | None:
    for name, limit in (("azimuth_deg", 360), ("elevation_deg", 180)):
        angles = run.headers[name]
        if not (abs(angles) <= limit).all():
            return f"{name} must be a number between -{limit} and {limit}"
        steps = abs((np.diff(angles) + 180) % 360 - 180)
        if np.count_nonzero(steps > 0.5) > len(steps) // 1000 + 4:
            return f"{name} jumps by up to {steps.max():.3g}°; interpolate it to the pulses"
    return None


def _polarization(run: _Run) -> str | None:
    for block in run.blocks:
        half, sent = block.info.mode.cycle_pulses // 2, block.headers["polarization"]
        if (
            half
            and len(sent) > 8
            and (sent.max() > 1 or (sent[half:] == sent[:-half]).mean() > 0.1)
        ):
            return f"headers['polarization'] must show the pattern of mode {block.info.mode}"
    return None


def _cut_off(read: Callable[[str], _Run], location: str, whole: _Run) -> str | None:
    with open(location, "rb") as file:
        content = file.read(min(os.path.getsize(location) * 2 // 3, _CUT_WITHIN_BYTES) + 1)
    noticed, expected = False, whole.pulse_sums
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, Path(location).name)
        for size in (len(content), len(content) - 1, 3):  # one of them is inside a record
            path.write_bytes(content[:size])
            run = read(str(path))
            if run.hung:
                return "it never returns"
            if run.error is not None and not isinstance(run.error, InputError):
                return _explain(run.error)
            if any(a != b for a, b in zip(run.pulse_sums, expected, strict=False)):
                return "its pulses differ from those of the whole file"
            noticed |= size > 3 and bool(run.damage or run.error)
    return None if noticed else "it yields no Damage and raises no InputError"


_RULES: dict[str, Callable[[_Run], str | None]] = {
    "leaves its blocks alone": _unchanged,
    "lays out samples as required": _layout,
    "gives plausible metadata": _metadata,
    "counts pulses one by one": _counting,
    "gives times that agree with the PRT": _timing,
    "gives each pulse its angles": _angles,
    "marks each pulse's polarization": _polarization,
}
