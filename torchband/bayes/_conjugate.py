"""The regression with Gaussian noise, solved in closed form from the factors of `Ridge`."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchband._base import checks
from torchband._estimation.statistics import SufficientStatistics, sufficient_statistics
from torchband._linalg.triangular import least_squares, triangularize
from torchband.bayes._evidence import Choice, Spectrum, choose
from torchband.bayes._noise import DEFAULT_SHAPE, InverseGamma, Noise, noise_variance
from torchband.bayes._prior import Prior
from torchband.bayes._regression import Regression


class Conjugate(NamedTuple):
    summary: SufficientStatistics
    """Its `ridge_factor` holds the W₀ of `prior`."""
    prior: Prior
    choice: Choice | None = None
    """Where κ was learnt."""

    @property
    def mean(self) -> Tensor:
        return least_squares(self.summary.ridge_factor)

    @property
    def factor(self) -> Tensor:
        """Upper triangular, with factorᵀ factor = W."""
        return self.summary.ridge_factor[..., :-1, :-1]

    @property
    def objective(self) -> Tensor:
        """‖y − Xθ̂‖² + θ̂ᵀW₀θ̂."""
        return self.summary.ridge_factor[..., -1, -1].square()

    @property
    def informative_rows(self) -> Tensor:
        """Each direction with a flat prior uses up one row."""
        return (self.summary.weighted_count - self.prior.flat_directions).to(self.factor.dtype)

    def variance(self, noise: Noise | None) -> Tensor:
        return noise_variance(noise, self.objective, self.informative_rows)

    def freedom(self, noise: Noise) -> Tensor:
        """Of the posterior of θ: infinite where σ is known."""
        prior_rows = 2 * noise.shape if isinstance(noise, InverseGamma) else torch.inf
        return self.informative_rows + prior_rows

    def default_noise(self) -> InverseGamma:
        """A weak prior about the data's own estimate of σ², so that it follows the units of y."""
        variance = self.variance(None)
        if not checks.holds((self.informative_rows > 0) & (variance > 0)):
            raise ValueError(
                "noise_std or noise_prior must be given, as these "
                f"{int(self.summary.count.min())} rows are fitted exactly and so say nothing of "
                "the noise's size"
            )
        return InverseGamma(DEFAULT_SHAPE, DEFAULT_SHAPE * variance)


def solve(regression: Regression, summary: SufficientStatistics | None = None) -> Conjugate:
    """With κ learnt if it is to be. `summary` saves a pass over the rows, or stands for others."""
    base = regression.regularizer
    summary = determined_summary(regression) if summary is None else summary
    if regression.given is not None:
        return Conjugate(summary, Prior(base))
    choice = choose(spectrum_of(summary, regression.penalized), regression.noise)
    prior = Prior(base, choice.strength)
    return Conjugate(with_prior(summary, prior), prior, choice)


def determined_summary(regression: Regression) -> SufficientStatistics:
    """Columns that differ by no more than the data's own rounding count as collinear."""
    summary = sufficient_statistics(regression.x, regression.y, regression.regularizer)
    summary.require_determined(regression.regularizer, regression.dtype)
    return summary


def with_prior(summary: SufficientStatistics, prior: Prior) -> SufficientStatistics:
    """The same rows under another W₀."""
    prior_rows = prior.base.rows(summary.data_factor)
    if prior.strength is not None:
        prior_rows = prior.strength.sqrt()[..., None, None] * prior_rows
    return summary._replace(ridge_factor=triangularize(summary.data_factor, prior_rows))


def spectrum_of(summary: SufficientStatistics, mask: Tensor) -> Spectrum:
    return Spectrum.of(summary.data_factor, mask, summary.weighted_count.double())
