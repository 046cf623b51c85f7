"""Necessary conditions for a certificate, which are simple enough for the fused kernel.

A trial that fails its gate is not shown to the rule, which saves work. So a fault in a gate could
delay a stop, but could never cause one.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torchband._actions.protocol import ActionSet
from torchband._estimation import thresholds
from torchband._stopping.best_action import ARM_RHOS, BestAction
from torchband._stopping.confidence_rule import ConfidenceRule, least_level

# These margins keep the kernel's rounding from shutting out a trial that the rule would certify.
_SLACK = 1e-6
_TIE = 1e-9


class RadiusGate(NamedTuple):
    """A certificate needs (level + u) · σ²/g ≤ base + slope · ‖c‖.

    G has the eigenvalues λ, of which g is the least, and c is least squares. The right side is at
    least the squared radius r² that the rule can accept, and the left side at most r².

    For r²g/σ² = (1 + 1/m)(Σ log(1 + mλ/g) + 2 log(1/δ)), where m = g/ρ. Were all λ equal, its
    least value would be `level`, at m = `ratio`. Whatever they are, it falls up to that m, and
    from there on they add at least u = Σ log(1 + ratio · λ/g) − even_growth.
    """

    level: float
    ratio: float
    even_growth: float
    base: float
    slope: float


class RivalGate(NamedTuple):
    """No rival's width may exceed its gap by more than ε, with G's pivots for its eigenvalues."""

    epsilon: float
    level: float
    """Λ with no data."""
    rhos: tuple[float, ...]
    tie: float
    """The relative difference of rewards that may be rounding."""


def gate_for(rule: ConfidenceRule, actions: ActionSet, noise_known: bool) -> RadiusGate | RivalGate:
    delta = thresholds.set_delta(rule.delta, noise_known)
    if isinstance(rule, BestAction) and actions.arm_count:
        level = -2 * math.log(delta / len(ARM_RHOS))
        return RivalGate(rule.epsilon, level * (1 - _SLACK), ARM_RHOS, _TIE)
    level = least_level(actions.dim, delta)
    ratio = level / actions.dim - 1
    about_action = isinstance(rule, BestAction)
    return RadiusGate(
        level=level * (1 - _SLACK),
        ratio=ratio,
        even_growth=actions.dim * math.log1p(ratio),
        base=rule.epsilon**2 / 4 if about_action else rule.epsilon,
        slope=2 * rule.epsilon if about_action else 0.0,
    )


def energy_floor(rule: ConfidenceRule, rounds: Tensor) -> Tensor:
    """An f for which the rule's bound on σ² is at least residual / (f − Σ log(1 + pivot))."""
    projection_level = -2 * math.log(thresholds.PROJECTION_SHARE * rule.delta)
    return thresholds.noise_energy_floor(rounds, rule.delta) - projection_level
