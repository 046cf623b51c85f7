"""The posterior chance that some arm beats the leader by more than ε."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize.elementwise import find_root
from torch import Tensor

from torchband._models.record import ArmRecord
from torchband._stopping import student
from torchband._stopping.contest import Contest, all_but
from torchband._stopping.goal import SMALLEST_VARIANCE
from torchband._stopping.misfit import (
    LARGEST_MISFIT,
    NEGLIGIBLE_WEIGHT,
    MisfitPosterior,
    Model,
    at_arm,
)

# Two precautions against unequal noise. They only delay a stop; docs/guarantees.md measures them.
CONFIRMATIONS = 4
_PRESUMED_VARIANCE_RATIO = 3.0
# As many settings as features always fit exactly, and say nothing about the misfit.
_SPARE_SETTINGS = 3
_NEGLIGIBLE_SHARE_OF_DELTA = 1e-15


class PosteriorRace:
    """The leader of each trial against its rivals, at each level of misfit.

    The chance of a wrong answer is at most Σ_r p(r | data)·min(1, Σ_j P(μ_j − μ_leader > ε | r)).
    """

    def __init__(
        self, record: ArmRecord, model: Model, negligible: float = NEGLIGIBLE_WEIGHT
    ) -> None:
        self._posterior = posterior = MisfitPosterior(record, model, negligible)
        counts = record.tally.counts
        self.leader = torch.where(posterior.reached, posterior.mean, -torch.inf).argmax(-1)
        # Arms with equal features have equal means only where the model is trusted.
        trusted = model.misfit == 0
        rivals = record.arms.rivals(self.leader) if trusted else all_but(self.leader, counts)
        self._has_rivals = rivals.any(-1)
        self._begun = posterior.usable & posterior.span.complete
        if model.misfit is None:
            is_tested = posterior.span.settings >= posterior.span.rank + _SPARE_SETTINGS
            self._begun &= is_tested | (counts > 0).all(-1)
        self._confirmed = torch.ones_like(self._begun)

        lead, variance = posterior.against(self.leader)
        self._exact_variance = variance
        if record.noise_std is None and not trusted:
            variance = variance + _allowance_for_unequal_noise(record, posterior, self.leader)
            leader_count = counts.gather(-1, self.leader[:, None])[:, 0]
            self._confirmed = (leader_count >= CONFIRMATIONS) & record.repeats_show_the_noise
        self._lead = torch.where(rivals.unsqueeze(1), lead, -torch.inf)
        self._spread = self._deviation(variance)
        if model.misfit is None:
            # The top level stands for all larger ones, which leave an unmeasured arm wide open.
            is_top = posterior.levels[-1] >= LARGEST_MISFIT**2
            self._lead[:, -1].masked_fill_(is_top & rivals & (counts == 0), torch.inf)

    def may_certify(self, epsilon: float, delta: float) -> Tensor:
        """(trials,), from a lower bound on the chance that stays on the device."""
        wrong = self._tails(epsilon).sum(-1).clamp_max(1)
        chance = (self._posterior.weights * wrong).sum(-1)
        return ~self._has_rivals | (self._begun & self._confirmed & (chance <= delta))

    def accuracy(self, epsilon: float, delta: float) -> Tensor:
        """(trials,): the least ε at which the chance is at most δ."""
        accuracy = torch.where(self._has_rivals, torch.inf, 0.0).double()
        trials = (self._has_rivals & self._begun & self._confirmed).nonzero().squeeze(-1)
        if len(trials):
            posterior = self._posterior
            chance = _Chance(
                weights=_on_host(posterior.weights, trials),
                lead=_on_host(self._lead, trials),
                spread=_on_host(self._spread, trials),
                exact_spread=_on_host(self._deviation(self._exact_variance), trials),
                freedom=None if posterior.freedom is None else _on_host(posterior.freedom, trials),
            )
            accuracy[trials] = torch.from_numpy(chance.least_epsilon(epsilon, delta)).to(accuracy)
        return accuracy

    def contest(self, epsilon: float) -> Contest:
        tails = self._tails(epsilon) * (self._lead > -torch.inf)
        wrong = tails.sum(-1)
        # Each level counts by its part in the chance, which its rivals share.
        weights = self._posterior.weights / wrong.clamp_min(1)
        chances = (weights.unsqueeze(1) @ tails).squeeze(1)
        # Squared, or a crowd of unlikely rivals would draw the pulls that the likeliest need.
        greatest = chances.amax(-1, keepdim=True).clamp_min(torch.finfo(chances.dtype).tiny)
        doubt = (chances / greatest).square()
        variances = self._posterior.spread.variances
        variances = ((weights * wrong * self._posterior.scale).unsqueeze(1) @ variances).squeeze(1)
        return Contest(self.leader, doubt, variances, self._begun)

    def _deviation(self, variance: Tensor) -> Tensor:
        return (variance * self._posterior.scale.unsqueeze(-1)).add_(SMALLEST_VARIANCE).sqrt_()

    def _tails(self, epsilon: float) -> Tensor:
        score = (epsilon - self._lead) / self._spread
        return student.tail_from_below(score, self._posterior.freedom)


def _allowance_for_unequal_noise(
    record: ArmRecord, posterior: MisfitPosterior, leader: Tensor
) -> Tensor:
    """More variance for each difference, where the two arms scatter more than the rest.

    Each arm is presumed noisy, with the weight of one row, until its own scatter says otherwise.
    A rival is taken to be at least as noisy as the leader, since it matters only if it is as good.
    An arm's own mean has the weight nv in its posterior mean, whose variance is v. So noise of
    h times the pooled variance adds (h − 1)nv².
    """
    counts, _, squares = record.tally
    pooled = posterior.scale.unsqueeze(-1)
    rows = counts.clamp_min(1).unsqueeze(1)  # its n − 1 degrees of freedom, and the presumed one
    ratio = (_PRESUMED_VARIANCE_RATIO + squares.unsqueeze(1) / pooled) / rows
    ratio = ratio.maximum(at_arm(ratio, leader).clamp_min(1))
    added = (ratio - 1) * counts.unsqueeze(1) * posterior.spread.variances.square()
    return added + at_arm(added, leader)


class _Chance(NamedTuple):
    """The bound on the chance as a function of ε, for trials on the host."""

    weights: np.ndarray
    lead: np.ndarray
    spread: np.ndarray
    exact_spread: np.ndarray
    """With no allowance for unequal noise."""
    freedom: np.ndarray | None

    def at(self, epsilon: np.ndarray, trials: np.ndarray, delta: float) -> np.ndarray:
        gap = epsilon[:, None, None] - self.lead[trials]
        # More spread would lower the chance of a rival that is ahead.
        score = gap / np.where(gap > 0, self.spread[trials], self.exact_spread[trials])
        freedom = None if self.freedom is None else self.freedom[trials]
        tails = student.tail(score, freedom, negligible=_NEGLIGIBLE_SHARE_OF_DELTA * delta)
        return (self.weights[trials] * np.minimum(tails.sum(-1), 1)).sum(-1)

    def least_epsilon(self, goal: float, delta: float) -> np.ndarray:
        """The search starts from `goal`, so that its rounding never moves a result across that."""
        trials = np.arange(len(self.weights))
        is_met = self.at(np.full(len(trials), goal), trials, delta) <= delta
        # Far enough that every finite term is negligible.
        reach = student.critical(1e-6 * delta / self.lead.shape[-1], self.freedom)
        far = np.where(np.isfinite(self.lead), self.lead + reach * self.spread, goal)
        low = np.where(is_met, 0.0, np.nextafter(goal, np.inf))
        high = np.where(is_met, goal, np.maximum(far.max((1, 2)), low))

        def excess(log_epsilon: np.ndarray, some: np.ndarray) -> np.ndarray:
            chance = self.at(np.sinh(log_epsilon) * unit[some], some, delta)
            return np.log(np.maximum(chance / delta, 1e-300))

        # The far end can be many orders of magnitude away, so search on a scale that allows it.
        likeliest = self.spread[trials, self.weights.argmax(-1)]
        unit = likeliest.max(-1)
        bracket = np.arcsinh(low / unit), np.arcsinh(high / unit)
        found = find_root(excess, bracket, args=(trials,), tolerances={"xrtol": 1e-10})
        least = np.clip(np.sinh(found.x) * unit, low, high)
        # With no root in the bracket, ε = 0 is enough already, or no ε is.
        return np.where(found.success, least, np.where(is_met, 0.0, np.inf))


def _on_host(values: Tensor, trials: Tensor) -> np.ndarray:
    return values[trials].cpu().numpy()
