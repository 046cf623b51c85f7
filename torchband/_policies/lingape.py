"""Sampling to tell the best arm from its rivals."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchband._actions.arms import Arms
from torchband._linalg.batched import dot
from torchband._policies.protocol import Context, Policy, State
from torchband._stopping.rules import EstimateWithin

_SHARPNESS = 8
_ROUNDS_PER_RHO = 16


@dataclass(frozen=True)
class LinGapE(Policy):
    """Pull the arm that best separates the leading arm from its closest rivals.

    After Xu, Honda and Sugiyama (2018), with the changes that docs/arms.md measures. It reads
    ε from `BestAction`; under `EstimateWithin` it shrinks the whole covariance instead.
    """

    least_squares = True

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        arms, stop = context.actions, context.stop
        if not isinstance(arms, Arms):
            raise ValueError("LinGapE needs a finite set of arms, got the unit ball; pass arms=")
        if isinstance(stop, EstimateWithin):
            return arms.informative(context.root), state
        return _separating_arm(arms, context, 0.0 if stop is None else stop.epsilon), state


def _separating_arm(arms: Arms, context: Context, epsilon: float) -> Tensor:
    """One Frank–Wolfe step on a soft maximum, over rivals, of variance / gap²."""
    tiny = torch.finfo(torch.float64).tiny
    root = arms.frame.matrix[: arms.frame.rank] @ context.root
    covariance, features = root @ root.mT, arms.features.T
    rewards = context.estimate @ arms.vectors.T
    top, leader = rewards.max(dim=-1, keepdim=True)
    rivals = arms.rivals(leader.squeeze(-1))

    # (trials, rank, K). The certificate's variance for a difference z is zᵀG⁻¹z + ρ‖G⁻¹z‖².
    rho = context.round / _ROUNDS_PER_RHO
    differences = features - arms.features.index_select(0, leader.squeeze(-1)).unsqueeze(-1)
    solved = covariance @ differences
    inflated = differences + rho * solved
    variances = dot(solved.mT, inflated.mT).clamp_min(tiny)

    doubt = variances.log() - 2 * (top - rewards + epsilon).clamp_min(tiny).log()
    weights = (_SHARPNESS * doubt).masked_fill(~rivals, -1 / tiny).softmax(-1) * rivals / variances
    # A pull of x lowers that variance at the rate (xᵀG⁻¹z)·xᵀG⁻¹(z + 2ρG⁻¹z).
    pull = (solved * weights.unsqueeze(-2)) @ (inflated + rho * solved).mT @ covariance
    gains = dot((pull @ features).mT, arms.features)
    leverages = dot((covariance @ features).mT, arms.features)
    return (gains / (1 + leverages)).argmax(-1)
