"""The regression with Gaussian noise, solved in closed form from the factors of `Ridge`."""

import warnings
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchband._base import checks
from torchband._estimation.conjugate import ConjugateFit, InverseGamma
from torchband._estimation.statistics import SufficientStatistics, sufficient_statistics
from torchband._linalg.triangular import triangularize
from torchband.bayes._evidence import LearntPenalty, Spectrum, learn_penalty
from torchband.bayes._regression import Prior, Regression

_DEFAULT_SHAPE = 0.5  # gives the default prior on σ² the weight of one row
# At this ratio of scales, the penalty weighs 2,500 times as much on one column as on another.
_WIDEST_SCALE_RATIO = 50
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class GaussianFit(ConjugateFit):
    """The conjugate fit, with the rows and the prior that it came from."""

    statistics: SufficientStatistics
    """Its `ridge_factor` holds the W₀ of `prior`."""
    prior: Prior
    learnt: LearntPenalty | None
    """None where the penalty was given."""

    @classmethod
    def under(
        cls, statistics: SufficientStatistics, prior: Prior, learnt: LearntPenalty | None = None
    ) -> Self:
        rows = (statistics.weighted_count - prior.flat_directions).to(statistics.ridge_factor.dtype)
        return cls.of(
            statistics.ridge_factor, rows, statistics=statistics, prior=prior, learnt=learnt
        )

    def default_noise(self) -> InverseGamma:
        """A weak prior about the data's own estimate of σ², so that it follows the units of y."""
        variance = self.variance(None)
        if not checks.holds((self.informative_rows > 0) & (variance > 0)):
            raise ValueError(
                "noise_std or noise_prior must be given, as these "
                f"{int(self.statistics.count.min())} rows are fitted exactly and so say nothing of "
                "the noise's size"
            )
        return InverseGamma(_DEFAULT_SHAPE, _DEFAULT_SHAPE * variance)


def solve(regression: Regression, statistics: SufficientStatistics | None = None) -> GaussianFit:
    """Fit the rows, and learn κ if none was given. A `statistics` takes the place of the rows."""
    base = regression.regularizer
    statistics = determined_statistics(regression) if statistics is None else statistics
    if regression.given is not None:
        return GaussianFit.under(statistics, Prior(base))
    learnt = learn_penalty(spectrum_of(statistics, regression.penalized), regression.noise)
    prior = Prior(base, learnt.strength)
    return GaussianFit.under(with_prior(statistics, prior), prior, learnt)


def determined_statistics(regression: Regression) -> SufficientStatistics:
    """Summarise the rows, and refuse unpenalised columns that are collinear up to rounding."""
    statistics = sufficient_statistics(regression.x, regression.y, regression.regularizer)
    statistics.require_determined(regression.regularizer, regression.dtype)
    return statistics


def with_prior(statistics: SufficientStatistics, prior: Prior) -> SufficientStatistics:
    """The same rows under another W₀."""
    prior_rows = prior.base.rows(statistics.data_factor)
    if prior.strength is not None:
        prior_rows = prior.strength.sqrt()[..., None, None] * prior_rows
    return statistics._replace(ridge_factor=triangularize(statistics.data_factor, prior_rows))


def spectrum_of(statistics: SufficientStatistics, mask: Tensor) -> Spectrum:
    return Spectrum.of(statistics.data_factor, mask, statistics.weighted_count.double())


def uneven_scales(regression: Regression, statistics: SufficientStatistics) -> str | None:
    """A sentence on the penalised columns' scales, if they differ so widely that units decide.

    A column's scale is the norm of what the unpenalised columns leave of it. Beside an intercept,
    that is in proportion to its standard deviation.
    """
    order = regression.penalized.argsort(stable=True).tolist()
    free = int((~regression.penalized).sum())
    if len(order) - free < 2 or not regression.y.numel():
        return None
    factor = triangularize(statistics.data_factor[..., order]).reshape(-1, len(order), len(order))
    scales = factor[:, free:, free:].norm(dim=-2)
    varies = scales > _ROUNDING * factor[:, :, free:].norm(dim=-2)
    largest, widest = scales.where(varies, 0).max(-1)
    smallest, narrowest = scales.where(varies, torch.inf).min(-1)
    ratio, problem = (largest / smallest).max(0)
    if ratio <= _WIDEST_SCALE_RATIO:
        return None
    names = regression.feature_names or range(len(order))
    wide, narrow = (names[order[free + int(column[problem])]] for column in (widest, narrowest))
    return (
        f"the columns' scales differ widely: column {wide!r} spreads {ratio:,.0f} times as far as "
        f"column {narrow!r}, so their units decide how much the penalty shrinks each"
    )


def warn_of_uneven_scales(
    regression: Regression, statistics: SufficientStatistics, stacklevel: int
) -> None:
    """Only for a learnt κ, since a W₀ that was given may be meant for these very scales."""
    uneven = uneven_scales(regression, statistics) if regression.given is None else None
    if uneven is not None:
        message = f"{uneven}; standardise them, or use bayes.regress"
        warnings.warn(message, stacklevel=stacklevel + 1)
