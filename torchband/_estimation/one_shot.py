"""The ridge estimate as a differentiable function."""

import torch
from torch import Tensor

from torchband import _checks
from torchband._estimation.regularizer import Regularizer, as_matrix
from torchband._estimation.summary import summarize
from torchband._linalg.batched import full_precision
from torchband._linalg.triangular import inverse, least_squares


def ridge_estimate(
    x: _checks.ArrayLike, y: _checks.ArrayLike, regularizer: _checks.ArrayLike = 1.0
) -> Tensor:
    """θ̂ = (W₀ + XᵀX)⁻¹Xᵀy, differentiable to any order in all three arguments.

    Args:
        x: (*batch, n, d) features.
        y: (*batch, n) targets. Batch axes broadcast against those of `x`.
        regularizer: W₀, as a number, a (d,) diagonal or a (d, d) matrix. It may be singular.

    Returns:
        (*batch, d), with the dtype and device of the data.
    """
    x, y = _checks.regression_data(x, y)
    prior = Regularizer.parse(regularizer, x.shape[-1])
    summary = summarize(x, y, prior)
    summary.require_determined(prior)
    estimate = least_squares(summary.ridge_factor)
    matrix = as_matrix(_checks.real_tensor("regularizer", regularizer).to(x), x.shape[-1])
    if not any(value.requires_grad for value in (x, y, matrix)):
        return estimate
    with full_precision(x.device):
        root = inverse(summary.ridge_factor[..., :-1, :-1])
        step = _newton_step(x, y, (matrix + matrix.mT) / 2, estimate, root)
    return estimate + (step - step.detach())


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
