"""The long run: a live stream through a real service to two subscribers, each its own process."""

import contextlib
import itertools
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.errors import RtprocError
from rtproc.model.pulses import PulseBlock
from rtproc.model.rays import Rays, Sweep
from rtproc.simulation.echo import Echo
from rtproc.simulation.signals import echo_blocks
from rtproc.wire.sender import Sender
from rtproc.wire.subscriber import subscribe

# A research radar: 1,000 pulses a second of 5,000 gates of 30 m in 2 channels, at 20 degrees/s.
GATES = 5000
_PRT_NS = 10**6
_EPOCH_NS = 1_700_000_000 * 10**9  # makes the monotonic clock read like a date
_RAY_PULSES = 50
_SWEEP_PULSES = 360 * _RAY_PULSES
_TILTS_DEG = (0.5, 1.5, 2.5, 3.5)
_BLOCK_PULSES = 7  # so that rays end at every place in a block
_AHEAD_PULSES = 2  # a ray needs these to know that it has ended
_LOOP_PULSES = 14 * _RAY_PULSES  # simulating is slower than the radar, so the samples repeat
_SUBSCRIPTIONS = (("ray", "status"), ("ray", "sweep", "status"))


@dataclass(frozen=True)
class Heard:
    """What one subscriber got."""

    latency_s: NDArray[np.float64]  # of each ray, from the last pulse that it needs
    sweeps: int
    lost: int
    status: dict[str, Any]  # the last one


@dataclass(frozen=True)
class Soak:
    duration_s: float
    sent_pulses: int
    gates: int
    subscribers: Sequence[Heard]
    memory_mb: NDArray[np.float64]  # the service's resident memory, each second
    cpu_s: float  # the service's, after its start-up
    withheld_share: float  # of all CPU time, by the host of a virtual machine

    @property
    def lost_pulses(self) -> int:
        return self.sent_pulses - self.subscribers[0].status["counters"]["pulses"]

    def markdown(self) -> str:
        status = self.subscribers[0].status
        losses = ", ".join(f"{kind} {count:,}" for kind, count in status["losses"].items() if count)
        tenths = np.array_split(self.memory_mb, min(10, len(self.memory_mb)))
        rate = 2 * self.gates * self.sent_pulses / self.duration_s / 1e6
        rows = {
            "Stream": f"{self.duration_s:,.0f} s at {rate:.1f} M samples/s",
            "Pulses sent, lost": f"{self.sent_pulses:,}, {self.lost_pulses:,}",
            "Rays, sweeps, files": ", ".join(
                f"{status['counters'][name]:,}" for name in ("rays", "sweeps", "files")
            ),
            "Losses counted": losses or "none",
            "Service's CPU": f"{self.cpu_s / self.duration_s:.2f} cores",
            "CPU time that the host withheld": f"{self.withheld_share:.0%}",
            "Peak memory in each tenth, MB": " ".join(f"{part.max():.0f}" for part in tenths),
        }
        for topics, heard in zip(_SUBSCRIPTIONS, self.subscribers, strict=True):
            latency_ms = 1000 * np.percentile(heard.latency_s, (50, 90, 99, 100))
            rows[f"Subscriber to {', '.join(topics)}"] = (
                f"{len(heard.latency_s):,} rays, {heard.sweeps} sweeps, {heard.lost} messages "
                f"lost; latency {' / '.join(f'{value:.0f}' for value in latency_ms)} ms "
                f"(median / 90% / 99% / worst); {np.mean(heard.latency_s < 0.02):.1%} within 20 ms "
                f"and {np.mean(heard.latency_s < 0.05):.1%} within 50 ms"
            )
        return "\n".join(["| | |", "|---|---|", *(f"| {k} | {v} |" for k, v in rows.items())])


