"""Upper-triangular factors R with RᵀR = AᵀA, built from the rows of A without forming AᵀA."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vector_norm


def triangularize(*blocks: Tensor) -> Tensor:
    """The (..., m, m) factor of row blocks (..., n, m), with a non-negative diagonal."""
    batch = torch.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    rows = torch.cat([block.expand(*batch, *block.shape[-2:]) for block in blocks], dim=-2)
    # Householder QR loses a light row, such as the regularizer's, that comes before a heavy one.
    order = rows.abs().amax(-1).argsort(dim=-1, descending=True, stable=True)
    rows = rows.gather(-2, order.unsqueeze(-1).expand_as(rows))
    missing = max(rows.shape[-1] - rows.shape[-2], 0)
    factor = torch.linalg.qr(torch.nn.functional.pad(rows, (0, 0, 0, missing)), mode="r").R
    return torch.where(diagonal(factor).unsqueeze(-1) < 0, -factor, factor)


def add_row(factor: Tensor, row: Tensor) -> Tensor:
    """The factor after one more row (..., m), by Givens rotations in O(m²)."""
    row = row.expand(factor.shape[:-1])
    rotated = []
    for column, upper in enumerate(factor.unbind(-2)):
        pivot, entry = upper.narrow(-1, column, 1), row.narrow(-1, column, 1)
        radius = torch.hypot(pivot, entry)
        empty = radius == 0
        radius = radius + empty
        cosine, sine = (pivot + empty) / radius, entry / radius
        rotated.append(torch.addcmul(cosine * upper, sine, row))
        row = torch.addcmul(cosine * row, sine, upper, value=-1)
    return torch.stack(rotated, dim=-2).triu()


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
    """Of RᵀR, with the least one accurate however widely the columns' units differ."""
    values = torch.linalg.svdvals(factor)
    least = 1 / torch.linalg.svdvals(inverse(factor))[..., :1]
    return torch.cat([values[..., :-1].maximum(least), least], dim=-1).square()


def least_squares(augmented: Tensor) -> Tensor:
    """The minimiser of ‖Aθ − y‖, from the factor of [A y]."""
    return solve_triangular(augmented[..., :-1, :-1], augmented[..., :-1, -1:], upper=True)[..., 0]


def has_full_rank(factor: Tensor, rows: Tensor) -> Tensor:
    """Whether the columns are independent beyond the rounding of `rows` updates, in any units."""
    size = factor.shape[-1]
    scaled = factor / factor.abs().amax(-2, keepdim=True)
    scaled = scaled / vector_norm(scaled, dim=-2, keepdim=True)
    # The diagonal can hide a dependence. Inverse iteration finds it in O(m²).
    probe = torch.arange(1, size + 1, dtype=factor.dtype, device=factor.device).sin()
    probe = probe.unsqueeze(-1).expand(*factor.shape[:-1], 1)
    for matrix, upper in ((scaled.mT, False), (scaled, True)) * 2:
        probe = probe / vector_norm(probe, dim=-2, keepdim=True)
        probe = solve_triangular(matrix, probe, upper=upper)
    smallest_singular_value = 1 / vector_norm(probe, dim=(-2, -1))
    rounding = 2 * torch.finfo(factor.dtype).eps * (size + rows.sqrt())
    return smallest_singular_value > rounding  # false for the NaN that a zero pivot gives
