"""Stop once θ is probably known well enough."""

from dataclasses import dataclass, field

from torch import Tensor

from torchband._actions.protocol import ActionSet
from torchband._base import checks
from torchband._stopping.credible_ball import CredibleBall
from torchband._stopping.evidence import Evidence
from torchband._stopping.goal import Goal
from torchband._stopping.protocol import Certificate, Setting
from torchband._worlds.truth import Truth


@dataclass(frozen=True)
class ProbablyWithin(Goal):
    """Stop when the posterior chance that ‖answer − θ‖² > ε is at most δ.

    The answer is the posterior mean. It is then wrong at most δ of the time on average over the
    prior, under any policy, but not for every θ. Rewards must be linear in the features, with
    Gaussian noise of one size.

    Args:
        epsilon: the squared error allowed.
        delta: the posterior chance of a wrong answer.
        prior_precision: the prior is θ ~ N(0, σ²/prior_precision·I), and it is flat if that is 0.

    Examples:
        >>> import torchband as tb
        >>> rule = tb.ProbablyWithin(epsilon=0.5, delta=0.05)
        >>> run = tb.simulate(tb.LinearBandit(2), tb.Orthogonal(), rounds=50, trials=10, stop=rule)
        >>> bool(run.stopped.all())
        True
    """

    prior_precision: float = field(default=0.0, kw_only=True)
    reads_tally = False

    def __post_init__(self) -> None:
        checks.positive("epsilon", self.epsilon)
        super().__post_init__()
        self._set("prior_precision", checks.non_negative("prior_precision", self.prior_precision))

    def assumes_linear(self, actions: ActionSet) -> bool:
        return True

    def check(self, setting: Setting) -> None:
        self._check_estimate(setting)

    def screen(self, evidence: Evidence) -> Tensor:
        return self._ball(evidence).squared_radius_from_below() <= self.epsilon

    def certify(self, evidence: Evidence) -> Certificate:
        return Certificate(self.guess(evidence), self._ball(evidence).squared_radius())

    def guess(self, evidence: Evidence) -> Tensor:
        return evidence.where_determined(self._ball(evidence).center, evidence.ridge_estimate)

    def loss(self, answer: Tensor, truth: Truth) -> Tensor:
        return truth.squared_error(answer)

    def _ball(self, evidence: Evidence) -> CredibleBall:
        return CredibleBall(evidence, self.prior_precision, self.delta)
