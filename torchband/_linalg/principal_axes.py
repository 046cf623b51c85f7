"""The axes of an ellipsoid {center + radius · root u : ‖u‖ ≤ 1}, and its farthest point."""

import torch
from torch import Tensor

from torchband._linalg.batched import direction, dot, matvec

# Newton's method is slowest beside the degenerate case, where each step still divides the error
# in the optimal value by 5. A fixed count spares a host read.
NEWTON_STEPS = {torch.float32: 16, torch.float64: 30}


def principal_axes(root: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (trials, d) and eigenvectors, in columns, of root rootᵀ, in any order."""
    if root.device.type == "cpu":
        values, vectors = torch.linalg.eigh(root @ root.mT)
        return values.clamp_min(0), vectors
    return jacobi_axes(root)  # eigh would wait for the device


def jacobi_axes(root: Tensor) -> tuple[Tensor, Tensor]:
    """`principal_axes` by rotating disjoint pairs of columns until all are orthogonal."""
    dim, tiny = root.shape[-1], torch.finfo(root.dtype).tiny
    columns = torch.nn.functional.pad(root.mT, (0, 0, 0, dim % 2))
    seats = columns.shape[-2]
    for _ in range((6 + dim.bit_length()) * (seats - 1)):
        left, right = columns[:, : seats // 2], columns[:, seats // 2 :].flip(1)
        overlap, spread = 2 * dot(left, right), dot(right, right) - dot(left, left)
        reach = (spread.abs() + torch.hypot(spread, overlap)).clamp_min(tiny)
        tangent = (overlap / reach.copysign(spread)).unsqueeze(-1)
        cosine = (1 + tangent.square()).rsqrt()
        left, right = cosine * (left - tangent * right), cosine * (right + tangent * left)
        # A round-robin tournament: the first column stays, the others move one seat.
        others = torch.cat([left[:, 1:], right.flip(1)], dim=1).roll(1, dims=1)
        columns = torch.cat([left[:, :1], others], dim=1)
    values = dot(columns, columns)[:, :dim]
    return values, (columns[:, :dim] * values.clamp_min(tiny).rsqrt().unsqueeze(-1)).mT


def farthest_direction(center: Tensor, root: Tensor, radius: Tensor) -> Tensor:
    """The unit vector towards each ellipsoid's farthest point from the origin.

    With squared semi-axes c and the centre at a along them, that point is μa/(μ − c) for the
    μ ≥ max c with Σ c a²/(μ − c)² = 1. Below, the longest semi-axis is 1 and `shift` is μ − 1.
    """
    limits = torch.finfo(center.dtype)
    values, vectors = principal_axes(root)
    largest, longest = values.max(dim=-1, keepdim=True)
    ratios = values / largest
    negligible = limits.eps * dot(center, center).sqrt() + limits.tiny**0.5
    scale = torch.maximum(radius * largest.squeeze(-1).sqrt(), negligible)
    offsets = matvec(vectors.mT, center) / scale.unsqueeze(-1)
    # No root exists when the centre is orthogonal to the longest axis. Moving the centre by one
    # rounding error restores it, and moves the optimal value by no more than that.
    along = offsets.gather(-1, longest)
    offsets = offsets.scatter(-1, longest, along.abs().clamp_min(limits.eps).copysign(along))
    weights, gaps = ratios.sqrt() * offsets, 1 - ratios
    shift = (weights.abs() - gaps).amax(-1, keepdim=True)  # left of the root: Newton then climbs
    for _ in range(NEWTON_STEPS[center.dtype]):
        terms = (weights / (shift + gaps)).square()
        norm_squared, slope = terms.sum(-1), (terms / (shift + gaps)).sum(-1)
        shift = shift + ((norm_squared.sqrt() - 1) * norm_squared / slope).unsqueeze(-1)
    return direction(matvec(vectors, offsets / (shift + gaps)))
