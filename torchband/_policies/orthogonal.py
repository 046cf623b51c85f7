"""Algorithm 1 of Geng and Lai, *Quick best action identification in linear bandit problems*."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchband._linalg.batched import axis, direction, dot
from torchband._policies.protocol import Context, Policy, State


@dataclass(frozen=True)
class Orthogonal(Policy):
    """Play orthonormal bases of the unit ball, each starting along the current estimate.

    With no data the estimate is 0, and the basis is the standard one. It learns θ fastest,
    and gives up the most reward. This is Algorithm 1 of Geng and Lai.

    Examples:
        >>> import torchband as tb
        >>> experiment = tb.Experiment(tb.Orthogonal(), dim=2)
        >>> experiment.ask(2).abs().tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    def init(self, context: Context) -> State:
        _require_ball(context)
        return {"aim": torch.zeros_like(context.estimate), "step": torch.zeros_like(context.round)}

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        _require_ball(context)
        step = state["step"]
        dim = context.estimate.shape[-1]
        starting = (step == 0).to(context.estimate.dtype)
        aim = state["aim"].lerp(direction(context.estimate), starting)
        action = _reflected_axis(aim, step).lerp(aim, starting)
        return action, {"aim": aim, "step": (step + 1) % dim}


def _reflected_axis(aim: Tensor, index: Tensor) -> Tensor:
    """The image of a later axis under the Householder reflection that takes e₁ to ∓aim."""
    first = aim[:, :1]
    target = axis(index, aim)
    mirror = aim.addcmul(torch.ones_like(first).copysign(first), axis(0, aim))
    return mirror * (dot(aim, target).unsqueeze(-1) / (-1 - first.abs())) + target


def _require_ball(context: Context) -> None:
    if context.actions.arm_count:
        raise ValueError(
            "Orthogonal needs the unit ball, got a finite set of arms; its counterpart there is "
            "FixedDesign(optimal_design(arms).weights)"
        )
