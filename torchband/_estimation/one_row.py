"""One row of one problem on the CPU, in NumPy, since each torch call costs microseconds.

A function returns None for what it does not cover, bad input included. The torch path,
which is the definition, then does the work or raises the error.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg.blas import dasum, ddot
from scipy.linalg.lapack import dtrcon
from torch import Tensor

from torchband._base.tracing import host_array, is_plain
from torchband._estimation.statistics import SufficientStatistics
from torchband._linalg import host
from torchband._linalg.givens import add_rows_in_place

_NUMBERS = (float, int, np.number)
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}
_LARGEST = {dtype: torch.finfo(dtype).max for dtype in _NUMPY_TYPES}
# A least singular value above the sum of these margins passes the full tests ten times over.
_CLEAR_OF_FORGETTING = 1e-5
_CLEAR_OF_ROUNDING = 20


def updated(
    statistics: SufficientStatistics, x: Any, y: Any, weight: Any, dtype: torch.dtype
) -> SufficientStatistics | None:
    """The statistics after one row, without forgetting."""
    data_factor, ridge_factor, count, weighted_count, log_weight, max_weight = statistics
    data, ridge = host_array(data_factor), host_array(ridge_factor)
    if data is None or ridge is None:
        return None
    rows = _row_twice(x, y, len(data) - 1)
    share = 1.0 if weight is None else _one_number(weight, ())
    if rows is None or share is None or not share > 0:
        return None
    if share != 1:
        with np.errstate(all="ignore"):  # an overflow shows in the factor, which is checked
            rows *= math.sqrt(share)
        log_weight = _scalar(log_weight.item() + math.log(share))
    if share > max_weight.item():
        max_weight = _scalar(share)
    # One allocation: malloc would hand two large ones back to the system at every update.
    factors = np.array((data, ridge), order="C")
    add_rows_in_place(factors, rows)
    ridge = factors[1]
    if not dasum(ridge.ravel()) <= _LARGEST[dtype]:
        return None
    return SufficientStatistics(
        torch.from_numpy(factors[0]),
        torch.from_numpy(ridge),
        _scalar(count.item() + 1),
        _scalar(weighted_count.item() + 1),
        log_weight,
        max_weight,
    )


def prediction(ridge_factor: Tensor, x: Any, dtype: torch.dtype) -> Tensor | None:
    """⟨x, θ̂⟩ for x (d,), where W is known to be invertible."""
    if not is_plain(x if isinstance(x, Tensor) else ridge_factor):
        return None
    factor, features = host_array(ridge_factor), plain_numbers(x)
    if factor is None or features is None or features.shape != (len(factor) - 1,):
        return None
    value = ddot(features, host.least_squares(factor))
    if not abs(value) <= _LARGEST[dtype]:
        return None
    return torch.from_numpy(np.array(value, _NUMPY_TYPES[dtype]))


def is_clearly_determined(ridge_factor: Tensor, dtype: torch.dtype) -> bool:
    """A quick test that implies `is_determined`. If it fails, the full test must decide."""
    factor = host_array(ridge_factor) if is_plain(ridge_factor) else None
    return factor is not None and factor.ndim == 2 and has_clear_rank(factor[:-1, :-1], dtype)


def has_clear_rank(factor: np.ndarray, dtype: torch.dtype) -> bool:
    """A quick test that implies `has_full_rank`. If it fails, the full test must decide."""
    dim = len(factor)
    largest = np.abs(factor).max(0)
    if not largest.all():
        return False
    # With columns of unit length, the least singular value is at least this, by LAPACK's estimate.
    independence = dtrcon(factor / largest)[0] / dim
    rounding = dim * torch.finfo(dtype).eps
    return bool(independence > _CLEAR_OF_FORGETTING + _CLEAR_OF_ROUNDING * rounding)


def _row_twice(x: Any, y: Any, dim: int) -> np.ndarray | None:
    """[x y] once for each factor, from x (d,) and y (), or x (1, d) and y (1,)."""
    features = plain_numbers(x)
    if features is None or features.shape not in ((dim,), (1, dim)):
        return None
    target = _one_number(y, features.shape[:-1])
    if target is None:
        return None
    rows = np.empty((2, dim + 1))
    rows.fill(target)
    rows[:, :dim] = features
    return rows


def _one_number(value: Any, shape: tuple[int, ...]) -> float | None:
    if type(value) is float and not shape:
        return value
    array = plain_numbers(value)
    return None if array is None or array.shape != shape else float(array.item())


def plain_numbers(value: Any) -> np.ndarray | None:
    """`value` as an array, which may be a view, if it is real numbers at hand on the CPU."""
    if type(value) is Tensor:
        array = host_array(value.detach() if value.requires_grad else value)
    elif type(value) is np.ndarray:  # a subclass may mask entries
        array = value
    elif isinstance(value, _NUMBERS):
        array = np.array(value)
    else:
        array = _listed_numbers(value)
    return array if array is not None and array.dtype.kind in "biuf" else None


def _listed_numbers(value: Any) -> np.ndarray | None:
    entries = list(value.values()) if isinstance(value, dict) else value
    if not isinstance(entries, list | tuple):
        return None
    kinds = set(map(type, entries))
    return np.array(entries) if all(issubclass(kind, _NUMBERS) for kind in kinds) else None


def _scalar(value: float) -> Tensor:
    return torch.from_numpy(np.array(value))
