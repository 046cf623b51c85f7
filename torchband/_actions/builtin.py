"""From a user's `arms` to the action set that they stand for."""

import torch
from torch import Tensor

from torchband._actions.arms import Arms
from torchband._actions.ball import Ball
from torchband._actions.protocol import ActionSet


def action_set(dim: int, arms: Tensor | None, device: torch.device) -> ActionSet:
    if arms is None:
        return Ball(dim, device)
    if arms.ndim == 2:
        return Arms(arms, device)
    from torchband._actions.decision_sets import DecisionSets  # imports SciPy

    return DecisionSets.on(arms, device)
