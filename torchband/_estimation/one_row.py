"""A single row or query on the CPU, in NumPy, since each torch call costs microseconds.

A function returns None or False for what it does not cover, bad input included. The torch path,
which is the definition, then does the work or raises the error.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg.blas import dasum, ddot
from scipy.linalg.lapack import dtrcon, dtrtrs
from torch import Tensor

from torchband._base.tracing import host_array, is_plain
from torchband._estimation.statistics import SufficientStatistics
from torchband._linalg import host
from torchband._linalg.givens import add_rows_in_place

# Up to this many problems, a loop of LAPACK calls answers a query sooner than torch does.
_MOST_LOOPED_PROBLEMS = 64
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
    share = 1.0 if weight is None else _one_number(weight, ())
    if share is None or (factors := _factors_after(data, ridge, x, y, share, dtype)) is None:
        return None
    return SufficientStatistics(
        torch.from_numpy(factors[0]),
        torch.from_numpy(factors[1]),
        _scalar(count.item() + 1),
        _scalar(weighted_count.item() + 1),
        log_weight if share == 1 else _scalar(log_weight.item() + math.log(share)),
        max_weight if share <= max_weight.item() else _scalar(share),
    )


def update_in_place(
    statistics: SufficientStatistics, x: Any, y: Any, weight: Any, index: Any, dtype: torch.dtype
) -> bool:
    """Add one row to the problem `index` of a batch with one axis, without forgetting."""
    data, ridge = host_array(statistics.data_factor), host_array(statistics.ridge_factor)
    place = plain_numbers(index)
    if data is None or ridge is None or place is None or place.dtype.kind not in "iu":
        return False
    if place.shape not in ((), (1,)) or (place.shape and getattr(y, "shape", None) != (1,)):
        return False
    problem = place.item()
    share = 1.0 if weight is None else _one_number(weight, ())
    if share is None or not 0 <= problem < len(data):
        return False
    factors = _factors_after(data[problem], ridge[problem], x, y, share, dtype)
    if factors is None:
        return False
    data[problem] = factors[0]
    ridge[problem] = factors[1]
    statistics.count.numpy()[problem] += 1
    statistics.weighted_count.numpy()[problem] += 1
    if share != 1:
        statistics.log_weight.numpy()[problem] += math.log(share)
    max_weights = statistics.max_weight.numpy()
    max_weights[problem] = max(max_weights[problem], share)
    return True


def prediction(ridge_factor: Tensor, x: Any, dtype: torch.dtype) -> Tensor | None:
    """(*batch,): ⟨x, θ̂⟩ for x (d,), where W is known to be invertible."""
    query = _query(ridge_factor, x)
    if query is None:
        return None
    factors, features = query
    if factors.ndim == 2:
        value = ddot(features, host.least_squares(factors))
        return _result(value, abs(value), dtype)
    # With the factor [R t], θ̂ = R⁻¹t, so ⟨x, θ̂⟩ = ⟨R⁻ᵀx, t⟩.
    values = np.einsum("ki,ki->k", _whitened(factors, features), factors[:, :-1, -1])
    return _result(values, dasum(values), dtype)


def width(ridge_factor: Tensor, x: Any, dtype: torch.dtype) -> Tensor | None:
    """(*batch,): √(xᵀW⁻¹x) for x (d,), where W is known to be invertible."""
    query = _query(ridge_factor, x)
    if query is None:
        return None
    factors, features = query
    whitened = _whitened(factors if factors.ndim == 3 else factors[None], features)
    values = np.sqrt(np.einsum("ki,ki->k", whitened, whitened))
    return _result(values.reshape(factors.shape[:-2]), dasum(values), dtype)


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


def _factors_after(
    data: np.ndarray, ridge: np.ndarray, x: Any, y: Any, weight: float, dtype: torch.dtype
) -> np.ndarray | None:
    """(2, d + 1, d + 1): copies of one problem's two factors, with the row rotated into each."""
    rows = _row_twice(x, y, len(data) - 1)
    if rows is None or not weight > 0:
        return None
    if weight != 1:
        with np.errstate(all="ignore"):  # an overflow shows in the factor, which is checked
            rows *= math.sqrt(weight)
    # One allocation: malloc would hand two large ones back to the system at every update.
    factors = np.array((data, ridge), order="C")
    add_rows_in_place(factors, rows)
    return factors if dasum(factors[1].ravel()) <= _LARGEST[dtype] else None


def _query(ridge_factor: Tensor, x: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The factor of one problem or of a few, and x (d,), as arrays."""
    if not is_plain(x if isinstance(x, Tensor) else ridge_factor):
        return None
    factors, features = host_array(ridge_factor), plain_numbers(x)
    if factors is None or features is None or features.shape != (factors.shape[-1] - 1,):
        return None
    is_few = factors.ndim == 2 or (factors.ndim == 3 and len(factors) <= _MOST_LOOPED_PROBLEMS)
    return (factors, features) if is_few else None


def _whitened(factors: np.ndarray, features: np.ndarray) -> np.ndarray:
    """(problems, d): R⁻ᵀx. LAPACK is given each transpose, and ignores its row of targets."""
    whitened = np.empty((len(factors), len(features)))
    whitened[:] = features
    for transposed, row in zip(factors[:, :-1].transpose(0, 2, 1), whitened, strict=True):
        # The arguments say that it is lower triangular, and that the row is to be overwritten.
        if dtrtrs(transposed, row, 1, 0, 0, len(transposed), 1)[1]:
            row[:] = np.nan  # a pivot is zero
    return whitened


def _result(values: np.ndarray | float, size: float, dtype: torch.dtype) -> Tensor | None:
    """`values` as a tensor, if their total size shows that they are finite in `dtype`."""
    if not size <= _LARGEST[dtype]:
        return None
    return torch.from_numpy(np.asarray(values, _NUMPY_TYPES[dtype]))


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
