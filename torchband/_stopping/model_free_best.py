"""Stop once a good arm is known, whatever the means are."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchband._actions.arms import require_fixed_arms
from torchband._base import checks
from torchband._estimation.tally import Tally
from torchband._models.protocol import all_but
from torchband._models.record import ArmRecord, repeats_show_the_noise
from torchband._stopping.bounded_race import BoundedRace
from torchband._stopping.contest import Contest, Contested
from torchband._stopping.evidence import Evidence
from torchband._stopping.goal import Goal
from torchband._stopping.protocol import Certificate, Setting
from torchband._stopping.subgaussian_race import SubGaussianRace, variance_and_delta
from torchband._worlds.truth import Truth

# So that rounding cannot make the screen stricter than the certificate.
_SLACK = 1e-6


@dataclass(frozen=True)
class ModelFreeBest(Goal, Contested):
    """Stop when the answer is certified within ε of the best arm, for any means and any policy.

    It ignores the features, so every arm must be measured. The noise must be sub-Gaussian with a
    known constant, or Gaussian with one unknown size, unless the rewards have `bounds`. Each pair
    of arms is judged by a mixture martingale, after Robbins, *Statistical methods related to the
    law of the iterated logarithm* (1970).

    Args:
        epsilon: the reward that may be given up. It may be 0.
        delta: the chance of ever certifying a wrong answer.
        bounds: (low, high) for every reward, such as (0, 1) for conversions. Nothing else is
            then assumed of the noise, and `noise_std` plays no part.

    Examples:
        >>> import torch
        >>> import torchband as tb
        >>> rule = tb.ModelFreeBest(epsilon=0.1, delta=0.05, bounds=(0, 1))
        >>> experiment = tb.Experiment(tb.TopTwo(), arms=torch.eye(2), stop=rule)
        >>> experiment.tell(torch.eye(2).repeat(20, 1), [0.1, 0.9] * 20)
        >>> experiment.done, experiment.answer
        (True, 1)
    """

    bounds: tuple[float, float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bounds is not None:
            self._set("bounds", _checked_bounds(self.bounds))

    def check(self, setting: Setting) -> None:
        require_fixed_arms(setting.actions, self)

    def screen(self, evidence: Evidence) -> Tensor:
        leader = self.guess(evidence)
        margins = self._margins(evidence.by_arm, evidence.tally, leader)
        return ((margins >= -_SLACK) | ~all_but(leader, margins)).all(-1)

    def certify(self, evidence: Evidence) -> Certificate:
        return self._certificate(evidence.by_arm, ideal=None)

    def guess(self, evidence: Evidence) -> Tensor:
        return _leader(evidence.tally)

    def loss(self, answer: Tensor, truth: Truth) -> Tensor:
        return truth.regret(answer)

    def contest(self, record: ArmRecord) -> Contest:
        tally = record.tally
        leader = _leader(tally)
        expected = tally
        if record.pending is not None:
            expected = tally._replace(counts=tally.counts + record.pending)
        margins = self._margins(record, expected, leader)
        # A rival's weight is the reciprocal of the evidence against it.
        rivals = all_but(leader, margins)
        log_weights = torch.where(rivals, -margins, torch.finfo(margins.dtype).min)
        rival_weights = log_weights.softmax(-1) * rivals
        is_ready = (tally.counts > 0).all(-1)
        if self.bounds is None:
            is_ready = is_ready & record.scattered
        return Contest(leader, rival_weights, 1 / expected.counts.clamp_min(1), is_ready)

    def _certificate(self, record: ArmRecord, ideal: float | None) -> Certificate:
        """With an ideal, the accuracy bounds min(best mean, ideal) less the leader's mean."""
        leader = _leader(record.tally)
        race = self._race(record, record.tally, leader)
        leads = race.greatest_leads() * self._unit
        if ideal is not None:
            origin = 0.0 if self.bounds is None else self.bounds[0]
            least_means = origin + race.least_leader_means() * self._unit
            is_measured = record.tally.counts.any(-1, keepdim=True)
            leads = leads.minimum(torch.where(is_measured, ideal - least_means, torch.inf))
        return Certificate(leader, torch.where(all_but(leader, leads), leads, 0.0).amax(-1))

    @property
    def _unit(self) -> float:
        """Of the rewards in a race."""
        return 1.0 if self.bounds is None else self.bounds[1] - self.bounds[0]

    def _margins(self, record: ArmRecord, tally: Tally, leader: Tensor) -> Tensor:
        return self._race(record, tally, leader).margins(self.epsilon / self._unit)

    def _race(
        self, record: ArmRecord, tally: Tally, leader: Tensor
    ) -> SubGaussianRace | BoundedRace:
        # A wrong answer needs the best arm to be misjudged against one other.
        pairs = max(len(record.arms) - 1, 1)
        if self.bounds is not None:
            scaled = tally._replace(means=(tally.means - self.bounds[0]) / self._unit)
            return BoundedRace(scaled, leader, math.log(pairs / self.delta))
        variance, delta = variance_and_delta(record.tally, record.noise_std, self.delta)
        shows_noise = record.scattered
        if record.noise_std is None:
            shows_noise = shows_noise & repeats_show_the_noise(record.tally)
        variance = torch.where(shows_noise, variance, torch.inf)
        return SubGaussianRace(tally, leader, variance, math.log(pairs / delta))


def _leader(tally: Tally) -> Tensor:
    return torch.where(tally.counts > 0, tally.means, -torch.inf).argmax(-1)


def _checked_bounds(bounds: checks.ArrayLike) -> tuple[float, float]:
    pair = checks.real_tensor("bounds", bounds, dtype=torch.float64)
    if pair.shape != (2,) or pair[0] >= pair[1]:
        raise ValueError(f"bounds must be (low, high) with low below high, got {pair.tolist()}")
    return float(pair[0]), float(pair[1])
