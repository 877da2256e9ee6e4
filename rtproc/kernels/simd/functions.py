"""Elementary functions of lanes, as polynomials: the C library's take one value at a time."""

import math

from rtproc.kernels.simd.compiling import inlined
from rtproc.kernels.simd.lanes import (
    Lanes,
    at_least,
    copysign,
    exponent_field,
    full,
    leading_bit,
    multiply_add,
    power_of_two,
    rounded,
)
from rtproc.kernels.simd.pairs import ComplexLanes, to_complex, where

# Of arctan(t) / t in t², for t up to 1: Abramowitz and Stegun, 4.4.49.
ARCTAN_SERIES = (
    1.0, -0.3333314528, 0.1999355085, -0.1420889944, 0.1065626393, -0.0752896400, 0.0429096138,
    -0.0161657367, 0.0028662257,
)  # fmt: skip


@inlined
def log(x: Lanes) -> Lanes:
    """The natural logarithm, to float32 accuracy; NaN unless x is positive."""
    near = x * math.sqrt(2)
    whole = leading_bit(near)  # the power of two nearest to x
    s = (x - whole) / (x + whole)
    z = s * s
    series = multiply_add(z, multiply_add(z, multiply_add(z, 2 / 7, 2 / 5), 2 / 3), 2.0)
    result = multiply_add(exponent_field(near) * 2.0**-23 - 127, math.log(2), s * series)
    return where(x > 0, result, math.nan)


@inlined
def exp(x: Lanes) -> Lanes:
    """The exponential, to 4 parts in a million, for x up to 87."""
    x = at_least(x, -87)
    whole = rounded(x * (1 / math.log(2)))
    r = multiply_add(whole, -math.log(2), x)
    series = multiply_add(r, multiply_add(r, multiply_add(r, 1 / 120, 1 / 24), 1 / 6), 1 / 2)
    return multiply_add(r, multiply_add(r, series, 1), 1) * power_of_two(where(x < 88, whole, 0))


@inlined
def angle(real: Lanes, imag: Lanes) -> Lanes:
    """The argument of a complex number, to 1e-6 rad; NaN for zero."""
    x, y = abs(real), abs(imag)
    steep = y > x
    t = where(steep, x, y) / where(steep, y, x)
    z = t * t
    series = full(0)
    for coefficient in ARCTAN_SERIES[::-1]:
        series = multiply_add(z, series, coefficient)
    result = t * series
    result = where(steep, math.pi / 2 - result, result)
    return copysign(where(real < 0, math.pi - result, result), imag)


@inlined
def phase(value: ComplexLanes) -> Lanes:
    """0 for zero."""
    return angle(value.real + 1e-30, value.imag)


@inlined
def phasor(cycles: Lanes) -> ComplexLanes:
    """exp(j 2π cycles), to 2e-7, by the double of its half."""
    x = (cycles - rounded(cycles)) * math.pi
    q = x * x
    s = -1.98408328e-4 + q * (2.75239710e-6 + q * -2.38683465e-8)
    s = x * (1 + q * (-0.166666666 + q * (8.33333072e-3 + q * s)))
    c = -1.38883614e-3 + q * (2.47601613e-5 + q * -2.60514952e-7)
    c = 1 + q * (-0.499999994 + q * (4.16666367e-2 + q * c))
    return to_complex(c * c - s * s, 2 * s * c)
