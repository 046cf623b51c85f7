"""An ellipsoid's farthest point in few kernels and with no host read, by squaring matrices.

The point is a + Bu, for the unit u that maximises uᵀAu + 2gᵀu with A = BᵀB and g = Bᵀa. So
(μ − A)u = g, and this μ is the rightmost eigenvalue of M = [[A, ggᵀ], [I, A]] (Gander, Golub and
von Matt, 1989). Each squaring of M is one kernel and gives one more bit of μ, however the axes
cluster. Where the centre is orthogonal to the longest axis, μ is a double root and M gives only
half its digits: all of float32's. A second pass, over the inverse about that estimate, gives
float64's.

Everything here is float64, and vectors and numbers are matrices: (trials, d, 1), (trials, 1, 1).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import matrix_norm

_LIMITS = torch.finfo(torch.float64)
# A matrix of trace 1 can be squared this often without underflow, up to d = 8,000.
_SQUARINGS_IN_RANGE = 6
_FIRST_SQUARINGS = 24
_CLOSER_SQUARINGS = 36
# This share of M's size is added to its upper corner, so that a double root stays real.
_LIFT = 64 * _LIMITS.eps
# Keeps μ − A definite in spite of A's own rounding.
_CLEARANCE = 16 * _LIMITS.eps


class _Bound(NamedTuple):
    value: Tensor
    """A number just above an eigenvalue."""
    tangent: Tensor
    """The lower half of its eigenvector: (μ − A)⁻¹u, or the longest axis at a double root."""


def farthest_by_squaring(center: Tensor, root: Tensor, radius: Tensor) -> Tensor:
    """`principal_axes.farthest_direction`, with the same shapes."""
    offset, axes = _normalised(center, root, radius)
    quadratic = axes.mT @ axes
    linear = axes.mT @ offset
    identity = torch.eye(root.shape[-1], dtype=axes.dtype, device=axes.device).expand_as(axes)
    bound = _first_bound(quadratic, linear, identity)
    if center.dtype == torch.float64:
        bound = _closer_bound(quadratic, linear, identity, bound.value)
    inside = _resolve(quadratic, bound.value, linear, identity)
    point = offset + axes @ _onto_sphere(inside, bound.tangent)
    return (point / _norm(point)).squeeze(-1).to(center.dtype)


def _normalised(center: Tensor, root: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """a and B, in units that give B norm 1. A radius of 0 becomes a negligible one."""
    offset = center.double().unsqueeze(-1)
    axes = root.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    size = _norm(axes)
    negligible = _LIMITS.eps * _norm(offset) + _LIMITS.tiny**0.5
    return offset / torch.maximum(radius[:, None, None] * size, negligible), axes / size


def _first_bound(quadratic: Tensor, linear: Tensor, identity: Tensor) -> _Bound:
    # No eigenvalue of M is left of −‖g‖, so this shift makes the rightmost one the largest.
    shift = _norm(linear)
    diagonal = quadratic.addcmul(shift, identity)
    corner = (linear * linear.mT).addcmul(shift.square(), identity, value=_LIFT)
    largest = _largest_eigenvalue(_blocks(diagonal, corner, identity, diagonal), _FIRST_SQUARINGS)
    return _Bound(largest.value - shift, largest.tangent)


def _closer_bound(quadratic: Tensor, linear: Tensor, identity: Tensor, above: Tensor) -> _Bound:
    """From the largest eigenvalue of (above − M)⁻¹, which is 1/(above − μ).

    Inverting M itself would bring back its rounding, so this is Sherman and Morrison's formula.
    """
    resolvent = _resolve(quadratic, above, identity, identity)
    inside = resolvent @ linear
    tangent = resolvent @ inside
    slack = 1 - inside.mT @ inside
    column = torch.cat([inside, tangent], dim=-2)
    row = torch.cat([tangent, inside], dim=-2).mT / slack
    lift = identity * (_LIFT / slack)
    inverse = _blocks(resolvent, lift, resolvent @ resolvent, resolvent).addcmul(column, row)
    largest = _largest_eigenvalue(inverse, _CLOSER_SQUARINGS)
    return _Bound(above - 1 / largest.value + _CLEARANCE * above, largest.tangent)


def _largest_eigenvalue(matrix: Tensor, squarings: int) -> _Bound:
    """The largest eigenvalue of a shifted or inverted M, from its power n = 2^squarings."""
    power = matrix
    for step in range(squarings):
        if step % _SQUARINGS_IN_RANGE == 0:
            power = power / _trace(power)
        power = torch.bmm(power, power)
    power = power / _trace(power)
    # The mean of the m eigenvalues, weighted by their n-th powers, is within log(m)/n of the top.
    size = matrix.shape[-1]
    mean = _trace(matrix @ power)
    value = mean * (1 + math.log(size) / 2**squarings)
    # The lower corner tends to the tangent times its own transpose.
    corner = power[:, size // 2 :, : size // 2]
    longest = corner.diagonal(dim1=-2, dim2=-1).argmax(-1)
    tangent = corner.gather(-1, longest[:, None, None].expand(-1, size // 2, 1))
    return _Bound(value, tangent)


def _resolve(quadratic: Tensor, above: Tensor, right: Tensor, identity: Tensor) -> Tensor:
    """(above − A)⁻¹ right, as a Schur complement. A definite matrix needs no pivoting."""
    work = _blocks(
        quadratic.addcmul(above, identity, value=-1), right, identity, torch.zeros_like(right)
    )
    for _ in range(quadratic.shape[-1]):
        row = work[:, :1, 1:] / work[:, :1, :1]
        work = work[:, 1:, 1:].addcmul(work[:, 1:, :1], row, value=-1)
    return work


def _onto_sphere(inside: Tensor, tangent: Tensor) -> Tensor:
    """The nearest unit vector along the tangent: Moré and Sorensen's (1983) last step."""
    tangent = tangent / _norm(tangent)
    slack = 1 - inside.mT @ inside
    along = inside.mT @ tangent
    half_chord = slack.addcmul(along, along).clamp_min(0).sqrt()
    return inside.addcmul(half_chord.copysign(along) - along, tangent)


def _blocks(
    upper_left: Tensor, upper_right: Tensor, lower_left: Tensor, lower_right: Tensor
) -> Tensor:
    upper = torch.cat([upper_left, upper_right], dim=-1)
    lower = torch.cat([lower_left, lower_right], dim=-1)
    return torch.cat([upper, lower], dim=-2)


def _norm(matrix: Tensor) -> Tensor:
    return matrix_norm(matrix, keepdim=True)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[:, None, None]
