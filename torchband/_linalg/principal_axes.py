"""The farthest point of an ellipsoid {center + radius · root u : ‖u‖ ≤ 1}, from its axes."""

import torch
from torch import Tensor

from torchband._linalg.batched import direction, dot, matvec

# Newton's method is slowest beside the degenerate case, where each step still divides the error
# in the optimal value by 5. A fixed count lets it compile.
NEWTON_STEPS = {torch.float32: 16, torch.float64: 30}


def farthest_direction(center: Tensor, root: Tensor, radius: Tensor) -> Tensor:
    """The unit vector towards each ellipsoid's farthest point from the origin.

    With squared semi-axes c and the centre at a along them, that point is μa/(μ − c) for the
    μ ≥ max c with Σ c a²/(μ − c)² = 1. Below, the longest semi-axis is 1 and `shift` is μ − 1.
    """
    limits = torch.finfo(center.dtype)
    values, vectors = torch.linalg.eigh(root @ root.mT)
    values = values.clamp_min(0)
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
    # This start lies left of the root, from where Newton's method rises to it monotonically.
    shift = (weights.abs() - gaps).amax(-1, keepdim=True)
    for _ in range(NEWTON_STEPS[center.dtype]):
        terms = (weights / (shift + gaps)).square()
        norm_squared, slope = terms.sum(-1), (terms / (shift + gaps)).sum(-1)
        shift = shift + ((norm_squared.sqrt() - 1) * norm_squared / slope).unsqueeze(-1)
    return direction(matvec(vectors, offsets / (shift + gaps)))
