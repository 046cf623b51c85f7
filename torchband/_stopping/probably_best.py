"""Stop once the leading action is probably good enough."""

from dataclasses import dataclass, field

from torch import Tensor

from torchband._actions.arms import require_fixed_arms
from torchband._actions.protocol import ActionSet
from torchband._base import checks
from torchband._linalg.batched import direction
from torchband._models.random_effects import RandomEffectsPosterior
from torchband._models.record import ArmRecord
from torchband._models.variance_components import RandomEffects
from torchband._stopping.contest import Contest, Contested
from torchband._stopping.credible_ball import CredibleBall
from torchband._stopping.evidence import Evidence
from torchband._stopping.goal import Goal, regret_within_ball
from torchband._stopping.posterior_race import PosteriorRace
from torchband._stopping.protocol import Certificate, Setting, StopRule
from torchband._worlds.truth import Truth

# Components of the posterior that weigh less than these shares of δ are left out of the
# certificate, and of its screen.
_NEGLIGIBLE_SHARE = 1e-12
_MINOR_SHARE = 0.002


@dataclass(frozen=True)
class ProbablyBest(Goal, Contested):
    """Stop when the posterior chance that some action beats the answer by over ε is at most δ.

    The answer is then wrong at most δ of the time on average over the prior, under any policy,
    but not for every set of means. Among arms the model has a random effect for each arm: an
    arm's estimate is shrunk towards the linear model where that fits, and is its own average
    where it does not. The noise is taken to be Gaussian. With σ unknown and some misfit, the
    answer also needs four measurements.

    Args:
        epsilon: the reward that may be given up. Among arms it may be 0.
        delta: the posterior chance of a wrong answer.
        prior_precision: the prior is θ ~ N(0, σ²/prior_precision·I), and flat at 0.
        misfit: the standard deviation, in units of σ, of each arm's departure from the linear
            model. None learns it, and 0 trusts the model. The unit ball has no misfit.

    Examples:
        >>> import torch
        >>> import torchband as tb
        >>> world = tb.TableBandit(torch.eye(3), [0.0, 1.0, 3.0], noise_std=0.5)
        >>> rule = tb.ProbablyBest(epsilon=0.2, delta=0.05)
        >>> tb.simulate(world, tb.TopTwo(), stop=rule, rounds=100, trials=4).answer
        tensor([2, 2, 2, 2])
    """

    prior_precision: float = field(default=0.0, kw_only=True)
    misfit: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("prior_precision", checks.non_negative("prior_precision", self.prior_precision))
        if self.misfit is not None:
            self._set("misfit", checks.non_negative("misfit", self.misfit))

    def assumes_linear(self, actions: ActionSet) -> bool:
        return self.misfit == 0 or not actions.arm_count

    def check(self, setting: Setting) -> None:
        if not setting.actions.arm_count:
            self._check_direction(setting)
            if self.misfit:
                raise ValueError(f"misfit must be None or 0 on the unit ball, got {self.misfit}")
            return
        require_fixed_arms(setting.actions, self)
        if setting.noise_std == 0 and self.misfit != 0:
            raise ValueError(
                "noise_std must be positive for ProbablyBest, whose misfit is in units of it, "
                "got 0; for exact rewards use ModelFreeBest, or misfit=0"
            )

    def screen(self, evidence: Evidence) -> Tensor:
        if evidence.actions.arm_count:
            return self._quick_race(evidence.by_arm).may_certify(self.epsilon, self.delta)
        ball = self._ball(evidence)
        radius = ball.squared_radius_from_below().sqrt()
        return regret_within_ball(ball.center, radius) <= self.epsilon

    def certify(self, evidence: Evidence) -> Certificate:
        if evidence.actions.arm_count:
            race = self._race(evidence.by_arm)
            return Certificate(race.leader, race.accuracy(self.epsilon, self.delta))
        ball = self._ball(evidence)
        regret = regret_within_ball(ball.center, ball.squared_radius().sqrt())
        return Certificate(self.guess(evidence), regret)

    def guess(self, evidence: Evidence) -> Tensor:
        if evidence.actions.arm_count:
            return self._race(evidence.by_arm).leader
        center = self._ball(evidence).center
        return direction(evidence.where_determined(center, evidence.ridge_estimate))

    def loss(self, answer: Tensor, truth: Truth) -> Tensor:
        return truth.regret(answer)

    def contest(self, record: ArmRecord) -> Contest:
        return self._quick_race(record).contest(self.epsilon)

    def _race(self, record: ArmRecord, share: float = _NEGLIGIBLE_SHARE) -> PosteriorRace:
        model = model_of(self)._replace(negligible_weight=self.delta * share)
        return race_of(record, model)

    def _quick_race(self, record: ArmRecord) -> PosteriorRace:
        """Without the components that add little to δ. That can only lower the chance."""
        if record.memo is None:
            return self._race(record, _MINOR_SHARE)
        key = model_of(self), self.delta
        if key not in record.memo:
            record.memo[key] = self._race(record, _MINOR_SHARE)
        return record.memo[key]

    def _ball(self, evidence: Evidence) -> CredibleBall:
        return CredibleBall(evidence, self.prior_precision, self.delta)


def model_of(rule: StopRule | None) -> RandomEffects:
    """The model of a `ProbablyBest`, and its default one for any other rule."""
    if isinstance(rule, ProbablyBest):
        return RandomEffects(rule.prior_precision, rule.misfit)
    return RandomEffects()


def race_of(record: ArmRecord, model: RandomEffects) -> PosteriorRace:
    """Pending asks narrow the posterior as if they had been measured."""
    posterior = RandomEffectsPosterior(record, model)
    return PosteriorRace(
        posterior if record.pending is None else posterior.narrowed(record.pending)
    )
