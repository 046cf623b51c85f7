"""The posterior chance that the leader falls short of the best by more than ε."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize.elementwise import find_root
from torch import Tensor

from torchband._models import student
from torchband._models.protocol import Posterior, at_candidate
from torchband._models.record import SMALLEST_VARIANCE
from torchband._stopping.contest import Contest

_NEGLIGIBLE_SHARE_OF_DELTA = 1e-15


class _Leads(NamedTuple):
    """How far each of some rivals is ahead of the leader. All are (trials, components, rivals).

    A lead that is below ε is judged with `cautious_scales`, which allow for unequal noise. A
    greater one is judged with `scales`, as more spread would lower its chance of exceeding ε.
    """

    means: Tensor
    scales: Tensor
    cautious_scales: Tensor
    degrees_of_freedom: Tensor | None

    def tails_from_below(self, epsilon: float) -> Tensor:
        scores = (epsilon - self.means) / self.cautious_scales
        return student.tail_from_below(scores, self.degrees_of_freedom)

    def union_bound(self, epsilon: np.ndarray, trials: np.ndarray, delta: float) -> np.ndarray:
        """(len(trials), components): Σ P(lead > ε). For leads on the host."""
        means, scales, cautious_scales, degrees = (_rows(field, trials) for field in self)
        gap = epsilon[:, None, None] - means
        scores = gap / np.where(gap > 0, cautious_scales, scales)
        return student.tail(scores, degrees, _NEGLIGIBLE_SHARE_OF_DELTA * delta).sum(-1)

    def on_host(self, trials: Tensor) -> "_Leads":
        return _Leads._make(None if field is None else field[trials].cpu() for field in self)


class PosteriorRace:
    """Each trial's leader against its rivals, under any model.

    The chance of a wrong answer is at most the posterior mean, over the components, of
    min(1, Σ_j P(μ_j − μ_leader > ε)). With an ideal, a wrong leader must also have
    μ_leader < ideal − ε, and the chance of that joins the minimum. It counts `tries` times, for a
    search that puts one leader after another to that test.
    """

    def __init__(self, posterior: Posterior, ideal: float | None = None, tries: int = 1) -> None:
        self._posterior = posterior
        self.leader = leader = posterior.leader
        self.is_confirmed = posterior.is_confirmed(leader)
        allowance = posterior.unequal_noise_allowance(leader)
        leaders_allowance = None
        if allowance is not None:
            leaders_allowance = at_candidate(allowance, leader)
            allowance = allowance + leaders_allowance

        means, variances, degrees = posterior.differences(leader)
        self._rivals = _leads(means, variances, allowance, degrees)
        self._has_rivals = (means[:, 0] > -torch.inf).any(-1)
        self._ideal = None
        if ideal is not None:
            degrees = posterior.degrees_of_freedom
            if degrees is not None:
                degrees = at_candidate(degrees.expand_as(posterior.means), leader)
            distance = ideal - at_candidate(posterior.means, leader)
            distance = distance.expand(-1, -1, tries)
            variance = at_candidate(posterior.variances, leader)
            self._ideal = _leads(distance, variance, leaders_allowance, degrees)

    def chance_from_below(self, epsilon: float) -> Tensor:
        """(trials,): a lower bound on the chance that stays on the device."""
        wrong = self._rivals.tails_from_below(epsilon).sum(-1).clamp_max(1)
        if self._ideal is not None:
            wrong = wrong.minimum(self._ideal.tails_from_below(epsilon).sum(-1))
        return (self._posterior.weights * wrong).sum(-1)

    def may_certify(self, epsilon: float, delta: float) -> Tensor:
        """(trials,): False where `accuracy` is sure to exceed ε."""
        is_eligible = self._posterior.is_ready & self.is_confirmed
        return ~self._has_rivals | (is_eligible & (self.chance_from_below(epsilon) <= delta))

    def accuracy(self, epsilon: float, delta: float) -> Tensor:
        """(trials,): the shortfall of a confirmed leader, and infinite for any other."""
        return self._least_epsilon(self._posterior.is_ready & self.is_confirmed, epsilon, delta)

    def shortfall(self, epsilon: float, delta: float) -> Tensor:
        """(trials,): the least ε at which the chance is at most δ, confirmed or not."""
        return self._least_epsilon(self._posterior.is_ready, epsilon, delta)

    def contest(self, epsilon: float) -> Contest:
        tails = self._rivals.tails_from_below(epsilon) * (self._rivals.means > -torch.inf)
        wrong = tails.sum(-1)
        # Each component counts by its part in the chance, which its rivals share.
        weights = self._posterior.weights / wrong.clamp_min(1)
        chances = (weights.unsqueeze(1) @ tails).squeeze(1)
        # Squared, or a crowd of unlikely rivals would draw the pulls that the likeliest need.
        greatest = chances.amax(-1, keepdim=True).clamp_min(torch.finfo(chances.dtype).tiny)
        rival_weights = (chances / greatest).square()
        variances = ((weights * wrong).unsqueeze(1) @ self._posterior.variances).squeeze(1)
        return Contest(self.leader, rival_weights, variances, self._posterior.is_ready)

    def _least_epsilon(self, is_wanted: Tensor, goal: float, delta: float) -> Tensor:
        least = torch.where(self._has_rivals, torch.inf, 0.0).double()
        trials = (self._has_rivals & is_wanted).nonzero().squeeze(-1)
        if len(trials):
            weights = self._posterior.weights[trials].cpu().numpy()
            bounds = [leads.on_host(trials) for leads in (self._rivals, self._ideal) if leads]
            least[trials] = torch.from_numpy(_solve(weights, bounds, goal, delta)).to(least)
        return least


def _leads(
    means: Tensor, variances: Tensor, allowance: Tensor | None, degrees: Tensor | None
) -> _Leads:
    scales = (variances + SMALLEST_VARIANCE).sqrt_()
    if allowance is None:
        return _Leads(means, scales, scales, degrees)
    return _Leads(means, scales, (variances + allowance).add_(SMALLEST_VARIANCE).sqrt_(), degrees)


def _solve(weights: np.ndarray, bounds: list[_Leads], goal: float, delta: float) -> np.ndarray:
    """The ε at which the chance is δ.

    The search starts from `goal`, so that its rounding never moves a result across that value.
    """

    def chance(epsilon: np.ndarray, some: np.ndarray) -> np.ndarray:
        wrong = np.min([leads.union_bound(epsilon, some, delta) for leads in bounds], axis=0)
        return (weights[some] * np.minimum(wrong, 1)).sum(-1)

    trials = np.arange(len(weights))
    is_met = chance(np.full(len(trials), goal), trials) <= delta
    far = np.max([_negligible_beyond(leads, trials, goal, delta) for leads in bounds], axis=0)
    low = np.where(is_met, 0.0, np.nextafter(goal, np.inf))
    high = np.where(is_met, goal, np.maximum(far, low))

    # The far end can be many orders of magnitude away, so search on a scale that allows it.
    unit = bounds[0].cautious_scales.numpy()[trials, weights.argmax(-1)].max(-1)

    def excess(step: np.ndarray, some: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(chance(np.sinh(step) * unit[some], some) / delta, 1e-300))

    bracket = np.arcsinh(low / unit), np.arcsinh(high / unit)
    found = find_root(excess, bracket, args=(trials,), tolerances={"xrtol": 1e-10})
    least = np.clip(np.sinh(found.x) * unit, low, high)
    # With no root in the bracket, ε = 0 is enough already, or no ε is.
    return np.where(found.success, least, np.where(is_met, 0.0, np.inf))


def _negligible_beyond(leads: _Leads, trials: np.ndarray, goal: float, delta: float) -> np.ndarray:
    """(trials,): an ε at which every finite lead has a negligible chance."""
    means, _, scales, degrees = (_rows(field, trials) for field in leads)
    fewest = None if degrees is None else degrees.min(-1, keepdims=True)
    reach = student.critical(1e-6 * delta / means.shape[-1], fewest)
    return np.where(np.isfinite(means), means + reach * scales, goal).max((1, 2))


def _rows(values: Tensor | None, trials: np.ndarray) -> Any:
    return None if values is None else values.numpy()[trials]
