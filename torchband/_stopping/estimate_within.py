"""Stop once θ is known well enough, for every θ."""

from dataclasses import dataclass

from torch import Tensor

from torchband._base import checks
from torchband._stopping.confidence_rule import Confidence, ConfidenceRule, squared_radius
from torchband._stopping.evidence import Evidence
from torchband._stopping.protocol import Certificate, Setting
from torchband._worlds.truth import Truth


@dataclass(frozen=True)
class EstimateWithin(ConfidenceRule):
    """Stop when ‖answer − θ‖² ≤ ε is certified, under any policy and for any ‖θ‖.

    The answer is the least-squares estimate. Rewards must be linear in the features.

    Args:
        epsilon: the squared error allowed.
        delta: the chance of ever certifying a wrong answer.

    Examples:
        >>> import torchband as tb
        >>> rule = tb.EstimateWithin(epsilon=0.1, delta=0.05)
        >>> experiment = tb.Experiment(tb.Orthogonal(), dim=2, noise_std=0.1, stop=rule)
        >>> experiment.tell([[1, 0], [0, 1]] * 2, [1.9, 3.1, 2.1, 2.9])
        >>> experiment.done, experiment.answer.round(decimals=6)
        (True, tensor([2., 3.], dtype=torch.float64))
    """

    def __post_init__(self) -> None:
        checks.positive("epsilon", self.epsilon)
        super().__post_init__()

    def check(self, setting: Setting) -> None:
        self._check_estimate(setting)
        super().check(setting)

    def guess(self, evidence: Evidence) -> Tensor:
        return evidence.ridge_estimate

    def loss(self, answer: Tensor, truth: Truth) -> Tensor:
        return truth.squared_error(answer)

    def _conclude(self, evidence: Evidence, confidence: Confidence) -> Certificate:
        # ε is a distance in the user's own coordinates.
        factor = evidence.actions.basis.user_factor(evidence.fit.factor)
        return Certificate(evidence.estimate, squared_radius(factor, confidence, aim=self.epsilon))
