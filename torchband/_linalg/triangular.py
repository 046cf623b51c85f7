"""Upper-triangular factors R with RᵀR = AᵀA, built from the rows of A without forming AᵀA."""

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular, vector_norm

from torchband._base.tracing import host_array, is_plain
from torchband._linalg import host
from torchband._linalg.batched import substitute
from torchband._linalg.blocks import fit_for_batched_qr, upper_factor
from torchband._linalg.givens import add_rows_in_place
from torchband._linalg.jacobi import singular_values

# Up to this many, a loop over problems costs less than the torch calls for one column.
_FEW_PROBLEMS = 16
# From this many on, problems lie last in the CPU's memory, and torch runs along them.
_MANY_PROBLEMS = 64
_MOST_SMALL_ENTRIES = 2**12


def triangularize(*blocks: Tensor) -> Tensor:
    """The (..., m, m) factor of row blocks (..., n, m), with a non-negative diagonal."""
    if all(map(_is_small_host_matrix, blocks)):
        stacked = np.concatenate([block.numpy() for block in blocks])
        return torch.from_numpy(host.triangularize(stacked))
    batch = torch.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    rows = torch.cat([block.expand(*batch, *block.shape[-2:]) for block in blocks], dim=-2)
    rows = fit_for_batched_qr(rows)
    # Householder QR loses a light row, such as the regularizer's, that comes before a heavy one.
    order = rows.abs().amax(-1).argsort(dim=-1, descending=True, stable=True)
    rows = rows.gather(-2, order.unsqueeze(-1).expand_as(rows))
    missing = max(rows.shape[-1] - rows.shape[-2], 0)
    return upper_factor(torch.nn.functional.pad(rows, (0, 0, 0, missing)))


def _is_small_host_matrix(block: Tensor) -> bool:
    is_host_matrix = block.ndim == 2 and block.is_cpu and block.dtype == torch.float64
    return is_host_matrix and is_plain(block) and block.numel() <= _MOST_SMALL_ENTRIES


def add_row(factor: Tensor, row: Tensor) -> Tensor:
    """The factor after one more row (..., m), by Givens rotations in O(m²). It has no gradient."""
    row = row.expand(factor.shape[:-1])
    if row.shape[:-1].numel() <= _FEW_PROBLEMS and row.dtype == torch.float64 and is_plain(row):
        factors, rows = host_array(factor), host_array(row)
        if factors is not None and rows is not None:
            size = rows.shape[-1]
            factors = np.array(factors, dtype=np.float64, order="C")
            add_rows_in_place(factors.reshape(-1, size, size), rows.copy().reshape(-1, size))
            return torch.from_numpy(factors)
    return _add_row_in_torch(factor, row)


def _add_row_in_torch(factor: Tensor, row: Tensor) -> Tensor:
    result = _empty_with_problems_last(factor, axes=2)
    rest = _empty_with_problems_last(row, axes=1).copy_(row)
    for column in range(factor.shape[-1]):
        pivot, entry = factor[..., column, column, None], rest[..., column, None]
        radius = torch.hypot(pivot, entry, out=result[..., column, column, None])
        result[..., column, :column] = 0
        if column == factor.shape[-1] - 1:
            break
        # Two zeros need no rotation. Any other NaN reaches the result through the radius.
        cosine = (pivot / radius).nan_to_num_(1.0)
        sine = (entry / radius).nan_to_num_(0.0)
        upper, lower = factor[..., column, column + 1 :], rest[..., column + 1 :]
        torch.mul(upper, cosine, out=result[..., column, column + 1 :]).addcmul_(sine, lower)
        lower.mul_(cosine).addcmul_(sine, upper, value=-1)
    return result


def _empty_with_problems_last(like: Tensor, axes: int) -> Tensor:
    """An empty tensor shaped like `like`, whose last `axes` axes belong to one problem."""
    batch, own = like.shape[:-axes], like.shape[-axes:]
    if batch.numel() < _MANY_PROBLEMS or not like.is_cpu:
        return like.new_empty(like.shape)
    memory = like.new_empty(own + batch)
    return memory.movedim(tuple(range(axes)), tuple(range(-axes, 0)))


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def log_det(factor: Tensor) -> Tensor:
    """log det RᵀR."""
    return 2 * diagonal(factor).log().sum(-1)


def inverse(factor: Tensor) -> Tensor:
    """R⁻¹, which is a square root of (RᵀR)⁻¹."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return solve_triangular(factor, identity.expand_as(factor), upper=True)


def eigenvalues(factor: Tensor) -> Tensor:
    """The eigenvalues of RᵀR. The least is accurate however widely the columns' units differ."""
    values = singular_values(factor)
    least = 1 / singular_values(inverse(factor))[..., :1]
    return torch.cat([values[..., :-1].maximum(least), least], dim=-1).square()


def least_squares(augmented: Tensor) -> Tensor:
    """The minimiser of ‖Aθ − y‖, from the factor of [A y]."""
    factor, targets = augmented[..., :-1, :-1], augmented[..., :-1, -1]
    if augmented.ndim > 2 and is_plain(augmented) and augmented.stride(-3) == 1:
        solved = substitute(factor.flatten(end_dim=-3), targets.flatten(end_dim=-2))
        return solved.contiguous().view(targets.shape)
    return solve_triangular(factor, targets.unsqueeze(-1), upper=True)[..., 0]


def has_full_rank(factor: Tensor, rows: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Whether the columns are independent beyond rounding, in any units.

    That is the rounding of data in `dtype`, by default the factor's, and of `rows` updates,
    which are made in float64.
    """
    of_data = torch.finfo(dtype or factor.dtype).eps * factor.shape[-1]
    of_updates = torch.finfo(torch.float64).eps * rows.sqrt()
    return independence(factor) > 2 * (of_data + of_updates)  # false for NaN


def column_norms(factor: Tensor) -> Tensor:
    """The norms (..., m), even where squares would overflow. A column of zeros gives NaN."""
    largest = factor.abs().amax(-2, keepdim=True)
    return vector_norm(factor / largest, dim=-2) * largest.squeeze(-2)


def independence(factor: Tensor) -> Tensor:
    """An estimate of the least singular value, with unit columns. A zero pivot gives NaN."""
    scaled = factor / column_norms(factor).unsqueeze(-2)
    # The diagonal can hide a dependence. Inverse iteration finds it in O(m²).
    probe = torch.arange(1, factor.shape[-1] + 1, dtype=factor.dtype, device=factor.device).sin()
    probe = probe.unsqueeze(-1).expand(*factor.shape[:-1], 1)
    for matrix, upper in ((scaled.mT, False), (scaled, True)) * 2:
        probe = probe / vector_norm(probe, dim=-2, keepdim=True)
        probe = solve_triangular(matrix, probe, upper=upper)
    return 1 / vector_norm(probe, dim=(-2, -1))


def relative_rounding(augmented: Tensor) -> Tensor:
    """About how far rounding moves `least_squares`, against its own size and the targets'.

    This is Wedin's first-order bound, with columns of unit length (Higham, Accuracy and
    Stability of Numerical Algorithms, Theorem 20.1). It is NaN where all targets are zero.
    """
    factor, residual = augmented[..., :-1, :-1], augmented[..., -1, -1]
    norms = column_norms(augmented)
    size = vector_norm(least_squares(augmented) * norms[..., :-1], dim=-1) + norms[..., -1]
    condition = 1 / independence(factor)
    return torch.finfo(factor.dtype).eps * condition * (1 + condition * residual / size)
