"""Finding the intact packets in an IWRF stream, which has no index and no checksums.

A packet is intact when its length agrees with its counts and another packet starts where it ends.
Runs of such packets are checked as arrays. Any other packet is examined on its own.
"""

import re
import struct
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.driver import Damage
from rtproc.model.limits import MAX_BLOCK_PULSES
from rtproc_drivers.iwrf import packets as iwrf
from rtproc_drivers.iwrf.packets import FIRST_ID, LAST_ID, MAX_PACKET_BYTES, PULSE_ID
from rtproc_drivers.records import Ints, records_at
from rtproc_drivers.window import Bytes, Window

_HEADER_BYTES = iwrf.HEADER.itemsize
_PULSE_BYTES = iwrf.PULSE_BYTES
_ID_AND_LENGTH = {order: struct.Struct(order + "ii").unpack_from for order in "<>"}
_ID_HALF = re.compile(rb"ww(?:(?<=[\0\1]ww)|(?=[\0\1]))")  # 0x7777, in either byte order
_WORTH_WAITING_BYTES = 2**16  # a packet up to this long is not looked at until it is whole
_STEPS = 24  # packets walked one by one between guesses at a pattern


@dataclass(frozen=True)
class Packets:
    """Intact packets of one byte order."""

    data: Bytes
    start: int  # the position of `data` in the stream
    order: str
    offsets: Ints
    ids: NDArray[np.int32]
    pulses: NDArray[Any]  # the headers of those that are pulses

    def of_type(self, packet_id: int, dtype: np.dtype[Any]) -> tuple[Ints, NDArray[Any]]:
        offsets = self.offsets[self.ids == packet_id]
        return offsets, records_at(self.data, offsets, dtype, self.order)


Items = Generator[Packets | Damage, None, int | None]


