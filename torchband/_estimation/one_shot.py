"""The ridge estimate as a differentiable function."""

from typing import Any

import torch
from torch import Tensor

from torchband._base import checks, labelled
from torchband._base.tracing import is_plain, uncompiled
from torchband._estimation.regularizer import Regularizer, as_matrix, in_feature_order
from torchband._estimation.statistics import sufficient_statistics
from torchband._linalg.batched import full_precision
from torchband._linalg.triangular import inverse, least_squares


def ridge_estimate(
    x: checks.ArrayLike, y: checks.ArrayLike, regularizer: checks.ArrayLike = 1.0
) -> Tensor:
    """θ̂ = (W₀ + XᵀX)⁻¹Xᵀy, differentiable to any order in all three arguments.

    Args:
        x: (*batch, n, d) features.
        y: (*batch, n) targets. Batch axes broadcast against those of `x`.
        regularizer: W₀, as a number, a (d,) diagonal or a (d, d) matrix. It may be singular.

    Returns:
        (*batch, d), with the dtype and device of the data.

    Raises:
        ValueError: if W₀ is singular and the rows do not determine the estimate.

    Examples:
        >>> import torch
        >>> import torchband as tb
        >>> penalty = torch.tensor(1.0, requires_grad=True)
        >>> estimate = tb.ridge_estimate([[1.0]], [4.0], penalty)  # 4 / (1 + penalty)
        >>> estimate.backward()
        >>> print(f"{estimate.item():.1f} {penalty.grad:.1f}")
        2.0 -1.0
    """
    names = labelled.column_names(x)
    x, y = checks.regression_data(x, y)
    given = in_feature_order(regularizer, names)
    matrix = as_matrix(given.to(x), x.shape[-1])
    factor = uncompiled(_RidgeFactor.apply)(x.detach(), y.detach(), given.detach())
    estimate = least_squares(factor).to(x.dtype)
    if all(map(is_plain, (x, y, matrix))):
        return estimate
    with full_precision(x.device):
        root = inverse(factor[..., :-1, :-1]).to(x.dtype)
        step = _newton_step(x, y, (matrix + matrix.mT) / 2, estimate, root)
    return estimate + (step - step.detach())


class _RidgeFactor(torch.autograd.Function):
    """The checked factor, with no gradient. The axis of a `vmap` becomes one more batch axis."""

    @staticmethod
    def forward(x: Tensor, y: Tensor, regularizer: Tensor) -> Tensor:
        prior = Regularizer.parse(regularizer, x.shape[-1])
        statistics = sufficient_statistics(x, y, prior, torch.float64)
        statistics.require_determined(prior, x.dtype)
        return statistics.ridge_factor

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """`torch.func` asks for it. There is no gradient to prepare."""

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
        x, y, regularizers = (
            value.expand(info.batch_size, *value.shape) if axis is None else value.movedim(axis, 0)
            for value, axis in zip(inputs, in_dims, strict=True)
        )
        if in_dims[-1] is None:
            return _RidgeFactor.apply(x, y, inputs[-1]), 0
        return torch.stack(list(map(_RidgeFactor.apply, x, y, regularizers))), 0


def _newton_step(x: Tensor, y: Tensor, matrix: Tensor, start: Tensor, root: Tensor) -> Tensor:
    """θ̂ − start, exactly, so it carries every derivative of θ̂.

    Differentiating the QR itself would need √W₀, whose gradient is infinite at 0. The system
    is solved in the coordinates of `root`, where its matrix is the identity up to rounding.
    """
    start = start.unsqueeze(-1)
    whitened = x @ root
    hessian = whitened.mT @ whitened + root.mT @ matrix @ root
    gradient = whitened.mT @ (y.unsqueeze(-1) - x @ start) - root.mT @ matrix @ start
    return (root @ torch.cholesky_solve(gradient, torch.linalg.cholesky(hessian))).squeeze(-1)
