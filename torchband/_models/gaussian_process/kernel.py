"""The prior covariance of the means at two settings.

It is a sum of three terms: one for each factor alone, one product over all the factors, and one
for each setting by itself. Sums of this kind are due to Duvenaud, Nickisch and Rasmussen,
*Additive Gaussian processes* (2011).
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchband._factors.factors import Factor

# A factor's own term is smooth: the two ends of its range have a correlation of 0.56.
_MAIN_EFFECT_RATE = 1.5
# Variances of standardised results stay above this, so that float64 can factor their covariance.
LEAST_VARIANCE = 1e-10


class Hyperparameters(NamedTuple):
    """For standardised results and F factors.

    Attributes:
        main_effects: (F,), the variance of each factor's own term.
        rates: (F,), how fast the product's correlation falls along each factor.
        interaction: the variance of the product.
        nugget: the variance of each setting's own term.
        noise: the variance of one result.
    """

    main_effects: Tensor
    rates: Tensor
    interaction: Tensor
    nugget: Tensor
    noise: Tensor

    @classmethod
    def from_logarithms(cls, logarithms: Tensor) -> Self:
        """From (2F + 3,), in the order of the attributes."""
        values = logarithms.exp()
        main_effects, rates = values[:-3].view(2, -1)
        interaction, nugget, noise = values[-3:]
        return cls(main_effects, rates, interaction, nugget + LEAST_VARIANCE, noise)


def coordinates(factors: Sequence[Factor], settings: np.ndarray) -> Tensor:
    """(n, F): a category's index, or a number's rank among its levels, scaled to [0, 1].

    Ranks make 0.1, 1, 10 as evenly spaced as 1, 2, 3. They are interpolated between the levels,
    and go on beyond them at the pace of the outermost step.
    """
    columns = settings.copy()
    for factor, values in zip(factors, columns.T, strict=True):
        if not factor.is_numeric:
            continue
        levels = factor.levels.astype(float)
        level = factor.level_index(values)
        if len(levels) == 1:
            values[:] = np.where(level == 0, levels[0], values)
            continue
        below = (levels.searchsorted(values) - 1).clip(0, len(levels) - 2)
        between = below + (values - levels[below]) / np.diff(levels)[below]
        values[:] = np.where(level >= 0, level, between) / (len(levels) - 1)
    return torch.from_numpy(columns)


def is_ranked(factor: Factor) -> bool:
    """A number with one level has no scale, so any other value of it is just different."""
    return factor.is_numeric and len(factor.levels) > 1


class Kernel:
    """Between the coordinates `left` (m, F) and `right` (n, F), for any hyperparameters.

    A factor has few levels, so its terms are worked out once for each level on the left, as rows
    of a table (levels, n). The covariance (m, n) is a sum of F such rows.
    """

    def __init__(self, left: Tensor, right: Tensor, are_ranked: Tensor) -> None:
        found = [column.unique(return_inverse=True) for column in left.T]
        sizes = torch.tensor([len(levels) for levels, _ in found])
        self._table_rows = torch.column_stack([places for _, places in found])
        self._table_rows += sizes.cumsum(0) - sizes
        self._factor_of = torch.repeat_interleave(sizes)
        self._is_ranked = are_ranked[self._factor_of, None]

        ours = torch.cat([levels for levels, _ in found]).unsqueeze(-1)
        theirs = right.T[self._factor_of]
        differs = (ours != theirs).to(left.dtype)
        self._distances = torch.where(self._is_ranked, (ours - theirs).abs(), differs)
        self._main_effects = _main_effect(ours, theirs, self._is_ranked)
        self.same_setting = (self._summed(differs) == 0).nonzero(as_tuple=True)

    def __call__(self, hyperparameters: Hyperparameters) -> Tensor:
        """(m, n)."""
        variances = hyperparameters.main_effects[self._factor_of, None]
        covariance = self._summed(variances * self._main_effects)
        covariance += self.interaction(hyperparameters)
        covariance[self.same_setting] += hyperparameters.nugget
        return covariance

    def interaction(self, hyperparameters: Hyperparameters) -> Tensor:
        """(m, n): the product of Matérn 3/2 for each number, and e^−rate for differing levels."""
        scaled = hyperparameters.rates[self._factor_of, None] * self._distances
        log_correlations = (scaled * self._is_ranked).log1p_().sub_(scaled)
        return self._summed(log_correlations).exp_().mul_(hyperparameters.interaction)

    def main_effects(self) -> Tensor:
        """(F, m, n): each factor's own term, for a variance of 1."""
        return self._main_effects[self._table_rows.T]

    def rate_elasticities(self, hyperparameters: Hyperparameters) -> Tensor:
        """(F, m, n): the derivative of the product's logarithm by that of each rate."""
        scaled = hyperparameters.rates[self._factor_of, None] * self._distances
        elasticities = torch.where(self._is_ranked, -scaled.square() / (1 + scaled), -scaled)
        return elasticities[self._table_rows.T]

    def _summed(self, table: Tensor) -> Tensor:
        return embedding_bag(self._table_rows, table, mode="sum")


def prior_variances(points: Tensor, are_ranked: Tensor, hyperparameters: Hyperparameters) -> Tensor:
    """(m,): the diagonal of the kernel at the coordinates (m, F)."""
    main_effects = _main_effect(points, points, are_ranked) @ hyperparameters.main_effects
    return main_effects + hyperparameters.interaction + hyperparameters.nugget


def _main_effect(ours: Tensor, theirs: Tensor, is_ranked: Tensor) -> Tensor:
    """A number has a line and a smooth curve, and a category a free effect for each level."""
    scaled = _MAIN_EFFECT_RATE * (ours - theirs).abs()
    line = (ours - 0.5) * (theirs - 0.5)
    curve = (1 + scaled) * (-scaled).exp()
    return torch.where(is_ranked, line + curve, (ours == theirs).to(ours.dtype))