class Framer:
    def __init__(self, window: Window) -> None:
        self._window = window
        self._most = MAX_BLOCK_PULSES
        self._trusted: set[int] = set()  # pairs of id and length that hid no other packet
        self._garbage_from: int | None = None
        self._before_garbage: Packets | None = None

    def __iter__(self) -> Iterator[Packets | Damage]:
        window, at = self._window, 0
        while not window.ended:
            window.advance(at)
            at = 0
            while at < len(window.data):
                step = self._read if self._garbage_from is None else self._search
                reached = yield from step(at)
                if reached is None or (reached == at and self._garbage_from is not None):
                    break
                at = reached
        yield from self._end_garbage(len(window.data))
        yield from window.faults()

    def _read(self, at: int) -> Items:
        """Yield what starts at `at`, and return where it ends, or None to wait for more."""
        window, data = self._window, self._window.data
        order = _order_at(data, at)
        if order is None and len(data) - at < 4:
            return (yield from self._cut_short(at))
        if order is None:
            self._garbage_from = window.start + at
            return at + 1
        bounds = _walk(data, at, order, self._most)
        if len(bounds) > 1 and not self._ends_well(*bounds[-2:].tolist()):
            bounds = bounds[:-1]
        if len(bounds) < 2:
            return (yield from self._examine(at, order))
        packets = self._packets(bounds[:-1], order)
        count = self._count_sound(packets, np.diff(bounds))
        # Damage tends to cluster: do not check a whole window ahead of each bad packet.
        self._most = min(MAX_BLOCK_PULSES, 4 * self._most) if count == len(bounds) - 1 else 64
        if not count:
            return (yield from self._examine(at, order))
        yield packets if count == len(packets.offsets) else self._packets(bounds[:count], order)
        return int(bounds[count])

    def _ends_well(self, start: int, end: int) -> bool:
        window, data = self._window, self._window.data
        if end == len(data) and (window.live or window.ended):
            return find_packet(data, start + 4, end) is None
        return _order_at(data, end) is not None

    def _packets(self, offsets: Ints, order: str) -> Packets:
        data = self._window.data
        ids = records_at(data, offsets, "<i4", order)
        pulses = records_at(data, offsets[ids == PULSE_ID], iwrf.PULSE, order)
        return Packets(data, self._window.start, order, offsets, ids, pulses)

    def _count_sound(self, packets: Packets, lengths: Ints) -> int:
        """How many packets, from the first on, have lengths that can be believed."""
        is_pulse = packets.ids == PULSE_ID
        sound = np.ones(len(lengths), bool)
        sound[is_pulse] = _pulse_lengths(packets.pulses) == lengths[is_pulse]
        others = np.flatnonzero(~is_pulse)
        pairs = packets.ids[others].astype(np.int64) << 32 | lengths[others]
        for pair, first in zip(*np.unique(pairs, return_index=True), strict=True):
            if pair not in self._trusted:
                at, length = int(packets.offsets[others[first]]), int(lengths[others[first]])
                if find_packet(packets.data, at + 8, at + length) is not None:
                    sound[others[first]] = False
                elif len(self._trusted) < 4096:
                    self._trusted.add(pair)
        return len(sound) if sound.all() else int(sound.argmin())

    def _examine(self, at: int, order: str) -> Items:
        window, data = self._window, self._window.data
        left = len(data) - at
        if left < _HEADER_BYTES:
            return (yield from self._cut_short(at))
        packet_id, stated = _ID_AND_LENGTH[order](data.data, at)
        if packet_id == PULSE_ID and left < _PULSE_BYTES:
            return (yield from self._cut_short(at))
        if left < stated <= _WORTH_WAITING_BYTES and not window.ended:
            return None
        length = _true_length(data, at, order)
        if not length:
            self._garbage_from = window.start + at
            return at + 1
        end = at + length
        paused_here = window.live and end == len(data)
        if end + _PULSE_BYTES > len(data) and not (window.ended or paused_here):
            return None
        if (inner := find_packet(data, at + 4, end)) is not None:
            cause = f"a packet of {length} bytes is cut off after {inner - at}"
            yield Damage("truncated", window.place(at), cause)
            return inner
        if end > len(data):
            return (yield from self._cut_short(at))
        packet = self._packets(np.array([at]), order)
        if end == len(data) or _order_at(data, end) or _follows(packet, data, end):
            if length != stated:
                cause = f"a packet of {length} bytes gives its length as {stated}"
                yield Damage("bad_length", window.place(at), cause)
            yield packet
        elif window.ended and len(data) - end < 4:
            yield packet
        else:
            self._garbage_from = window.start + (end if length == stated else at)
            self._before_garbage = packet if length == stated else None
        return end + (self._garbage_from is not None and end < len(data))

    def _cut_short(self, at: int) -> Items:
        window = self._window
        if not window.ended:
            return None
        cause = f"the input ends {len(window.data) - at} bytes into a packet"
        yield Damage("truncated", window.place(at), cause)
        return len(window.data)

    def _search(self, at: int) -> Items:
        data = self._window.data
        stop = len(data) if self._window.ended else len(data) - _PULSE_BYTES + 1
        found = find_packet(data, at, stop)
        if found is None:
            return max(at, stop)
        yield from self._end_garbage(found)
        return found

    def _end_garbage(self, at: int) -> Iterator[Packets | Damage]:
        window, start, packet = self._window, self._garbage_from, self._before_garbage
        self._garbage_from = self._before_garbage = None
        if start is None:
            return
        cause = f"{window.start + at - start} bytes that are no packet were skipped"
        if packet is not None:
            # If packets are missing too, the damage may have begun inside this one.
            alone = at == len(window.data) or _follows(packet, window.data, at)
            if alone and _ends_in_samples(packet, start - packet.start):
                yield packet
            else:
                cause += ", with the packet before them, whose end may be overwritten"
        yield Damage("garbage", f"{window.name}, byte {start}", cause)


def find_packet(data: Bytes, start: int, stop: int) -> int | None:
    """Where the first convincing packet header in `data[start:stop]` starts."""
    view, at = data.data, start
    while at < stop + 2 and (match := _ID_HALF.search(view, at, stop + 4)):
        for candidate in (match.start() - 2, match.start()):
            if start <= candidate < stop and _is_convincing(data, candidate):
                return candidate
        at = match.start() + 1
    return None


def _is_convincing(data: Bytes, at: int) -> bool:
    order = _order_at(data, at)
    if order is None or at + _HEADER_BYTES > len(data):
        return False
    packet_id, length = _ID_AND_LENGTH[order](data.data, at)
    if packet_id == PULSE_ID:
        if at + _PULSE_BYTES > len(data):
            return False
        channels, encoding = _ID_AND_LENGTH[order](data.data, at + 112)  # a quick test first
        return 0 < channels <= 4 and encoding > 0 and _true_length(data, at, order) > 0
    if packet_id in iwrf.FIXED_BYTES:
        return length == iwrf.FIXED_BYTES[packet_id]
    return packet_id in iwrf.LEAST_BYTES and iwrf.LEAST_BYTES[packet_id] <= length < 2**16


def _order_at(data: Bytes, at: int) -> str | None:
    """The byte order of the packet id at `at`, if there is one."""
    word = data[at : at + 4].tobytes()
    if FIRST_ID <= int.from_bytes(word, "little") <= LAST_ID:
        return "<"
    return ">" if FIRST_ID <= int.from_bytes(word, "big") <= LAST_ID else None


