"""The 16-bit floats of SIGMET and Vaisala processors. They are not IEEE half precision."""

import functools

import numpy as np
from numpy.typing import NDArray

from rtproc_drivers.records import cached_pieces


def unpack(
    codes: NDArray[np.uint16], saturation_dbm: float, legacy: bool = False
) -> NDArray[np.float32]:
    """I and Q, such that I² + Q² is in milliwatts."""
    table = _table(saturation_dbm, legacy)
    values = np.empty(codes.shape, np.float32)
    for part in cached_pieces(codes):
        table.take(codes[part], out=values[part], mode="wrap")
    return values


@functools.lru_cache(maxsize=4)
def _table(saturation_dbm: float, legacy: bool) -> NDArray[np.float32]:
    code = np.arange(2**16)
    bits, bias = (10, 40) if legacy else (11, 25)
    exponent, negative, mantissa = code >> (bits + 1), (code >> bits) & 1, code % 2**bits
    value = (mantissa + np.where(negative, -2, 1) * 2**bits) * 2.0 ** (exponent - bias)
    if legacy:
        value[0] = 0
    else:
        value = np.where(exponent == 0, (mantissa - 2**bits * negative) * 2.0**-24, value)
    return (value * 10 ** (saturation_dbm / 20)).astype(np.float32)
