"""A SIMD number for Numba kernels.

`Lanes` is WIDTH doubles that add, multiply and compare like one float, each lane on its own.
`rows(array)` views memory as a list of them. Kernels written with these read like scalar code,
and always become vector instructions, whatever LLVM's loop vectoriser would have decided.
"""

import math
from typing import Any

import numpy as np

from hpcoed.numerics import Array, vectors
from hpcoed.numerics.jit import inlined, processor_features
from hpcoed.numerics.vectors import absolute as absolute
from hpcoed.numerics.vectors import any_lane as any_lane
from hpcoed.numerics.vectors import largest as largest
from hpcoed.numerics.vectors import maximum as maximum
from hpcoed.numerics.vectors import minimum as minimum
from hpcoed.numerics.vectors import skip as skip
from hpcoed.numerics.vectors import sqrt as sqrt
from hpcoed.numerics.vectors import total as total
from hpcoed.numerics.vectors import where as where

# Two x86 registers: wider values push a kernel's running sums out of the registers.
WIDTH = 16 if "+avx512f" in processor_features() else 8
splat, rows = vectors.constructors(WIDTH)

Lanes = Any  # annotations for compiled code; the types exist only inside Numba
Rows = Any


def zeros(count: int, clear: bool = True, width: int = WIDTH) -> Array:
    """Memory for `count` rows, aligned so that no vector straddles two cache lines."""
    raw = (np.zeros if clear else np.empty)(count * width + 8)
    start = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[start : start + count * width].reshape(count, width)


def padded(count: int) -> int:
    """`count`, rounded up to whole rows."""
    return -(-count // WIDTH) * WIDTH


_low_bits_as_exponent = vectors.bitwise(("shl", 52))
_exponent_plus_2_52 = vectors.bitwise(("lshr", 52), ("or_", 0x433 << 52))
_mantissa = vectors.bitwise(("and_", (1 << 52) - 1), ("or_", 0x3FF << 52))

_LN2 = math.log(2)
_LN2_HIGH = math.floor(_LN2 * 2**32) / 2**32  # times an exponent, still exact
_LN2_LOW = _LN2 - _LN2_HIGH
_ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves the rounded, biased exponent in the low bits
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(11, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))
_POWER_OF_TWO = np.polynomial.Chebyshev.interpolate(np.exp2, 7, (-0.5, 0.5))
_POWER_SERIES = tuple(_POWER_OF_TWO.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


@inlined
def _horner(series: tuple[float, ...], x: Lanes) -> Lanes:
    value = series[0] * x + series[1]
    for k in range(2, len(series)):
        value = value * x + series[k]
    return value


@inlined
def exp(x: Lanes) -> Lanes:
    """e^x to 1e-13, with x clamped to ±700."""
    x = minimum(700.0, maximum(-700.0, x))
    biased = x * (1 / _LN2) + _ROUNDER
    power = biased - _ROUNDER
    rest = x - power * _LN2_HIGH - power * _LN2_LOW
    return _horner(_EXP_SERIES, rest) * _low_bits_as_exponent(biased)


@inlined
def unguarded_exp(x: Lanes) -> Lanes:
    """e^x to 1e-10, in half the operations of `exp`. Beyond ±700 the result is meaningless."""
    biased = x * (1 / _LN2) + _ROUNDER
    rest = x * (1 / _LN2) - (biased - _ROUNDER)
    return _horner(_POWER_SERIES, rest) * _low_bits_as_exponent(biased)


@inlined
def quick_exp(x: Lanes) -> Lanes:
    """`unguarded_exp`, with x clamped to ±700."""
    return unguarded_exp(minimum(700.0, maximum(-700.0, x)))


@inlined
def log(x: Lanes) -> Lanes:
    """ln x to 1e-15, and NaN unless x is positive."""
    power = _exponent_plus_2_52(x) - (2.0**52 + 1023)
    mantissa = _mantissa(x)
    high = mantissa > math.sqrt(2.0)
    mantissa = where(high, 0.5 * mantissa, mantissa)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = _horner(_ATANH_SERIES, ratio * ratio) * ratio
    return where(x > 0.0, series + where(high, power + 1.0, power) * _LN2, math.nan)