def _true_length(data: Bytes, at: int, order: str) -> int:
    """The length that a packet's type and counts bear out, or 0 if there is none."""
    packet_id, length = _ID_AND_LENGTH[order](data.data, at)
    if packet_id == PULSE_ID:
        return int(_pulse_lengths(records_at(data, np.array([at]), iwrf.PULSE, order))[0])
    fixed = iwrf.FIXED_BYTES.get(packet_id, 0)
    if fixed and _order_at(data, at + fixed):
        return fixed
    least = iwrf.LEAST_BYTES.get(packet_id, _HEADER_BYTES)
    return length if least <= length <= MAX_PACKET_BYTES else fixed


def _pulse_lengths(pulses: NDArray[Any]) -> Ints:
    """Of the length, the count of scalars and the counts of gates, two must agree; else 0."""
    gates, burst, channels = pulses["gates"], pulses["burst_gates"], pulses["channels"]
    burst = np.where(burst == iwrf.MISSING, 0, burst)
    size = iwrf.SCALAR_BYTES.take(pulses["encoding"], mode="clip")
    by_gates = _PULSE_BYTES + 2 * size * channels * (gates.astype(np.int64) + burst)
    by_scalars = _PULSE_BYTES + size * pulses["scalars"]
    stated = pulses["length"]
    fits = (stated >= by_gates) & ((stated < by_gates + 8) | (stated == by_scalars))
    length = np.where(fits, stated, np.where(by_gates == by_scalars, by_gates, 0))
    sane = (size > 0) & (channels >= 1) & (channels <= 4) & (gates >= 0) & (burst >= 0)
    return np.where(sane & (length <= MAX_PACKET_BYTES), length, 0)


def _walk(data: Bytes, at: int, order: str, most: int) -> Ints:
    """The bounds of the whole packets that follow one another from `at` on."""
    unpack, view, size = _ID_AND_LENGTH[order], data.data, len(data)
    parts, count = [], 0
    while True:
        offsets: list[int] = []
        pairs = []
        while len(offsets) < min(_STEPS, most - count) and at + 8 <= size:
            packet_id, length = pair = unpack(view, at)
            least = iwrf.LEAST_BYTES.get(packet_id, _HEADER_BYTES)
            if not (FIRST_ID <= packet_id <= LAST_ID and least <= length <= MAX_PACKET_BYTES):
                break
            if at + length > size:
                break
            offsets.append(at)
            pairs.append(pair)
            at += length
        count += len(offsets)
        parts.append(np.array(offsets, np.int64))
        if len(offsets) < _STEPS:
            return np.concatenate([*parts, [at]])
        # Streams repeat a short pattern of packets. Guess that it goes on, and check at once.
        for period in range(1, _STEPS // 3 + 1):
            if pairs[period:] == pairs[:-period]:
                step = at - offsets[-period]
                repeats = min((size - at) // step, (most - count) // period)
                pattern = parts[-1][-period:]
                guess = np.add.outer(np.arange(1, repeats + 1) * step, pattern)
                same = records_at(data, guess.ravel(), "<i8").reshape(guess.shape)
                same = (same == records_at(data, pattern, "<i8")).all(axis=1)
                repeats = repeats if same.all() else int(same.argmin())
                parts.append(guess[:repeats].ravel())
                count += repeats * period
                at += repeats * step
                break


def _follows(packet: Packets, data: Bytes, at: int) -> bool:
    """Whether the counters at `at` are those of the packet after this one."""

    def counter(source: Bytes, offset: int) -> int:
        return int.from_bytes(source[offset : offset + 8].tobytes(), byte_order)

    byte_order: Any = "little" if packet.order == "<" else "big"
    own = int(packet.offsets[0])
    places = (8, 56) if len(packet.pulses) else (8,)
    if any(counter(data, at + place) == counter(packet.data, own + place) + 1 for place in places):
        return True
    # A stream that does not count its packets gives no sign that one is missing.
    uncounted = counter(packet.data, own + 8) in (0, counter(data, at + 8))
    both_pulses = len(packet.pulses) and counter(data, at) % 2**32 == PULSE_ID
    return uncounted and _order_at(data, at) is not None and not both_pulses


def _ends_in_samples(packet: Packets, end: int) -> bool:
    """False if a pulse shows the zeros or wild floats that overwriting leaves."""
    if not len(packet.pulses):
        return True
    payload = packet.data[int(packet.offsets[0]) + _PULSE_BYTES : end]
    if not packet.data[end - 16 : end + 16].any():
        return False
    if packet.pulses["encoding"][0] != iwrf.FLOAT32:
        return True
    samples = payload[: len(payload) // 4 * 4].view(packet.order + "f4")
    return bool((np.abs(samples) < 1e12).all())
