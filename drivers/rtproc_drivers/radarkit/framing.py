"""Finding the intact pulse records in a RadarKit recording."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.driver import Damage
from rtproc_drivers.plausible import LAST_SECOND, has_geometry
from rtproc_drivers.radarkit.header import FileHeader
from rtproc_drivers.records import block_pulses, layout
from rtproc_drivers.window import Window

_MAX_RAW_SAMPLES = 2**19
_BLOCK_BYTES = 8 * 2**20
_COMMON = {
    "counter": (0, "u8"),
    "status": (24, "u4"),
    "raw_samples": (32, "u4"),
    "compressed_samples": (36, "u4"),
    "seconds": (48, "i8"),
    "microseconds": (56, "i8"),
}
_SHORT = layout(
    106,
    **_COMMON,
    marker=(40, "u4"),
    raw_spacing_m=(86, "f4"),
    elevation_deg=(90, "f4"),
    azimuth_deg=(94, "f4"),
)
_LONG = layout(
    192,
    **_COMMON,
    marker=(44, "u4"),
    raw_spacing_m=(88, "f4"),
    elevation_deg=(92, "f4"),
    azimuth_deg=(96, "f4"),
    options=(108, "u1"),
)


class Records:
    """Runs of intact records of one size. With no sync word, a header has to look like one."""

    def __init__(self, window: Window, header: FileHeader) -> None:
        self._window, self._compressed = window, header.compressed
        self._layout = _LONG if header.version >= 7 else _SHORT
        self._spacing_m = header.fields["raw_spacing_m"]
        self._usual_size: int | None = None
        if window.require(_LONG.itemsize):
            if header.version == 6 and self._version_6_is_long():
                self._layout = _LONG
            spacing_m = self._at(0)["raw_spacing_m"][0]
            self._spacing_m = spacing_m if has_geometry(0, spacing_m) else self._spacing_m

    def _version_6_is_long(self) -> bool:
        first = self._at(0)
        second = _LONG.itemsize + self._size(first) - _SHORT.itemsize
        if second > 2**24 or not self._window.require(second + _SHORT.itemsize):
            return len(self._window.data) == second
        return bool(0 < int(self._at(second)["counter"][0]) - int(first["counter"][0]) < 1000)

    def __iter__(self) -> Iterator[tuple[NDArray[Any], NDArray[Any]] | Damage]:
        window, head = self._window, self._layout.itemsize
        while window.require(head):
            first = self._at(0)
            size = self._size(first)
            if not self._sound(first)[0]:
                yield self._skip_garbage()
                continue
            if not (window.live and len(window.data) == size):
                window.require(size + head)
            most = block_pulses(size // (16 if self._compressed else 8), _BLOCK_BYTES)
            records = self._at(0, min((len(window.data) - head) // size + 1, most + 1), size)
            sound = self._sound(records)
            alike = sound & (records["raw_samples"] == first["raw_samples"])
            alike &= records["compressed_samples"] == first["compressed_samples"]
            # A record is intact if a sound header follows it.
            count = len(records) - 1 if alike.all() else int(alike.argmin())
            count -= count > 0 and not sound[count]
            if count == 0 and (damage := self._examine(first, size)):
                yield damage
                continue
            count, self._usual_size = max(count, 1), size
            yield np.arange(count) * size, records[:count].copy()
            window.drop(count * size)
        if len(window.data):
            cause = f"the input ends {len(window.data)} bytes into a pulse"
            yield Damage("truncated", window.place(), cause)

    def _examine(self, record: NDArray[Any], size: int) -> Damage | None:
        """Step over a record that no sound header follows, unless it is intact."""
        window, following = self._window, self._find(1)
        reach = len(window.data) if following is None else following
        if reach < size:
            place = window.place()
            window.drop(reach)
            return Damage("truncated", place, f"a pulse of {size} bytes is cut off after {reach}")
        next_counter = (record["counter"] + 1).tobytes()
        if reach == size or window.data[size : size + 8].tobytes() == next_counter:
            return None
        if following is None:
            zeroed = not window.data[size - 16 : size + 16].any()
            intact = self._usual_size in (None, size) and not zeroed
        else:  # if pulses are missing too, the damage may have begun inside this one
            after = self._at(following)
            intact = after["counter"].tobytes() == next_counter and self._size(after) == size
        return None if intact else self._skip_garbage()

    def _skip_garbage(self) -> Damage:
        window, head = self._window, self._layout.itemsize
        start, place = window.start, window.place()
        while (found := self._find(1)) is None and not window.ended:
            window.advance(max(len(window.data) - head, 0))
        window.drop(len(window.data) if found is None else found)
        return Damage(
            "garbage", place, f"{window.start - start} bytes that are no pulse were skipped"
        )

    def _find(self, start: int) -> int | None:
        """Every header holds the same gate spacing, which serves as a sync word."""
        data, within = self._window.data, self._layout.fields["raw_spacing_m"][1]  # type: ignore[index]
        pattern = re.compile(re.escape(np.array(self._spacing_m, "<f4").tobytes()))
        last = len(data) - self._layout.itemsize
        while has_geometry(0, self._spacing_m) and (
            match := pattern.search(data.data, start + within)
        ):
            start = match.start() - within
            if start <= last and self._sound(self._at(start))[0]:
                return start
            start += 1
        return None

    def _at(self, offset: int, count: int = 1, stride: int = 0) -> NDArray[Any]:
        return np.ndarray((count,), self._layout, self._window.data, offset, (stride,))

    def _size(self, record: NDArray[Any]) -> int:
        if self._compressed:
            return self._layout.itemsize + 16 * int(record["compressed_samples"][0])
        return self._layout.itemsize + 8 * int(record["raw_samples"][0])

    def _sound(self, records: NDArray[Any]) -> NDArray[np.bool_]:
        stored = records["compressed_samples" if self._compressed else "raw_samples"]
        sound = (stored > 0) & (stored <= _MAX_RAW_SAMPLES)
        sound &= (records["seconds"] >= 0) & (records["seconds"] < LAST_SECOND)
        sound &= (records["microseconds"] >= 0) & (records["microseconds"] <= 10**6)
        return sound & (records["raw_spacing_m"] == self._spacing_m)
