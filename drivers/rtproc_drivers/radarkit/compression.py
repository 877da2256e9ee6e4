"""The matched filter for samples recorded as received, and which gates each filter makes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc_drivers.radarkit.header import FileHeader, Filter


def gates_of_filters(header: FileHeader, stored: int) -> NDArray[np.int8]:
    """For each gate, the filter that makes it, or -1. `stored` is a record's sample count.

    A raw record lacks the last samples received, so the gates that needed them belong to none.
    """
    step = header.decimation
    owners = np.full(stored if header.compressed else -(-stored // step), -1, np.int8)
    for index, matched in enumerate(header.groups[0]):
        outputs = matched.most_outputs or stored * step
        if not header.compressed:
            longest = max(group[index].length for group in header.groups)
            outputs = max(min(outputs, stored - matched.input_origin - longest + 1), 0)
        first, stop = matched.output_origin, matched.output_origin + outputs
        owners[-(-first // step) : -(-stop // step)] = index
    return owners


def compress(
    raw: NDArray[Any], counters: NDArray[Any], header: FileHeader, index: int, gates: range
) -> NDArray[np.complex64]:
    """Filter `index` of each pulse's group, applied to int16 `[pulse, channel, sample, 2]`."""
    step, layout = header.decimation, header.groups[0][index]
    first = layout.input_origin + gates.start * step - layout.output_origin
    result = np.empty((*raw.shape[:2], len(gates)), np.complex64)
    for number, group in enumerate(header.groups):
        chosen: Any = counters % len(header.groups) == number
        if len(header.groups) == 1:
            chosen = slice(None)
        span = (len(gates) - 1) * step + group[index].length
        samples = raw[chosen, :, first : first + span].astype(np.float32, order="C")
        with np.errstate(all="ignore"):
            filtered = _correlate(samples.view(np.complex64)[..., 0], group[index])
        result[chosen] = filtered[..., ::step][..., : len(gates)]
    return result


def _correlate(samples: NDArray[np.complex64], matched: Filter) -> NDArray[Any]:
    if matched.taps is None:
        return samples
    if matched.length == 1:
        return samples * matched.taps[0].conjugate()
    # The outputs that are kept never wrap round, so no padding is needed beyond a fast size.
    length = samples.shape[-1]
    size = min(base << (-(-length // base) - 1).bit_length() for base in (2, 3, 5))
    spectrum = np.fft.fft(samples, size)
    spectrum *= np.fft.fft(matched.taps, size).conj()
    return np.fft.ifft(spectrum, out=spectrum)
