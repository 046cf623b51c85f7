"""Small vectors and matrices over many trials.

Shapes are (..., d) and (..., d, d) as everywhere else, but results lie in memory with the trials
last. Each torch call then runs along long contiguous rows, which is several times faster.
A single trial has no such rows, so it takes the path with the fewest calls instead.
Nothing here reads a value back to the host.
"""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

_MAX_UNROLLED = 8
# Beyond this many multiply-adds in one product, a call of BLAS for each matrix is faster.
_MAX_ELEMENTWISE = 4096


def trials_last(tensor: Tensor) -> Tensor:
    """A copy of (trials, ...) with the same shape and the fast layout."""
    if tensor.shape[0] == 1:
        return tensor.clone(memory_format=torch.contiguous_format)
    return tensor.movedim(0, -1).clone(memory_format=torch.contiguous_format).movedim(-1, 0)


def take(tensor: Tensor, trials: Tensor) -> Tensor:
    """tensor[trials], in the fast layout."""
    if trials.shape[0] == 1:
        return tensor.index_select(0, trials)
    return tensor.movedim(0, -1).index_select(-1, trials).movedim(-1, 0)


def dot(left: Tensor, right: Tensor) -> Tensor:
    if left.ndim < 3 or (_is_lone(left) and _is_lone(right)):
        return torch.linalg.vecdot(left, right)
    # A sum over the last axis would put the trials first again.
    return (left * right).movedim(0, -1).sum(-2).movedim(-1, 0)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(trials, m, d) times (trials, d)."""
    columns, weights = matrix.permute(2, 1, 0), vector.T
    if len(columns) > _MAX_UNROLLED:
        return (columns * weights.unsqueeze(1)).sum(0).T
    return _sum_of_products(columns, weights).T


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """(trials, m, k), or one (m, k) for all trials, times (trials, k, n)."""
    trials, inner, columns = right.shape
    if trials == 1 and _is_lone(left):
        return torch.bmm(left if left.ndim == 3 else left.unsqueeze(0), right)
    if left.shape[-2] * inner * columns > _MAX_ELEMENTWISE:
        return left @ right
    rows = right.permute(1, 2, 0)
    if left.ndim == 2:
        return (left @ rows.flatten(1)).view(-1, columns, trials).permute(2, 0, 1)
    return _sum_of_products(left.permute(2, 1, 0).unsqueeze(2), rows).permute(2, 0, 1)


def _is_lone(matrices: Tensor) -> bool:
    """Whether (trials, m, k), or one (m, k) for all trials, holds a single matrix."""
    return matrices.ndim == 2 or matrices.shape[0] == 1


def _sum_of_products(left: Tensor, right: Tensor) -> Tensor:
    """Σ left[i] * right[i], with no temporary of the full size, which would not fit the cache."""
    first, *others = zip(left.unbind(), right.unbind(), strict=True)
    result = torch.mul(*first)
    for pair in others:
        result.addcmul_(*pair)
    return result


def scaled(vector: Tensor, factor: Tensor) -> Tensor:
    """(trials, d) times (trials,)."""
    return (vector.T * factor).T


def axis(index: Tensor | int, like: Tensor) -> Tensor:
    """The standard basis vector (d,) for vectors like `like`; zero if `index` is past the end."""
    return (torch.arange(like.shape[-1], device=like.device) == index).to(like.dtype)


def direction(vector: Tensor) -> Tensor:
    """vector / ‖vector‖, and e₁ where the vector is too small to have a direction."""
    square, limits = dot(vector, vector), torch.finfo(vector.dtype)
    vanishing = (square < limits.tiny / limits.eps).to(vector.dtype)
    result = vector.T * (square + vanishing).rsqrt()
    result[0].add_(vanishing)
    return result.T


def cholesky(matrix: Tensor) -> Tensor:
    """The upper factor of (trials, d, d). Pivots that are not positive give NaN from there on."""
    work = trials_last(matrix)
    for step in range(matrix.shape[-1]):
        row = work[:, step, step:]
        row *= row[:, :1].rsqrt()
        work[:, step + 1 :, step + 1 :].addcmul_(row[:, 1:, None], row[:, None, 1:], value=-1)
        work[:, step + 1 :, step] = 0
    return work


def substitute(factor: Tensor, vector: Tensor, *, transposed: bool = False) -> Tensor:
    """R⁻¹v, or R⁻ᵀv, for upper factors (trials, d, d) and vectors (trials, d)."""
    result, steps = trials_last(vector), range(vector.shape[-1])
    for step in steps if transposed else reversed(steps):
        rest = slice(step + 1, None) if transposed else slice(step)
        column = factor[:, step, rest] if transposed else factor[:, rest, step]
        result[:, step] /= factor[:, step, step]
        result[:, rest] -= column * result[:, step, None]
    return result


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend the caller's autocast, which would multiply matrices in 16 bits."""
    # Torch 2.6 cannot compile `is_autocast_available`, so it is not called for the usual devices.
    if device.type in ("cpu", "cuda") or torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
