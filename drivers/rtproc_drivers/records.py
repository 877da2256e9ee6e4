"""Taking headers and samples out of a window's bytes, with no Python work per pulse."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rtproc.model.limits import MAX_BLOCK_BYTES, MAX_BLOCK_PULSES
from rtproc_drivers.window import Bytes

Ints = NDArray[np.int64]

# A block of its own costs about as much as copying this many bytes.
_WORTH_A_BLOCK_BYTES = 2**19


def layout(size: int, **fields: tuple[int, str]) -> np.dtype[np.void]:
    """A little-endian record of `size` bytes, from `name=(offset, type)`."""
    offsets, formats = zip(*fields.values(), strict=True)
    record = {"names": list(fields), "offsets": offsets, "formats": formats, "itemsize": size}
    return np.dtype(record).newbyteorder("<")  # type: ignore[call-overload]


def records_at(data: Bytes, offsets: Ints, dtype: DTypeLike, order: Any = "<") -> NDArray[Any]:
    """Copies of the little-endian `dtype` records at `offsets`, stored in byte order `order`."""
    dtype = np.dtype(dtype)
    if not len(offsets):
        return np.empty(0, dtype)
    count = len(data) - dtype.itemsize + 1
    everywhere = np.ndarray((count,), f"V{dtype.itemsize}", data, 0, (1,))
    return everywhere[offsets].view(dtype.newbyteorder(order)).astype(dtype, copy=False)


def block_slices(offsets: Ints, gates: NDArray[Any], *keys: NDArray[Any]) -> Iterator[slice]:
    """Cut pulses into blocks within the limits, in each of which every key is constant.

    Where other packets now and then come between pulses, blocks end there too and stay views.
    """
    cut = np.zeros(len(offsets) - 1, bool)
    for key in keys:
        cut |= key[1:] != key[:-1]
    step = np.diff(offsets)
    uneven = gates[1:] != gates[:-1]
    uneven[1:] |= step[1:] > step[:-1]
    if np.count_nonzero(uneven) * _WORTH_A_BLOCK_BYTES <= offsets[-1] - offsets[0]:
        cut |= uneven
    for first, stop in itertools.pairwise([0, *(np.flatnonzero(cut) + 1).tolist(), len(offsets)]):
        most = block_pulses(int(gates[first:stop].max()), MAX_BLOCK_BYTES)
        for start in range(first, stop, most):
            yield slice(start, min(start + most, stop))


def block_pulses(gates: int, block_bytes: int) -> int:
    """How many two-channel float32 pulses fit in a block."""
    return max(1, min(MAX_BLOCK_PULSES, block_bytes // (16 * max(gates, 1))))


def samples_at(
    data: Bytes, offsets: Ints, channels: int, gates: NDArray[Any], dtype: DTypeLike, burst: int = 0
) -> NDArray[Any]:
    """`[pulse, channel, gate, 2]` from payloads laid out as `[channel][burst + gates][2]`.

    Evenly spaced payloads of one size give a view. Others are copied, and padded with zeros.
    """
    dtype = np.dtype(dtype)
    widest = int(gates.max())
    if gates.min() == widest:
        samples = _payloads(data, offsets, channels, widest, dtype, burst)
        usable = samples.flags.aligned and dtype.isnative
        return samples if usable else samples.astype(dtype.newbyteorder("="))
    samples = np.zeros((len(offsets), channels, widest, 2), dtype.newbyteorder("="))
    for count in np.unique(gates).tolist():
        chosen = np.flatnonzero(gates == count)
        samples[chosen, :, :count] = _payloads(data, offsets[chosen], channels, count, dtype, burst)
    return samples


def _payloads(
    data: Bytes, offsets: Ints, channels: int, gates: int, dtype: np.dtype[Any], burst: int
) -> NDArray[Any]:
    pair = 2 * dtype.itemsize
    shape, strides = (channels, gates, 2), ((burst + gates) * pair, pair, dtype.itemsize)
    first = int(offsets[0]) + burst * pair
    step = int(offsets[1] - offsets[0]) if len(offsets) > 1 else channels * strides[0]
    if (np.diff(offsets) == step).all():
        return np.ndarray((len(offsets), *shape), dtype, data, first, (step, *strides))
    span = int(offsets[-1] - offsets[0]) + 1
    return np.ndarray((span, *shape), dtype, data, first, (1, *strides))[offsets - offsets[0]]


def cached_pieces(samples: NDArray[Any]) -> Iterator[slice]:
    """Runs of pulses so short that numpy's temporary arrays stay in the cache."""
    step = max(1, 2**15 * len(samples) // samples.size)
    return (slice(first, first + step) for first in range(0, len(samples), step))


def text(raw: bytes) -> str:
    """A NUL-terminated string."""
    return raw.partition(b"\0")[0].decode(errors="replace").strip()


def decimal(value: Any, factor: float = 1.0) -> float:
    """A float32 times `factor`, as the short decimal that was meant: 10.7 cm gives 0.107 m."""
    return float(f"{float(str(value)) * factor:.12g}")
