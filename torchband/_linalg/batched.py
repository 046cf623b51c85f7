"""Small vectors and matrices over many trials.

Shapes are (..., d) and (..., d, d) as everywhere else, but results lie in memory with the trials
last. Each torch call then runs along long contiguous rows, which is several times faster.
Nothing here reads a value back to the host.
"""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

_MAX_UNROLLED = 8


def trials_last(tensor: Tensor) -> Tensor:
    """A copy of (trials, ...) with the same shape and the fast layout."""
    return tensor.movedim(0, -1).clone(memory_format=torch.contiguous_format).movedim(-1, 0)


def total(vector: Tensor) -> Tensor:
    """The sum over the last axis."""
    return vector.movedim(-1, 0).sum(0)


def dot(left: Tensor, right: Tensor) -> Tensor:
    return total(left * right)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(trials, m, d) times (trials, d)."""
    columns, weights = matrix.permute(2, 1, 0), vector.T.unsqueeze(1)
    if len(columns) > _MAX_UNROLLED:
        return (columns * weights).sum(0).T
    # Accumulating in place spares a temporary of the matrix's size, which would leave the cache.
    (first, *others), (weight, *other_weights) = columns.unbind(), weights.unbind()
    result = first * weight
    for column, weight in zip(others, other_weights, strict=True):
        result.addcmul_(column, weight)
    return result.T


def add_outer_(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """matrix += left rightᵀ, in place."""
    return matrix.addcmul_(left.unsqueeze(-1), right.unsqueeze(-2))


def axis(index: Tensor | int, like: Tensor) -> Tensor:
    """The standard basis vector (d,) for vectors like `like`; zero if `index` is past the end."""
    return (torch.arange(like.shape[-1], device=like.device) == index).to(like.dtype)


def direction(vector: Tensor) -> Tensor:
    """vector / ‖vector‖, and e₁ where the vector is too small to have a direction."""
    square = dot(vector, vector).unsqueeze(-1)
    limits = torch.finfo(vector.dtype)
    # Arithmetic in place of torch.where, whose CPU kernel is not vectorised.
    usable = (square - limits.tiny / limits.eps).clamp_min_(0).sign_()
    scaled = vector * (usable * square.clamp_min(limits.tiny).rsqrt())
    return scaled.addcmul_(1 - usable, axis(0, vector))


def cholesky(matrix: Tensor) -> Tensor:
    """The upper factor of (trials, d, d). Pivots that are not positive give NaN from there on."""
    work = trials_last(matrix)
    for step in range(matrix.shape[-1]):
        row = work[:, step, step:]
        row *= row[:, :1].rsqrt()
        add_outer_(work[:, step + 1 :, step + 1 :], -row[:, 1:], row[:, 1:])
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
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
