"""A test that every certificate on the ball passes, simple enough for the fused kernel."""

from typing import NamedTuple

from torchband._estimation.thresholds import set_delta
from torchband._stopping.best_action import BestAction
from torchband._stopping.confidence_rule import ConfidenceRule, least_level

# So that no rounding in the kernel can shut out a trial that the rule would certify.
_SLACK = 1e-6


class Gate(NamedTuple):
    """A certificate needs level · σ²/g ≤ base + slope · ‖c‖.

    g is the least eigenvalue of G, and c least squares. The left side is at most the squared
    radius of the confidence ball, and the right side at least the one that the rule can accept.
    """

    level: float
    base: float
    slope: float


def gate_for(rule: ConfidenceRule, dim: int, noise_known: bool) -> Gate:
    level = least_level(dim, set_delta(rule.delta, noise_known)) * (1 - _SLACK)
    if isinstance(rule, BestAction):
        return Gate(level, base=rule.epsilon**2 / 4, slope=2 * rule.epsilon)
    return Gate(level, base=rule.epsilon, slope=0.0)
