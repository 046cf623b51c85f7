"""What the built-in rules share: an ε, a δ, and the checks on them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchband._base import checks
from torchband._stopping.protocol import Setting, StopRule


@dataclass(frozen=True)
class Goal(StopRule):
    epsilon: float
    delta: float

    def __post_init__(self) -> None:
        self._set("epsilon", checks.non_negative("epsilon", self.epsilon))
        self._set("delta", checks.probability("delta", self.delta))

    def _set(self, name: str, checked: object) -> None:
        object.__setattr__(self, name, checked)

    def _check_estimate(self, setting: Setting) -> None:
        """For a rule that answers with θ."""
        _require_resolvable(self.epsilon, setting.resolution**2)
        actions = setting.actions
        if actions.basis.rank < actions.dim:
            raise ValueError(
                f"{type(self).__name__} needs arms that span all {actions.dim} dimensions, got "
                f"arms that span {actions.basis.rank}; drop the redundant features, or look for "
                "the best arm with BestAction or ProbablyBest"
            )

    def _check_direction(self, setting: Setting) -> None:
        """For a rule that answers with an action on the unit ball."""
        checks.positive("epsilon, on the unit ball,", self.epsilon)
        _require_resolvable(self.epsilon, setting.resolution)


def regret_within_ball(center: Tensor, radius: Tensor) -> Tensor:
    """The most that ‖θ‖ − ⟨a, θ⟩ reaches within `radius` of `center`, whose direction is a."""
    norm = center.norm(dim=-1)
    at_the_side = radius**2 / (2 * norm)
    beyond_the_origin = 2 * (radius - norm)
    return torch.where(radius < 2 * norm, at_the_side, beyond_the_origin)


def _require_resolvable(epsilon: float, least: float) -> None:
    if epsilon < least:
        raise ValueError(
            f"epsilon must be at least {least:.2g} for a θ this large, or rounding the answer "
            f"would break it, got {epsilon}; raise it, or use dtype=torch.float64"
        )
