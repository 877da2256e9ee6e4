"""The messages that carry blocks and damage from a driver to the service."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from rtproc.model.errors import InputError
from rtproc.model.limits import MAX_BLOCK_PULSES
from rtproc.model.pulses import PULSE_DTYPE, Damage, PulseBlock, pulse_headers
from rtproc.model.stream import StreamInfo
from rtproc.model.text import printable
from rtproc.wire.frames import Frames, Header, WireError, arrays_of, describe, entry, integer
from rtproc.wire.metadata import stream_from

WINDOW_BYTES = 32 * 2**20  # what a driver may have sent that the service has not yet taken
SILENCE_S = 5.0  # a peer that has said nothing for this long is gone

_MESSAGE_BYTES = 30 * 2**20  # the allocator recycles such frames, but maps larger ones anew
_LEAST_COST_BYTES = 2**16
_MAX_TEXT = 500
_REQUIRED_COLUMNS = ("sequence", "time_ns", "prt_s")
_PULSE_COLUMNS = describe("pulses", PULSE_DTYPE, ())


def cost_bytes(item: object) -> int:
    """An item's share of a window or buffer. The floor bounds the number of items too."""
    size = item.samples.nbytes + item.headers.nbytes if isinstance(item, PulseBlock) else 0
    return max(size, _LEAST_COST_BYTES)


def in_messages(block: PulseBlock) -> Iterator[PulseBlock]:
    """The block in as many even parts as suit the link."""
    pulses = len(block.headers)
    parts = -(-block.samples.nbytes // _MESSAGE_BYTES)
    step = -(-pulses // parts)
    for first in range(0, pulses, step):
        part = slice(first, first + step)
        yield PulseBlock(block.info, block.headers[part], block.samples[part])


def encode_damage(damage: Damage) -> Header:
    return {
        "kind": damage.kind,
        "place": printable(damage.place, _MAX_TEXT),
        "cause": printable(damage.cause, _MAX_TEXT),
        "count": damage.count,
    }


def decode_damage(header: Header) -> Damage:
    kind = entry(header, "kind", str)
    return Damage(
        kind if re.fullmatch(r"[a-z][a-z0-9_]{0,39}", kind) else "other",
        printable(entry(header, "place", str), _MAX_TEXT),
        printable(entry(header, "cause", str), _MAX_TEXT),
        integer(header, "count"),
    )


class BlockCodec:
    """Blocks to messages and back. It remembers the metadata, which seldom changes."""

    def __init__(self) -> None:
        self._info: StreamInfo | None = None
        self._map: Header = {}

    def encode(
        self, block: PulseBlock, shared: Header | None = None
    ) -> tuple[Header, list[NDArray[Any]]]:
        """`shared` is where the samples lie in shared memory, if they do."""
        if block.info is not self._info:
            self._info, self._map = block.info, block.info.to_dict()
        samples = block.samples
        described = [
            {**_PULSE_COLUMNS, "shape": [len(samples)]},
            describe("samples", samples.dtype, samples.shape),
        ]
        headers = np.ascontiguousarray(block.headers).view(np.uint8)
        if shared:
            return {"stream": self._map, "arrays": described, "shared": shared}, [headers]
        first, stride_bytes = samples[0], samples.strides[0]
        if first.flags.c_contiguous and first.nbytes < stride_bytes <= 1.25 * first.nbytes:
            # Sending the packet headers between the pulses costs less than copying round them.
            described[1]["stride_bytes"] = stride_bytes
            span_bytes = (len(samples) - 1) * stride_bytes + first.nbytes
            samples = as_strided(first.reshape(-1).view(np.uint8), (span_bytes,), writeable=False)
        else:
            samples = np.ascontiguousarray(samples)
        return {"stream": self._map, "arrays": described}, [headers, samples]

    def decode(self, header: Header, frames: Frames) -> PulseBlock:
        stream = entry(header, "stream", dict)
        if self._info is None or stream != self._map:
            self._info, self._map = stream_from(stream), stream
        arrays = arrays_of(header, frames)
        if "pulses" not in arrays or "samples" not in arrays or arrays["samples"].ndim != 4:
            raise WireError("a block needs the arrays pulses and samples[pulse, channel, gate, 2]")
        headers, samples = arrays["pulses"], arrays["samples"]
        if headers.dtype != PULSE_DTYPE:
            headers = _complete(headers, samples.shape[2])
        try:
            return PulseBlock(self._info, headers, samples)
        except InputError as error:
            raise WireError(str(error)) from None


def _complete(given: NDArray[Any], gates: int) -> NDArray[np.void]:
    """Our pulse headers from a driver's own choice of columns."""
    names = given.dtype.names or ()
    if not set(_REQUIRED_COLUMNS) <= set(names):
        raise WireError(f"pulses needs the columns {', '.join(_REQUIRED_COLUMNS)}")
    if given.ndim != 1 or len(given) > MAX_BLOCK_PULSES:
        raise WireError(f"pulses should be a list of at most {MAX_BLOCK_PULSES} records")
    headers = pulse_headers(len(given), gates)
    for name in set(names) & set(PULSE_DTYPE.names or ()):
        if given.dtype[name] != PULSE_DTYPE[name]:
            raise WireError(f"the column {name} should be {PULSE_DTYPE[name].str}")
        headers[name] = given[name]
    return headers
