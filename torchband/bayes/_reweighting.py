"""A quick robust fit, which gives the Student-t model its κ, its default prior and its start.

Student-t noise is N(0, σ²/wᵢ) with wᵢ ~ Gamma(ν/2, ν/2). Variational EM alternates between the
conjugate fit with weights E[wᵢ], and E[wᵢ] = (ν + 1)/(ν + E[rᵢ²/σ²]) for the residuals rᵢ. Each
iteration raises a lower bound on the evidence (Tipping and Lawrence, Neurocomputing 69, 2005).
"""

import torch
from torch import Tensor

from torchband._base import checks
from torchband._estimation.ellipsoid import predict, width
from torchband._estimation.statistics import sufficient_statistics
from torchband.bayes._gaussian import GaussianFit, solve
from torchband.bayes._regression import Regression

_MOST_ITERATIONS = 500
_TOLERANCE = 1e-4  # on the change in a log weight
_COLLAPSING = 0.01  # a change this large in the last iteration means that σ is tending to 0
_LEAST_WEIGHT = 1e-200
_LEAST_NOISE = 1e-13  # relative to the size of y; below it, residuals are rounding


def row_weight(squared_residual: Tensor, df: float) -> Tensor:
    """E[wᵢ], for a residual in units of σ."""
    return (df + 1) / (df + squared_residual)


def reweighted(regression: Regression, fitted: GaussianFit, df: float) -> GaussianFit:
    """Iterate from `fitted`, the fit in which every row has the weight 1."""
    x, y, noise = regression.x, regression.y, regression.noise
    if noise is None:
        fitted.default_noise()  # refuses rows that say nothing of σ
    weights = torch.ones_like(y)
    for _ in range(_MOST_ITERATIONS):
        variance = fitted.variance(noise).unsqueeze(-1)
        squares = (y - predict(fitted.mean, x)).square() / variance
        updated = row_weight(squares + width(fitted.factor, x).square(), df)
        change = (updated / weights).log().abs()
        if checks.holds(change < _TOLERANCE):
            return fitted
        weights = updated
        roots = weights.sqrt()
        if noise is None:
            above_rounding = variance.sqrt() > _LEAST_NOISE * (roots * y).abs()
            _require_noise(above_rounding & (weights > _LEAST_WEIGHT))
        statistics = sufficient_statistics(
            roots.unsqueeze(-1) * x, roots * y, regression.regularizer
        )
        fitted = solve(regression, statistics)
    if noise is None:
        _require_noise(change < _COLLAPSING)
    return fitted


def _require_noise(shows_noise: Tensor) -> None:
    if not checks.holds(shows_noise):
        raise ValueError(
            "noise_std or noise_prior must be given, as most rows are fitted exactly, and "
            "likelihood='student-t' would take all the others for outliers"
        )