def soak(
    duration_s: float = 1800.0,
    overrides: Sequence[str] = (),
    progress: Callable[[int, int], None] = lambda done, total: None,
    gates: int = GATES,
) -> Soak:
    """Runs the default chain with moment files. `overrides` are the service's `--set` values."""
    loop = weather_loop(gates)
    blocks = max(round(duration_s * 1e9 / _PRT_NS), 2 * _RAY_PULSES) // _BLOCK_PULSES
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rtproc-soak-")))
        service, input_, publish = stack.enter_context(_serve(folder, overrides))
        listeners = [stack.enter_context(_listener(publish, topics)) for topics in _SUBSCRIPTIONS]
        sender = stack.enter_context(Sender(input_, live=True, name="soak"))
        cleaner = stack.enter_context(ThreadPoolExecutor(1))
        sender.wait_connected()
        memory_mb, cpu_before_s = [], process_usage(service.pid)[1]
        ticks_before = _ticks()
        for index, block in enumerate(itertools.islice(_live(loop), blocks)):
            sender.send(block)
            if index % (10**9 // (_PRT_NS * _BLOCK_PULSES)) == 0:
                if service.poll() is not None:
                    raise RtprocError(f"the service died:\n{(folder / 'log').read_text()[-2000:]}")
                memory_mb.append(process_usage(service.pid)[0])
                progress(index, blocks)
                for written in folder.glob("[!.]*.nc"):
                    cleaner.submit(written.unlink, missing_ok=True)  # it would hold up the radar
        cpu_s = process_usage(service.pid)[1] - cpu_before_s
        ticks = _ticks() - ticks_before
        sender.finish(600)
        service.terminate()  # it publishes a last status
        service.wait()
        heard = [finish() for finish in listeners]
    pulses, withheld = blocks * _BLOCK_PULSES, ticks[-1] / max(ticks.sum(), 1)
    return Soak(pulses * _PRT_NS / 1e9, pulses, gates, heard, np.array(memory_mb), cpu_s, withheld)


def weather_loop(gates: int) -> PulseBlock:
    """Clutter on the first twentieth of the gates, and rain on two fifths."""
    place = np.linspace(0, 1, gates)
    storm = np.sin(np.pi * np.clip((place - 0.1) / 0.4, 0, 1))
    rain = Echo(
        snr_db=np.where(storm > 1e-6, 50 * storm, np.nan),
        velocity_m_s=30 * place - 8,
        zdr_db=2 * storm,
        phidp_deg=90 * np.cumsum(storm) / storm.sum(),
    )
    clutter = Echo(snr_db=np.where(place < 0.05, 50, np.nan), width_m_s=0.25)
    options: dict[str, Any] = {"gate_spacing_m": 30.0, "pulses_per_ray": _RAY_PULSES}
    blocks = list(echo_blocks([rain, clutter], _LOOP_PULSES, scan_rate_deg_s=20, **options))
    headers = np.concatenate([block.headers for block in blocks])
    return PulseBlock(blocks[0].info, headers, np.concatenate([block.samples for block in blocks]))


def _live(loop: PulseBlock) -> Iterator[PulseBlock]:
    """Each block when its last pulse is due, stamped by the clock that all processes share."""
    start_ns = time.monotonic_ns()
    for first in itertools.count(0, _BLOCK_PULSES):
        part = slice(first % _LOOP_PULSES, first % _LOOP_PULSES + _BLOCK_PULSES)
        headers, sequence = loop.headers[part].copy(), first + np.arange(_BLOCK_PULSES)
        sweep, in_sweep = np.divmod(sequence, _SWEEP_PULSES)
        headers["sequence"], headers["time_ns"] = sequence, start_ns + sequence * _PRT_NS
        headers["azimuth_deg"] = (in_sweep + 0.5) / _RAY_PULSES
        headers["volume_number"], headers["sweep_number"] = np.divmod(sweep, len(_TILTS_DEG))
        tilt_deg = np.take(_TILTS_DEG, headers["sweep_number"])
        headers["elevation_deg"] = headers["fixed_angle_deg"] = tilt_deg
        headers["time_ns"] += _EPOCH_NS
        time.sleep(max(start_ns + sequence[-1] * _PRT_NS - time.monotonic_ns(), 0) / 1e9)
        yield PulseBlock(loop.info, headers, loop.samples[part])


@contextlib.contextmanager
def _serve(folder: Path, overrides: Sequence[str]) -> Iterator[tuple[subprocess.Popen, str, str]]:
    command = [sys.executable, "-m", "rtproc", "serve", "-o", str(folder)]
    command += ["--input", f"ipc://{folder}/in", "--publish", "tcp://127.0.0.1:0"]
    command += [f"--set={override}" for override in overrides]
    log = folder / "log"
    with log.open("w") as file, subprocess.Popen(command, stderr=file) as service:
        try:
            while not (ready := re.search(r"ready input=(\S+) publish=(\S+)\s", log.read_text())):
                if service.poll() is not None:
                    raise RtprocError(f"the service did not start:\n{log.read_text()}")
                time.sleep(0.1)
            yield service, ready[1], ready[2]
        finally:
            service.kill()


@contextlib.contextmanager
def _listener(endpoint: str, topics: Sequence[str]) -> Iterator[Callable[[], Heard]]:
    """Gives a function that stops the subscriber and returns what it heard."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_listen, args=(endpoint, topics, theirs), daemon=True)
    process.start()
    theirs.close()

    def finish() -> Heard:
        ours.send(None)
        return ours.recv()

    try:
        ours.recv()
        yield finish
    finally:
        process.kill()
        process.join()


def _listen(endpoint: str, topics: Sequence[str], pipe: Connection) -> None:
    latency_s, sweeps, status = [], 0, {}
    with subscribe(endpoint, topics) as stream:
        stream.wait_connected()
        pipe.send(None)
        while (item := stream.receive(0.5)) is not None or not pipe.poll():
            if isinstance(item, Sweep):
                sweeps += 1
            elif isinstance(item, Rays):
                ray = item.headers[0]
                last_pulse_ns = int(ray["time_ns"]) + (int(ray["pulses"]) - 1) * _PRT_NS // 2
                needed_ns = last_pulse_ns + _AHEAD_PULSES * _PRT_NS
                latency_s.append((time.monotonic_ns() + _EPOCH_NS - needed_ns) / 1e9)
            elif isinstance(item, dict):
                status = item
        pipe.send(Heard(np.array(latency_s or [np.nan]), sweeps, stream.lost.total(), status))


def _ticks() -> NDArray[np.int64]:
    """How all cores have spent their time, from Linux's /proc. The last is what was stolen."""
    return np.array(Path("/proc/stat").read_text().split()[1:9], np.int64)


def process_usage(pid: int) -> tuple[float, float]:
    """Resident MB and CPU seconds of a process, from Linux's /proc."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    cpu_s = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6, cpu_s
