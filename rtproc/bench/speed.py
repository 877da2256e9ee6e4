"""The tables of `rtproc bench`."""

import itertools
import math
import os
import platform
import re
import shutil
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rtproc.bench import speed_commands as commands
from rtproc.bench import speed_core as core
from rtproc.bench.accuracy_operational import PRESETS
from rtproc.bench.speed_data import Workload
from rtproc.kernels.cpu import Kernels, cores
from rtproc.kernels.device import RECORDED_RAYS, choose_device
from rtproc.model.settings import Settings
from rtproc.model.settings.load import load_settings
from rtproc.model.stream import Mode

BASELINE = "Covariances in plain numpy"
_KERNEL = "Covariances and moments"
_CPU = "compute.device=cpu"
_TILTS = 4
_LINUX = hasattr(os, "sched_setaffinity")


class Rate(NamedTuple):
    name: str
    samples_s: float
    ours: bool = True


class Peers(NamedTuple):
    lrose: str | None
    lrose_clutter: str | None
    radarkit: str | None


@dataclass(frozen=True)
class Bench:
    workload: Workload
    folder: Path
    config: Path | None
    overrides: Sequence[str]
    rounds: int

    def rates(self, peers: Peers) -> Iterator[Rate]:
        """The main table."""
        plain, whole = self._settings(*core.PLAIN), self._settings()
        samples, rounds = self.workload.total_samples, self.rounds
        batches = core.make_dwells(self.workload, plain)
        measures = {
            "Just reading the samples": lambda: core.reading_rate(batches, rounds),
            BASELINE: lambda: core.numpy_rate(batches, 1),
            _KERNEL: lambda: core.moments_rate(batches, plain, rounds),
        }
        if command := peers.radarkit:  # it holds all samples in memory, so it gets only these
            sweep = self.workload.write(self.folder / "volume.iwrf")
            measures["RadarKit: pulse pair kernel"] = partial(
                commands.peer_kernel_rate, command, sweep
            )
        # In turns, since a shared computer's speed drifts for longer than one of these takes.
        turns = [[measure() for measure in measures.values()] for _ in range(rounds**2)]
        for name, found in zip(measures, zip(*turns, strict=True), strict=True):
            yield Rate(name, max(found), name == _KERNEL)
        batches.clear()

        volume = self.workload.write(self.folder / "volume.iwrf", _TILTS * self.workload.dwells)
        samples, short = _TILTS * samples, self._short()
        for name, settings, peer, peer_name in (
            ("eight fields", plain, peers.lrose, "eight fields"),
            ("whole default chain", whole, peers.lrose_clutter, "clutter detection"),
        ):
            with core.on_cores(1):
                cpu_s = core.file_s([volume], settings, rounds, time.process_time)
            yield Rate(f"File to file, {name}", samples / cpu_s)
            if peer:
                cpu_s = min(commands.peer_s(peer, volume, short) for _ in range(min(rounds, 2)))
                yield Rate(f"LROSE Ts2Moments, {peer_name}", samples / cpu_s, False)
        yield self._short_dwells(whole)
        if _LINUX:
            flags = self._flags("output.compress=false", *core.PLAIN)
            for way, endpoint in (("TCP", "tcp://127.0.0.1:0"), ("ipc", f"ipc://{self.folder}/in")):
                cpu_s = commands.live_s([volume] * 3, short, endpoint, flags, rounds)
                yield Rate(f"Replay and serve over {way}, eight fields", 3 * samples / cpu_s)

    def _short_dwells(self, settings: Settings) -> Rate:
        """As in a WSR-88D's surveillance cut."""
        load = replace(self.workload, pulses=16, gates=1840, prt_s=1 / 322)
        load = replace(load, samples=load.samples // 2)
        path = load.write(self.folder / "surveillance.iwrf", _TILTS * load.dwells)
        with core.on_cores(1):
            cpu_s = core.file_s([path], settings, self.rounds, time.process_time)
        path.unlink()
        name = "File to file, whole default chain, 16 × 1,840 at 322 Hz"
        return Rate(name, _TILTS * load.total_samples / cpu_s)

    def scaling(self) -> Iterator[str]:
        """Wall-clock gain from a second core, on the volume that `rates` has left."""
        if not _LINUX or cores() < 2:
            return
        inputs = [self.folder / "volume.iwrf"] * 3
        for name, extra in (("eight fields", core.PLAIN), ("whole chain", ())):
            settings, times_s = self._settings(*extra), {1: math.inf, 2: math.inf}
            for count in (1, 2) * self.rounds:  # in turns, since a shared computer's speed drifts
                with core.on_cores(count):
                    time_s = core.file_s(inputs, settings, 0, time.perf_counter)
                times_s[count] = min(times_s[count], time_s)
            yield f"Two cores, {name}: {times_s[1] / times_s[2]:.1f} times one."

    def gpu(self) -> Iterator[str]:
        """By the wall clock, since CPU time would leave the device's out."""
        device = choose_device(load_settings(self.config, self.overrides))
        if device.on_gpu:
            from rtproc.kernels.gpu.checks import rate

            gpu, cpu = (rate(k, cores(), RECORDED_RAYS) / 1e6 for k in (device.kernels, Kernels()))
            yield (
                f"Covariances, clutter filter and fit: {gpu:,.0f} M samples/s on {device.reason}; "
                f"{cpu:,.0f} on all cores."
            )

    def start_up(self) -> str:
        command = commands.rtproc("process", self._short(), "-o", self.folder / "out")
        wall_s = min(commands.run(command + self._flags()).wall_s for _ in range(self.rounds + 1))
        return f"Start-up: {wall_s:.1f} s for `process` on three dwells, with the whole chain."

    def presets(self) -> Iterator[str]:
        """One tilt of the simulated squall line, with each radar's own gates, dwell and clutter."""
        yield "| Preset | Pulses × gates | Share of one core |\n|---|---|---:|"
        for preset in PRESETS:
            texts = f"simulation.preset={preset}", "simulation.elevations_deg=[0.5]"
            radar, path = load_settings(None, texts).simulation, self.folder / f"{preset}.iwrf"
            commands.run(commands.rtproc("simulate", "-o", path, *(f"--set={t}" for t in texts)))
            with core.on_cores(1):
                cpu_s = core.file_s([path], self._settings(), self.rounds, time.process_time)
            path.unlink()
            share = cpu_s / (360 / radar.ray_width_deg * radar.pulses_per_ray * (radar.prt_s or 0))
            shape = f"{radar.pulses_per_ray} × {radar.gates:,}"
            yield f"| {preset} | {shape} | {two_figures(100 * share)}% |"

    def memory(self) -> Iterator[str]:
        yield "| Peak memory of `process`, MB | 2,880 rays | 28,800 rays |\n|---|---:|---:|"
        workload = replace(self.workload, pulses=16, dtype="int16")
        for name, turning in (("Volumes of four tilts", True), ("A sweep that never ends", False)):
            peaks = []
            for dwells in (2880, 28_800):
                path = workload.write(self.folder / "memory.iwrf", dwells, turning)
                command = commands.rtproc("process", path, "-o", self.folder / "out")
                peaks.append(commands.run(command + self._flags("dwell.pulses=16")).peak_mb)
                shutil.rmtree(self.folder / "out")
                path.unlink()
            yield f"| {name} | {peaks[0]:.0f} | {peaks[1]:.0f} |"

    def shapes(self) -> Iterator[str]:
        """One thing varied at a time from the main table's shape, and the four corners."""
        yield (
            "| Pulses | Gates | Samples | Mode | Moments | Eight fields | Whole chain |\n"
            "|---:|---:|---|---|---:|---:|---:|"
        )
        base = replace(self.workload, samples=self.workload.samples // 2)
        alternate = Mode.ALTERNATE_CO_CROSS
        changes = [
            *({"pulses": pulses} for pulses in (16, 32, 64, 128, 256)),
            *({"gates": gates} for gates in (200, 3000, 10_000)),
            *({"pulses": p, "gates": g} for p, g in itertools.product((16, 256), (200, 10_000))),
            {"dtype": "int16"},
            {"mode": alternate},
            {"dtype": "int16", "mode": alternate},
        ]
        plain, whole = self._settings(*core.PLAIN), self._settings()
        for change in changes:
            load = replace(base, **change)  # type: ignore[arg-type]
            path, rounds = load.write(self.folder / "shape.iwrf"), min(self.rounds, 2)
            with core.on_cores(1):
                rates = [core.moments_rate(core.make_dwells(load, plain), plain, rounds)] + [
                    load.total_samples / core.file_s([path], settings, rounds, time.process_time)
                    for settings in (plain, whole)
                ]
            cells = [load.pulses, load.gates, load.dtype, load.mode]
            yield "| " + " | ".join(map(str, cells + [two_figures(r / 1e6) for r in rates])) + " |"

    def _short(self) -> Path:
        return self.workload.write(self.folder / "short.iwrf", dwells=3)

    def _settings(self, *extra: str) -> Settings:
        return load_settings(self.config, ["output.compress=false", *self.overrides, _CPU, *extra])

    def _flags(self, *extra: str) -> list[str]:
        flags = ["--config", str(self.config)] if self.config else []
        texts = (*self.overrides, _CPU, *extra)
        return flags + [word for text in texts for word in ("--set", text)]


def table(rates: Sequence[Rate]) -> str:
    baseline = next(rate.samples_s for rate in rates if rate.name == BASELINE)
    lines = ["| | M samples per CPU-second | Times numpy |", "|---|---:|---:|"]
    for name, samples_s, ours in rates:
        shown = f"**{name}**" if ours else name
        millions, ratio = two_figures(samples_s / 1e6), two_figures(samples_s / baseline)
        lines.append(f"| {shown} | {millions} | {ratio} |")
    return "\n".join(lines)


def two_figures(value: float) -> str:
    """A shared computer's rates repeat no better."""
    return f"{float(f'{value:.2g}'):,g}"


def hardware() -> str:
    name = platform.processor() or platform.machine()
    if _LINUX and (found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())):
        name = found[1]
    return f"{name}, {cores()} cores, Python {platform.python_version()}"


def draw(rates: Sequence[Rate], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 1.2 + 0.38 * len(rates)), layout="constrained")
    axes = figure.subplots()
    ranked = sorted(rates, key=lambda rate: rate.samples_s)
    millions = [rate.samples_s / 1e6 for rate in ranked]
    bars = axes.barh(
        [f"rtproc: {rate.name}" if rate.ours else rate.name for rate in ranked],
        millions,
        color=["#0072b2" if rate.ours else "#999999" for rate in ranked],
    )
    axes.bar_label(bars, [*map(two_figures, millions)], padding=3)
    axes.set(xscale="log", xlim=(1, 2 * max(millions)), xlabel="Million samples per CPU-second")
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title, fontsize="medium")
    figure.savefig(path, dpi=110)
