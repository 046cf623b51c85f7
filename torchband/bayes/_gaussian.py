"""The regression with Gaussian noise, solved in closed form from the factors of `Ridge`."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchband._base import checks
from torchband._estimation.conjugate import ConjugateFit, InverseGamma
from torchband._estimation.statistics import SufficientStatistics, sufficient_statistics
from torchband._linalg.triangular import triangularize
from torchband.bayes._evidence import LearntPenalty, Spectrum, learn_penalty
from torchband.bayes._regression import Prior, Regression

_DEFAULT_SHAPE = 0.5  # gives the default prior on σ² the weight of one row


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
