"""Singular values of many matrices, in a number of kernels that does not grow with the batch."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchband._base import checks

# For anything larger, CUDA's SVD takes a batch one matrix at a time.
_LARGEST_BATCHED_SVD = 32
_MOST_SWEEPS = 60


def singular_values(matrix: Tensor) -> Tensor:
    """The singular values of matrices (..., d, d), from largest to least."""
    is_looped = matrix.shape[-1] > _LARGEST_BATCHED_SVD and matrix.shape[:-2].numel() > 1
    if matrix.is_cpu or not is_looped or matrix.requires_grad:
        return torch.linalg.svdvals(matrix)
    return jacobi_singular_values(matrix)


def jacobi_singular_values(matrix: Tensor) -> Tensor:
    """One-sided Jacobi: it rotates disjoint pairs of columns until all are orthogonal.

    Each sweep reads one flag back from the device.
    """
    dim = matrix.shape[-1]
    limits = torch.finfo(matrix.dtype)
    unit = matrix.abs().amax((-2, -1), keepdim=True).clamp_min(limits.tiny)
    columns = torch.nn.functional.pad(matrix.mT / unit, (0, 0, 0, dim % 2))
    seats = columns.shape[-2]
    moves = _tournament(seats, matrix.device)
    for _ in range(_MOST_SWEEPS):
        for _ in range(seats - 1):
            columns = _rotated(columns).index_select(-2, moves)
        if _are_orthogonal(columns):
            lengths = vector_norm(columns, dim=-1) * unit.squeeze(-1)
            return lengths.topk(dim).values
    raise RuntimeError(f"singular values did not converge in {_MOST_SWEEPS} sweeps")


def _tournament(seats: int, device: torch.device) -> Tensor:
    """The round-robin step: the first column stays, and the others move one place in a ring."""
    places = torch.arange(seats, device=device)
    ring = torch.cat([places[2::2], places[1::2].flip(0)])
    return places.index_copy(0, ring, ring.roll(1))


def _rotated(columns: Tensor) -> Tensor:
    """Each pair of neighbours, turned through the least angle that makes them orthogonal."""
    pairs = columns.unflatten(-2, (-1, 2))
    products = pairs @ pairs.mT
    overlap = products[..., 0, 1]
    spread = products[..., 0, 0] - products[..., 1, 1]
    angle = (2 * overlap / spread).nan_to_num(0.0).atan() / 2
    cosine = angle.cos()
    sine = angle.sin()
    rotation = torch.stack([cosine, sine, -sine, cosine], dim=-1).unflatten(-1, (2, 2))
    return (rotation @ pairs).flatten(-3, -2)


def _are_orthogonal(columns: Tensor) -> bool:
    """Each pair is judged against its own lengths, so that short columns keep their digits."""
    limits = torch.finfo(columns.dtype)
    lengths = vector_norm(columns, dim=-1, keepdim=True)
    rounding = 4 * columns.shape[-1] * limits.eps * lengths * lengths.mT
    overlaps = (columns @ columns.mT).triu(1).abs()
    return checks.holds(overlaps <= rounding + limits.tiny / limits.eps)
