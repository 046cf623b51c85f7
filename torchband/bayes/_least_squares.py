"""Ordinary least squares, with the intervals of the textbooks."""

from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from torchband._estimation.statistics import SufficientStatistics
from torchband._linalg.triangular import has_full_rank, inverse, least_squares
from torchband.bayes._distributions import as_array


class LeastSquares(NamedTuple):
    estimate: Tensor
    stderr: Tensor
    low: Tensor
    high: Tensor
    noise_std: Tensor
    """(*batch,); the others are (*batch, d)."""


def ordinary(
    summary: SufficientStatistics, noise_std: float | None, delta: float, dtype: torch.dtype
) -> LeastSquares | None:
    """t intervals on n − d degrees of freedom, or normal ones for a known σ.

    None if the rows are too few, or the columns are collinear.
    """
    factor = summary.data_factor[..., :-1, :-1]
    freedom = summary.weighted_count - factor.shape[-1]
    if not has_full_rank(factor, summary.count, dtype).all():
        return None
    if noise_std is not None:
        scale = torch.full_like(summary.log_weight, noise_std)
        quantile = factor.new_tensor(stats.norm.isf(delta / 2))
    elif (freedom > 0).all():
        scale = summary.data_factor[..., -1, -1] / freedom.double().sqrt()
        quantile = factor.new_tensor(stats.t.isf(delta / 2, as_array(freedom)))
    else:
        return None
    estimate = least_squares(summary.data_factor)
    stderr = scale.unsqueeze(-1) * inverse(factor).norm(dim=-1)
    reach = quantile.unsqueeze(-1) * stderr
    parts = estimate, stderr, estimate - reach, estimate + reach, scale
    return LeastSquares(*(part.to(dtype) for part in parts))
