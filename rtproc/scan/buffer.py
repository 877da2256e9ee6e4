"""Holds samples until their dwells are known, and hands them out in batches."""

import itertools
import mmap
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.pulses import PULSE_DTYPE, PulseBlock
from rtproc.model.rays import Dwells, PrtMode
from rtproc.scan.events import Plan

# Rays times gates. Large enough to hide Python's overhead, small enough to stay in the cache.
_BATCH_GATES = 64_000
_RAW = np.dtype((np.void, PULSE_DTYPE.itemsize))


class PulseBuffer:
    """Dwells are views of their blocks, unless they straddle two that lie apart in memory."""

    def __init__(self, first_pulse: int = 0) -> None:
        self._blocks: deque[tuple[int, PulseBlock]] = deque()
        self._breaks: deque[int] = deque()  # first pulses of blocks that do not adjoin the last
        self.end = first_pulse  # the place in the stream of the next pulse to come

    def add(self, block: PulseBlock) -> None:
        if not (self._blocks and _adjoin(self._blocks[-1][1].samples, block.samples)):
            self._breaks.append(self.end)
        self._blocks.append((self.end, block))
        self.end += len(block.headers)

    def release(self, first_needed: int) -> None:
        while self._blocks and self._blocks[0][0] + len(self._blocks[0][1].headers) <= first_needed:
            self._blocks.popleft()
        while self._breaks and self._breaks[0] <= first_needed:
            self._breaks.popleft()

    def batches(self, plan: Plan) -> Iterator[Dwells]:
        firsts, gates = plan.cuts["first"], plan.cuts["gates"]
        ends = firsts + plan.rays["pulses"]
        starts = np.array(self._breaks, np.int64)
        opens_in = np.searchsorted(starts, firsts, "right")
        straddles = opens_in != np.searchsorted(starts, ends, "left")
        modes = plan.rays["prt_mode"]
        # In batch mode the short PRT, which may change with the sector, has gates of its own.
        short_us = np.where(modes == PrtMode.BATCH, np.rint(plan.rays["prt_s"] * 1e6), 0)
        keys = np.stack((opens_in, straddles, gates, modes, plan.rays["window"], short_us))
        changes = np.flatnonzero((keys[:, 1:] != keys[:, :-1]).any(axis=0)) + 1
        edges = [0, *changes.tolist(), len(firsts)]
        for begin, end in itertools.pairwise(edges):
            parts = -(-(end - begin) * int(gates[begin]) // _BATCH_GATES)
            size = -(-(end - begin) // parts)
            for low in range(begin, end, size):
                high = min(low + size, end)
                pulses, samples = self._span(int(firsts[low]), int(ends[low:high].max()))
                yield Dwells(
                    info=plan.info,
                    rays=plan.rays[low:high],
                    first=firsts[low:high] - firsts[low],
                    short=plan.cuts["short"][low:high].copy(),
                    gates=int(gates[low]),
                    pulses=pulses,
                    samples=samples,
                    earlier_phase_deg=plan.earlier_phase_deg[low:high],
                )

    def _span(self, first: int, end: int) -> tuple[NDArray[np.void], NDArray[Any]]:
        pieces = [
            (block.headers[part], block.samples[part])
            for start, block in self._blocks
            if start < end and start + len(block.headers) > first
            for part in [slice(max(first - start, 0), end - start)]
        ]
        if len(pieces) == 1:
            return pieces[0]
        headers = np.concatenate([part.view(_RAW) for part, _ in pieces]).view(PULSE_DTYPE)
        if not any(first < start < end for start in self._breaks):
            return headers, np.asarray(_Joined([part for _, part in pieces]))
        if len({(part.dtype, part.shape[2]) for _, part in pieces}) == 1:
            return headers, np.concatenate([part for _, part in pieces])
        # The encoding or the gate count changed inside this dwell, as it does in batch mode.
        parts = [part for _, part in pieces]
        if len({part.dtype for part in parts}) > 1:
            parts = [
                part * head["scale"][:, None, None, None] if part.dtype == np.int16 else part
                for (head, _), part in zip(pieces, parts, strict=True)
            ]
            headers["scale"] = 1
        gates = max(part.shape[2] for part in parts)
        samples = np.zeros((len(headers), parts[0].shape[1], gates, 2), parts[0].dtype)
        for part, stop in zip(parts, itertools.accumulate(map(len, parts)), strict=True):
            samples[stop - len(part) : stop, :, : part.shape[2]] = part
        return headers, samples


def _adjoin(one: NDArray[Any], other: NDArray[Any]) -> bool:
    """Whether the second goes on where the first ends, as the same array would."""
    if (one.dtype, one.shape[1:], one.strides) != (other.dtype, other.shape[1:], other.strides):
        return False
    gap_bytes = one.strides[0] - one[0].nbytes  # a whole page in it might not be mapped
    end = one.ctypes.data + len(one) * one.strides[0]
    return bool(0 <= gap_bytes < mmap.PAGESIZE and end == other.ctypes.data)


class _Joined:
    """One read-only array over parts that adjoin. It keeps them all alive."""

    def __init__(self, parts: list[NDArray[Any]]) -> None:
        self._parts, first = parts, parts[0]
        self.__array_interface__ = first.__array_interface__ | {
            "data": (first.ctypes.data, True),
            "shape": (sum(map(len, parts)), *first.shape[1:]),
            "strides": first.strides,
        }
