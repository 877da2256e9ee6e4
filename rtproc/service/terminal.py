"""What `rtproc watch` draws. All text from the stream goes through `printable` and `Text`."""

import time
from collections import Counter, deque
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich.console import Group
from rich.table import Table
from rich.text import Text

from rtproc.model.fields import FIELDS
from rtproc.model.rays import Rays, Sweep
from rtproc.model.text import printable

_PROFILES = ("DBZH", "SNRH", "VRADH", "WRADH", "ZDR", "PHIDP", "RHOHV", "KDP", "LDR")
_BARS = "▁▂▃▄▅▆▇█"
_SILENT_S = 3.0


class Screen:
    def __init__(self, endpoint: str, lost: Counter[str]) -> None:
        self._endpoint, self._lost = endpoint, lost
        self._ray: Rays | None = None
        self._sweeps: deque[str] = deque(maxlen=5)
        self._status: dict[str, Any] = {}
        self._heard_s = time.monotonic()
        self.heard = self._warned = False

    def take(self, item: object) -> str | None:
        """Notes an item, or None for a wait. Gives a line if there is news for a log."""
        if item is None:
            if self._warned or not self._silent():
                return None
            self._warned = True
            return self._health()
        self.heard, self._warned, self._heard_s = True, False, time.monotonic()
        if isinstance(item, Sweep):
            self._sweeps.append(_sweep_line(item))
            return self._sweeps[-1]
        if isinstance(item, Rays):
            self._ray = item
        elif isinstance(item, dict):
            self._status = item
            parts = (self._health(), self._rates(), self._position(), self._losses())
            return "; ".join(filter(None, parts))
        return None

    def draw(self, width: int) -> Group:
        well = self._status.get("healthy") and not self._silent()
        lines: list[Any] = [Text(self._health(), "bold green" if well else "bold red")]
        if self._status:
            lines += [Text(self._rates()), Text(self._losses() or "nothing lost")]
        if self._ray is not None:
            lines += [Text(), Text(self._position(), "bold"), _profiles(self._ray, width)]
        return Group(*lines, Text(), *map(Text, self._sweeps))

    def _silent(self) -> bool:
        return time.monotonic() - self._heard_s > _SILENT_S

    def _health(self) -> str:
        if self._silent() or not self._status:
            return f"waiting for a service at {printable(self._endpoint)}"
        problems = ", ".join(self._status["problems"])
        driver = (self._status["driver"] or {}).get("name", "none")
        return printable(f"{problems or 'healthy'}, driver: {driver}", 500)

    def _rates(self) -> str:
        rates, gauges = self._status["rates"], self._status["gauges"]
        parts = [
            f"{rates['pulses']:,.0f} pulses/s",
            f"{rates['samples'] / 1e6:.1f} M samples/s",
            f"{rates['rays']:,.0f} rays/s",
            f"lag {1000 * self._status['lag_s']:,.0f} ms",
            *(f"{name} {value:.1f}" for name, value in gauges.items() if "timestamp" not in name),
        ]
        return printable(", ".join(parts), 1000)

    def _losses(self) -> str:
        counts = self._status["losses"] | {f"{k} missed here": n for k, n in self._lost.items()}
        return printable(", ".join(f"{kind} {n:,}" for kind, n in counts.items() if n), 1000)

    def _position(self) -> str:
        if self._ray is None:
            return ""
        stream, ray = self._ray.info.stream, self._ray.headers[0]
        return (
            f"{printable(stream.radar.name) or 'radar'} {stream.mode} {_clock(ray['time_ns'])} "
            f"azimuth {ray['azimuth_deg']:.1f} elevation {ray['elevation_deg']:.1f}, "
            f"{ray['pulses']} pulses, {self._ray.gates} gates"
        )


def _clock(time_ns: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%SZ", time.gmtime(time_ns // 10**9))


def _sweep_line(sweep: Sweep) -> str:
    info = sweep.info
    return (
        f"sweep {info.sweep_index} of volume {info.volume_index}, {_clock(info.start_ns)}: "
        f"{info.scan_mode.name} at {info.fixed_angle_deg:.1f}, {len(sweep)} rays, "
        f"{len(sweep.fields)} fields, {'final' if sweep.final else 'provisional'}"
    )


def _profiles(ray: Rays, width: int) -> Table:
    table = Table.grid(padding=(0, 1))
    columns = min(max(width - 26, 10), ray.gates)
    for name in (name for name in _PROFILES if name in ray.fields):
        field = FIELDS[name]
        scale = f"{field.shown[0]:g} to {field.shown[1]:g} {field.units.removeprefix('1')}"
        table.add_row(name, Text(_bars(ray[name][0], field.shown, columns), "cyan"), scale[:18])
    near, far = (f"{range_m / 1000:.1f} km" for range_m in ray.range_m[[0, -1]])
    table.add_row("", near + far.rjust(max(columns - len(near), len(far) + 1)), "")
    return table


def _bars(values: NDArray[Any], limits: tuple[float, float], columns: int) -> str:
    """Each character shows the highest value of its gates."""
    highest = np.fmax.reduceat(values, np.arange(columns) * len(values) // columns)
    levels = np.interp(highest, limits, (0, len(_BARS) - 1))
    return "".join(" " if np.isnan(level) else _BARS[round(level)] for level in levels)
