"""Adds a row to each of a few triangular factors on the CPU, by Givens rotations.

Torch calls would cost more than the arithmetic. See Golub and Van Loan, Matrix Computations,
section 6.5. Python runs the loop at first, and Numba, if installed, once there is enough work to
repay loading it. Both call the same BLAS rotation, so they give the same bits.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy  # its linalg loads on first use

Loop = Callable[[np.ndarray, np.ndarray], None]

# This is some thousand small updates, so a short script never waits for Numba to load.
_ROTATIONS_BEFORE_COMPILING = 20_000
# Between these, two squares add up with nothing lost to the range of float64.
_LEAST_RADIUS, _GREATEST_RADIUS = 1e-140, 1e140


class RowAdder:
    """`triangular.add_row` in place, for float64 factors (k, m, m) and rows (k, m) in C order.

    It overwrites the rows too, and counts its rotations to know when compiling will pay.
    """

    def __init__(self) -> None:
        self.rotations = 0

    def __call__(self, factors: np.ndarray, rows: np.ndarray) -> None:
        self.rotations += rows.size
        loop = fastest_loop() if self.rotations > _ROTATIONS_BEFORE_COMPILING else _rotate_in
        loop(factors, rows)


add_rows_in_place = RowAdder()


def _rotate_in(factors: np.ndarray, rows: np.ndarray) -> None:
    """Rotate each row to zero, an entry at a time, against the rows of its factor."""
    size = rows.shape[1]
    uppers, lowers = factors.reshape(-1), rows.reshape(-1)
    pivots, entries = _readable(uppers), _readable(lowers)
    drot = _blas_rotation()
    for lower in range(len(lowers)):
        entry = entries[lower]
        if entry == 0:
            continue
        column = lower % size
        upper = lower * size + column
        pivot = pivots[upper]
        radius = math.sqrt(pivot * pivot + entry * entry)
        if not _LEAST_RADIUS < radius < _GREATEST_RADIUS:
            unit = abs(pivot) + abs(entry)  # an overflow here leaves NaN in the factor
            first, second = pivot / unit, entry / unit
            radius = unit * math.sqrt(first * first + second * second)
        cosine, sine = pivot / radius, entry / radius
        # In place, on the rest of each row. Keywords would cost more than the rotation.
        drot(uppers, lowers, cosine, sine, size - column, upper, 1, lower, 1, 1, 1)


def _readable(array: np.ndarray) -> Any:
    """A view that gives Python's floats. NumPy's are slow, and warn of an overflow."""
    return array.data


def _blas_rotation() -> Callable[..., object]:
    return scipy.linalg.blas.drot


@cache
def fastest_loop() -> Loop:
    """`_rotate_in`, compiled if Numba works. The results are the same to the bit either way."""
    try:
        return _compiled_loop()
    except Exception:  # Numba is optional, and a broken one can raise anything
        return _rotate_in


def _compiled_loop() -> Loop:
    from llvmlite.binding import add_symbol
    from numba import njit, types
    from numba.core.cgutils import alloca_once_value
    from numba.extending import get_cython_function_address, intrinsic, overload

    from torchband._base.jit import CachedFunction

    # The routine is linked by name, since code that holds an address cannot be cached.
    add_symbol("torchband_drot", get_cython_function_address("scipy.linalg.cython_blas", "drot"))
    drot = types.ExternalFunction("torchband_drot", types.void(*[types.voidptr] * 7))

    @intrinsic
    def address(typing_context: Any, kind: Any) -> Any:
        """The address of a copy on the stack, since BLAS takes scalars by reference."""

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            slot = alloca_once_value(builder, values[0])
            return builder.bitcast(slot, context.get_value_type(types.voidptr))

        return types.voidptr(kind), generate

    @njit
    def rotate(uppers: Any, lowers: Any, cosine: float, sine: float, *layout: int) -> None:
        """Like SciPy's `drot`. `layout` is a count, then an offset and a step for each array."""
        count, upper, step, lower = layout[:4]
        first, second = uppers[upper:].ctypes, lowers[lower:].ctypes
        size, stride = address(np.int32(count)), address(np.int32(step))
        drot(size, first, stride, second, stride, address(cosine), address(sine))

    overload(_readable)(lambda array: lambda array: array)
    overload(_blas_rotation)(lambda: lambda: rotate)
    kernel = CachedFunction(_rotate_in)
    kernel.prepare(np.empty((1, 1, 1)), np.empty((1, 1)))
    return kernel.compiled
