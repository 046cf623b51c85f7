"""The natural logarithm on lanes. LLVM's own calls the C library once for each lane."""

import math
from typing import Any

import numpy as np
from llvmlite import ir

from torchband._simulation.fused.lanes import WIDTH, Lanes, inlined, kernel_function, like, where

# log m = 2 atanh s = 2s Σ s²ᵏ/(2k + 1), for s = (m − 1)/(m + 1). With m within a factor √2 of 1,
# s² < 0.03, and further terms are below the rounding of float64.
_TERMS = 10


def _bits(builder: Any, values: Any) -> tuple[Any, np.finfo]:
    limits = np.finfo(np.float32 if isinstance(values.type.element, ir.FloatType) else np.float64)
    return builder.bitcast(values, ir.VectorType(ir.IntType(limits.bits), WIDTH)), limits


@kernel_function
def _exponent(builder: Any, values: Any) -> Any:
    bits, limits = _bits(builder, values)
    biased = builder.lshr(bits, bits.type(limits.nmant))
    return builder.sitofp(builder.sub(biased, bits.type(limits.maxexp - 1)), values.type)


@kernel_function
def _mantissa(builder: Any, values: Any) -> Any:
    """In [1, 2)."""
    bits, limits = _bits(builder, values)
    fraction = builder.and_(bits, bits.type(2**limits.nmant - 1))
    one = builder.bitcast(values.type(1.0), bits.type)
    return builder.bitcast(builder.or_(fraction, one), values.type)


@inlined
def log(value: Lanes) -> Lanes:
    """To a few units in the last place, for finite values of at least 1."""
    mantissa = _mantissa(value)
    high = mantissa > math.sqrt(2)
    mantissa = where(high, mantissa * 0.5, mantissa)
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    series = like(square, 0)
    for term in range(_TERMS - 1, -1, -1):
        series = series * square + 2 / (2 * term + 1)
    return (_exponent(value) + high) * math.log(2) + series * ratio
