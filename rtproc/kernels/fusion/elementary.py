"""Elementary functions of traced values, as polynomials: the C library's take one value at a time.

Zero, infinity and NaN give what numpy gives. A number under 1e-38 counts as about that, or as zero.
"""

import math
from typing import Any

import numpy as np

from rtproc.kernels.fusion.graph import BITS, REAL, WIDTH
from rtproc.kernels.simd.functions import ARCTAN_SERIES

_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_EXPONENT, _SIGN = np.uint32(0x7F800000), np.uint32(0x80000000)
_ROOT_HALF = np.float32(math.sqrt(0.5)).view(np.uint32)
_ROUNDER = (
    1.5 * 2**_MANTISSA_BITS
)  # added to a number, it leaves the nearest whole in the last bits
_LN2 = (0.693359375, math.log(2) - 0.693359375)  # the first part's multiples are exact
_EXP_RANGE = (-87.0, 88.5)


def _bits(x: Any) -> Any:
    return x.emit(f"bitcast {REAL} {{}} to {BITS}", REAL, BITS)


def _float(bits: Any) -> Any:
    return bits.emit(f"bitcast {BITS} {{}} to {REAL}", BITS, REAL)


def _move(bits: Any, instruction: str) -> Any:
    """Between the exponent's place and the last bits."""
    return bits.emit(f"{instruction} {BITS} {{}}, {{}}", BITS, BITS, _MANTISSA_BITS)


def _polynomial(x: Any, coefficients: Any) -> Any:
    """From the constant term up."""
    multiply_add = f"call {REAL} @llvm.fmuladd.v{WIDTH}f32({', '.join([REAL + ' {}'] * 3)})"
    *lower, result = coefficients
    for coefficient in reversed(lower):
        result = x.emit(multiply_add, REAL, REAL, result, coefficient)
    return result


def _log(x: Any) -> Any:
    octaves = _move(_bits(x) - _ROOT_HALF, "ashr")
    near_one = _float(_bits(x) - _move(octaves, "shl"))
    s = (near_one - 1) / (near_one + 1)
    result = s * _polynomial(s * s, [2 / k for k in range(1, 11, 2)])
    result += octaves.emit(f"sitofp {BITS} {{}} to {REAL}", BITS, REAL) * math.log(2)
    beyond = np.where(x == 0, -math.inf, math.nan)
    return np.where(x > 0, np.where(x < math.inf, result, x), beyond)


def _exp(x: Any) -> Any:
    held = np.clip(x, *_EXP_RANGE)
    rounded = held * (1 / math.log(2)) + _ROUNDER
    rest = held - (rounded - _ROUNDER) * _LN2[0] - (rounded - _ROUNDER) * _LN2[1]
    octaves = _float(_move(_bits(rounded) + _EXPONENT_BIAS, "shl"))
    result = _polynomial(rest, [1 / math.factorial(k) for k in range(7)]) * octaves
    return np.where(x < _EXP_RANGE[0], 0, result)


def _expm1(x: Any) -> Any:
    near_zero = x * _polynomial(x, [1 / math.factorial(k) for k in range(1, 7)])
    return np.where(abs(x) < 0.25, near_zero, _exp(x) - 1)


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, int | float) or (2 * exponent) % 1 or not exponent:
        return np.exp(exponent * np.log(base))
    if exponent < 0:
        return 1 / _power(base, -exponent)
    if exponent <= 1:
        return base.real if exponent == 1 else np.sqrt(base)
    return _power(base * base, exponent / 2) if exponent % 2 == 0 else base * base ** (exponent - 1)


def _hypot(x: Any, y: Any) -> Any:
    """Scaled by a power of two, since the squares may be beyond float32."""
    octave = _bits(abs(x) + abs(y)) & _EXPONENT
    inverse = _float(np.uint32(2 * _EXPONENT_BIAS << _MANTISSA_BITS) - octave)
    return np.sqrt(np.square(x * inverse) + np.square(y * inverse)) * _float(octave)


def _arctan2(y: Any, x: Any) -> Any:
    steep = abs(y) > abs(x)
    larger = np.where(steep, abs(y), abs(x))
    t = np.where(steep, abs(x), abs(y)) / np.where(larger == 0, 1, larger)
    result = t * _polynomial(t * t, ARCTAN_SERIES)
    result = np.where(steep, math.pi / 2 - result, result)
    return _float(_bits(np.where(x < 0, math.pi - result, result)) | (_bits(y) & _SIGN))


def _sin(x: Any) -> Any:
    halves = np.rint(x * (1 / math.pi))
    rest = (x - halves * math.pi) * (1 - 2 * halves + 4 * np.floor(halves / 2))
    return rest * _polynomial(-rest * rest, [1 / math.factorial(k) for k in range(1, 13, 2)])


FUNCTIONS: dict[Any, Any] = {
    np.log: _log,
    np.log1p: lambda x: _log(1 + x),
    np.log2: lambda x: _log(x) * (1 / math.log(2)),
    np.exp: _exp,
    np.exp2: lambda x: _exp(x * math.log(2)),
    np.expm1: _expm1,
    np.power: _power,
    np.hypot: _hypot,
    np.arctan2: _arctan2,
    np.sin: _sin,
    np.radians: lambda x: x * math.radians(1),
}
