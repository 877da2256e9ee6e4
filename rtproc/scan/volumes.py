"""Groups sweeps into volumes where the stream does not, and keeps every volume finite."""

import itertools

from rtproc.model.limits import MAX_VOLUME_SWEEPS
from rtproc.model.pulses import ScanMode

_UNNUMBERED_S, _NUMBERED_S = 900.0, 1800.0
_SAME_TILT_DEG = 0.15


class VolumeGrouping:
    """The sweeps of the open volume."""

    def __init__(self, scan_mode: ScanMode, start_ns: int) -> None:
        self.start_ns = start_ns
        self.fixed_angles_deg: list[float] = []
        self._kind = _kind(scan_mode)

    def takes(self, scan_mode: ScanMode, fixed_deg: float, start_ns: int, numbered: bool) -> bool:
        """Whether a sweep belongs here. `numbered`: the stream numbers its volumes."""
        longest_s = _NUMBERED_S if numbered else _UNNUMBERED_S
        if (
            _kind(scan_mode) != self._kind  # readers give a file one scan type
            or len(self.fixed_angles_deg) >= MAX_VOLUME_SWEEPS
            or start_ns - self.start_ns > longest_s * 1e9
        ):
            return False
        return numbered or not self._starts_over(fixed_deg)

    def _starts_over(self, fixed_deg: float) -> bool:
        """After three or more tilts in one direction, the antenna goes back to the beginning."""
        tilts_deg = sorted(self.fixed_angles_deg)
        steps = sum(b - a > _SAME_TILT_DEG for a, b in itertools.pairwise(tilts_deg))
        if steps < 2:
            return False
        first_deg, last_deg = self.fixed_angles_deg[0], self.fixed_angles_deg[-1]
        if self._kind is ScanMode.RHI:
            return abs((fixed_deg - first_deg + 180) % 360 - 180) < 1
        if first_deg - tilts_deg[0] <= tilts_deg[-1] - first_deg:
            return fixed_deg < min(first_deg + _SAME_TILT_DEG, last_deg - _SAME_TILT_DEG)
        return fixed_deg > max(first_deg - _SAME_TILT_DEG, last_deg + _SAME_TILT_DEG)


def _kind(scan_mode: ScanMode) -> ScanMode:
    return ScanMode.PPI if scan_mode is ScanMode.SECTOR else scan_mode
