"""Each arm's posterior mean, interval and chance of being best."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize.elementwise import find_root
from torch import Tensor

from torchband._models.record import ArmRecord
from torchband._stopping import student
from torchband._stopping.goal import SMALLEST_VARIANCE
from torchband._stopping.misfit import MisfitPosterior, Model

# The chances come from so many draws of all the means: fewer among very many arms.
_MOST_DRAWS = 40_000
_FEWEST_DRAWS = 1000
_DRAWN_NUMBERS = 10**7
_NUMBERS_AT_ONCE = 10**6


class ArmPosterior(NamedTuple):
    """What `Experiment.arm_posterior` returns. Every field is (K,).

    Attributes:
        mean: the posterior mean. For an arm of which nothing is known, the measured arms' average.
        low: the lower end of its credible interval; infinite while the rows cannot bound it.
        high: the upper end.
        chance_best: the posterior chance that the arm has the greatest mean, from random draws.
            An arm of which nothing is known gets 1/K.
        count: how often it was measured.
    """

    mean: Tensor
    low: Tensor
    high: Tensor
    chance_best: Tensor
    count: Tensor  # type: ignore[assignment]  # hides tuple.count


def summarize_arms(record: ArmRecord, model: Model, level: float, seed: int) -> ArmPosterior:
    """For an experiment's one trial."""
    posterior = MisfitPosterior(record, model)
    counts = record.tally.counts[0]
    reached = posterior.reached[0]
    average = record.tally.means.sum() / (counts > 0).sum().clamp_min(1)
    mean = torch.where(reached, posterior.mean[0], average)
    low = torch.full_like(mean, -torch.inf)
    high = torch.full_like(mean, torch.inf)
    chance_best = torch.full_like(mean, 1 / len(mean))
    if posterior.usable and reached.any():
        mixture = _Mixture(posterior, record.arms.features, reached)
        low[reached] = -mixture.upper_quantile((1 - level) / 2, sign=-1)
        high[reached] = mixture.upper_quantile((1 - level) / 2, sign=1)
        chance_best[reached] = mixture.chances_best(seed) * reached.double().mean()
    return ArmPosterior(mean, low, high, chance_best, counts.long())


class _Mixture:
    """The posterior of some arms as NumPy arrays (levels, arms)."""

    def __init__(self, posterior: MisfitPosterior, features: Tensor, arms: Tensor) -> None:
        covariance, trust, variances = (field[0] for field in posterior.spread)
        self._weights = posterior.weights[0].numpy()
        self._squared_misfits = posterior.levels.numpy()
        self._noise_stds = posterior.scale[0].sqrt().numpy()
        self._means = posterior.means[0, :, arms].numpy()
        self._variances = variances[:, arms].clamp_min(SMALLEST_VARIANCE).numpy()
        self._trust = trust[:, arms].numpy()
        self._covariances = covariance.numpy()
        self._features = features[arms].numpy()
        self._freedom = None if posterior.freedom is None else posterior.freedom[0, 0, 0].numpy()

    def upper_quantile(self, chance: float, sign: int) -> Tensor:
        """(arms,): the value that sign·μ exceeds with that chance."""
        means = sign * self._means
        spreads = self._noise_stds[:, None] * np.sqrt(self._variances)
        by_level = means + student.critical(chance, self._freedom) * spreads
        likeliest = self._weights.argmax()
        start = by_level[likeliest]
        unit = spreads[likeliest]

        # The levels' own quantiles bracket the mixture's, but can be far apart.
        def excess(step: np.ndarray, arms: np.ndarray) -> np.ndarray:
            value = start[arms] + unit[arms] * np.sinh(step)
            tails = student.tail((value - means[:, arms]) / spreads[:, arms], self._freedom)
            return self._weights @ tails - chance

        steps = np.arcsinh((by_level - start) / unit)
        bracket = steps.min(0), steps.max(0)
        found = find_root(
            excess, bracket, args=(np.arange(len(start)),), tolerances={"xatol": 1e-8}
        )
        # It fails only where the levels agree to rounding.
        return torch.from_numpy(start + unit * np.sinh(np.where(found.success, found.x, 0.0)))

    def chances_best(self, seed: int) -> Tensor:
        generator = np.random.default_rng(seed)
        count = len(self._features)
        draws = min(_MOST_DRAWS, max(_FEWEST_DRAWS, _DRAWN_NUMBERS // count))
        at_once = max(1, _NUMBERS_AT_ONCE // count)
        wins = np.zeros(count)
        for level, share in enumerate(generator.multinomial(draws, self._weights)):
            for first in range(0, share, at_once):
                means = self._draw(level, min(at_once, share - first), generator)
                is_best = means == means.max(-1, keepdims=True)
                wins += (is_best / is_best.sum(-1, keepdims=True)).sum(0)
        return torch.from_numpy(wins / draws)

    def _draw(self, level: int, draws: int, generator: np.random.Generator) -> np.ndarray:
        """(draws, arms): μ = mean + k⟨x, θ − θ̂⟩ + σr√k·Z."""
        trust = self._trust[level]
        root = np.linalg.cholesky(self._covariances[level])
        theta_errors = generator.standard_normal((draws, len(root))) @ root.T
        own_errors = generator.standard_normal((draws, len(trust)))
        errors = trust * (theta_errors @ self._features.T)
        errors += np.sqrt(trust * self._squared_misfits[level]) * own_errors
        noise_std = np.full((draws, 1), self._noise_stds[level])
        if self._freedom is not None:
            noise_std *= np.sqrt(self._freedom / generator.chisquare(self._freedom, (draws, 1)))
        return self._means[level] + noise_std * errors
