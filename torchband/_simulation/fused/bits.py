"""Lanes of 32-bit words, and the exact operations that it takes to repeat torch's generator."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from torchband._simulation.fused.lanes import (
    WIDTH,
    LanesType,
    define,
    elementwise,
    kernel_function,
)

_WORDS = ir.VectorType(ir.IntType(32), WIDTH)
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
# Of every 16 uniform numbers, torch pairs number j with number j + 8.
_PAIR_DISTANCE = 8


def _instruction(name: str, *extra: Any) -> Callable[..., Any]:
    return lambda builder, *operands: getattr(builder, name)(*operands, *extra)


def _shuffle(places: list[int]) -> Any:
    """A function that picks `places` from two lanes laid end to end."""
    return kernel_function(_instruction("shuffle_vector", _WORDS(places)))


define(operator.and_, _instruction("and_"))
define(operator.or_, _instruction("or_"))
define(operator.xor, _instruction("xor"))
define(operator.lshift, _instruction("shl"))
define(operator.rshift, _instruction("lshr"))
negated = kernel_function(_instruction("neg"))
to_float = kernel_function(_instruction("sitofp", _FLOATS), LanesType(types.float32))
as_float = kernel_function(_instruction("bitcast", _FLOATS), LanesType(types.float32))
as_word = kernel_function(_instruction("bitcast", _WORDS), LanesType(types.uint32))
floor = kernel_function(elementwise("floor"))
fma = kernel_function(elementwise("fma"))

_PAIRED = sorted(range(2 * WIDTH), key=lambda place: place & _PAIR_DISTANCE)
_UNPAIRED = [_PAIRED.index(place) for place in range(2 * WIDTH)]
first_of_pairs = _shuffle(_PAIRED[:WIDTH])
second_of_pairs = _shuffle(_PAIRED[WIDTH:])
earlier_half = _shuffle(_UNPAIRED[:WIDTH])
later_half = _shuffle(_UNPAIRED[WIDTH:])
