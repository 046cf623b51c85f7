"""What a posterior says of each candidate: its mean, an interval, and its chance of being best."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize.elementwise import find_root
from torch import Tensor

from torchband._estimation.tally import Tally
from torchband._models import student
from torchband._models.protocol import Posterior
from torchband._models.record import SMALLEST_VARIANCE

# Chances come from this many joint draws of the means, and from fewer among very many candidates.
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


def summarize(posterior: Posterior, tally: Tally, level: float, seed: int) -> ArmPosterior:
    """Of the first trial, in the units of the rewards."""
    everyone = torch.arange(tally.counts.shape[-1])
    mean, low, high = estimates(posterior, everyone, tally, level)
    chance_best = torch.full_like(mean, 1 / len(mean))
    known = posterior.is_known[0]
    if posterior.is_proper and known.any():
        chance_best[known] = _chances_best(posterior, seed) * known.double().mean()
    return ArmPosterior(mean, low, high, chance_best, tally.counts[0].long())


def estimates(posterior: Posterior, chosen: Tensor, tally: Tally, level: float) -> Tensor:
    """(3, len(chosen)): the means of the chosen candidates, and the ends of their intervals."""
    known = posterior.is_known[0, chosen]
    average = tally.means.sum() / (tally.counts > 0).sum().clamp_min(1)
    mean = torch.where(known, posterior.to_rewards(posterior.mean[0, chosen]), average)
    low = torch.full_like(mean, -torch.inf)
    high = torch.full_like(mean, torch.inf)
    if posterior.is_proper and known.any():
        for end, sign in (low, -1), (high, 1):
            quantile = _upper_quantile(posterior, chosen[known], (1 - level) / 2, sign)
            end[known] = posterior.to_rewards(sign * quantile)
    return torch.stack([mean, low, high])


def joint_draws(posterior: Posterior, seed: int) -> Iterator[np.ndarray]:
    """Draws of the known candidates' means, in pieces (draws, known) of bounded size."""
    generator = np.random.default_rng(seed)
    count = int(posterior.is_known[0].sum())
    draws = min(_MOST_DRAWS, max(_FEWEST_DRAWS, _DRAWN_NUMBERS // count))
    at_once = max(1, _NUMBERS_AT_ONCE // count)
    for component, share in enumerate(generator.multinomial(draws, posterior.weights[0].numpy())):
        for first in range(0, share, at_once):
            yield posterior.draw(component, min(at_once, share - first), generator)


def is_probably_wrong(
    posterior: Posterior, answer: int, epsilon: float, seed: int, ideal: float | None = None
) -> bool:
    """Whether the chance is under one half that `answer` is within ε of min(best mean, ideal)."""
    known = posterior.is_known[0].numpy()
    if not posterior.is_proper or not known[answer]:
        return False
    place = known[:answer].sum()
    cap = np.inf if ideal is None else ideal
    is_good = [
        means[:, place] >= np.minimum(means.max(-1), cap) - epsilon
        for means in joint_draws(posterior, seed)
    ]
    return bool(np.concatenate(is_good).mean() < 0.5)


def _chances_best(posterior: Posterior, seed: int) -> Tensor:
    wins = np.zeros(int(posterior.is_known[0].sum()))
    for means in joint_draws(posterior, seed):
        is_best = means == means.max(-1, keepdims=True)
        wins += (is_best / is_best.sum(-1, keepdims=True)).sum(0)
    return torch.from_numpy(wins / wins.sum())


def _upper_quantile(posterior: Posterior, chosen: Tensor, chance: float, sign: int) -> Tensor:
    """For each chosen candidate, the value that sign·μ exceeds with that chance."""
    weights = posterior.weights[0].numpy()
    means = sign * posterior.means[0, :, chosen].numpy()
    scales = posterior.variances[0, :, chosen].clamp_min(SMALLEST_VARIANCE).sqrt().numpy()
    all_degrees = posterior.degrees_of_freedom

    def degrees(some: np.ndarray) -> np.ndarray | None:
        if all_degrees is None:
            return None
        is_shared = all_degrees.shape[-1] == 1
        return (all_degrees[0] if is_shared else all_degrees[0, :, chosen[some]]).numpy()

    places = np.arange(len(chosen))
    by_component = means + student.critical(chance, degrees(places)) * scales
    likeliest = weights.argmax()
    start = by_component[likeliest]
    unit = scales[likeliest]

    # The components' own quantiles bracket the mixture's. They can be far apart, so the search
    # is on the scale of an inverse hyperbolic sine.
    def excess(step: np.ndarray, some: np.ndarray) -> np.ndarray:
        value = start[some] + unit[some] * np.sinh(step)
        scores = (value - means[:, some]) / scales[:, some]
        return weights @ student.tail(scores, degrees(some)) - chance

    steps = np.arcsinh((by_component - start) / unit)
    bracket = steps.min(0), steps.max(0)
    found = find_root(excess, bracket, args=(places,), tolerances={"xatol": 1e-8})
    # The search fails only where the components agree to rounding.
    return torch.from_numpy(start + unit * np.sinh(np.where(found.success, found.x, 0.0)))
