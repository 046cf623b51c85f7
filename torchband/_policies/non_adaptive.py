"""Policies that never look at a reward."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchband._actions.arms import require_fixed_arms
from torchband._base import checks
from torchband._linalg.batched import axis
from torchband._policies.protocol import Context, Policy, State


@dataclass(frozen=True)
class Uniform(Policy):
    """A uniformly random unit vector or arm.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.LinearBandit(arms=[[1, 0], [0, 1]])
        >>> tb.simulate(bandit, tb.Uniform(), rounds=100, trials=1000).pulls.round().tolist()
        [50.0, 50.0]
    """

    def draws(self, dim: int) -> int:
        return dim

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        return context.actions.random(context.normals), state


@dataclass(frozen=True, eq=False)
class FixedDesign(Policy):
    """Pull the arm that lags farthest behind its share, so none is ever a whole pull ahead.

    Args:
        weights: (K,), each arm's share, such as `optimal_design(arms).weights`. Any scale.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.LinearBandit(arms=[[1, 0], [0, 1]])
        >>> tb.simulate(bandit, tb.FixedDesign([3, 1]), rounds=100, trials=10).pulls.tolist()
        [75.0, 25.0]
    """

    weights: checks.ArrayLike

    def __post_init__(self) -> None:
        weights = checks.real_tensor("weights", self.weights, dtype=torch.float64)
        if weights.ndim != 1:
            raise ValueError(f"weights must have shape (K,), got {tuple(weights.shape)}")
        if (weights < 0).any() or not weights.any():
            raise ValueError(f"weights must be non-negative and not all zero, got {weights}")
        object.__setattr__(self, "weights", weights.detach().cpu().clone())

    def init(self, context: Context) -> State:
        self._require_matching_arms(context)
        shares = (self.weights / self.weights.sum()).to(context.estimate.device)
        return {"shares": shares, "lag": torch.zeros_like(shares)}

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        self._require_matching_arms(context)
        lag = state["lag"] + state["shares"]
        arm = lag.argmax()
        return arm.expand(len(context.estimate)), {**state, "lag": lag - axis(arm, lag)}

    def _require_matching_arms(self, context: Context) -> None:
        arms = require_fixed_arms(context.actions, self)
        if len(arms) != len(self.weights):
            raise ValueError(
                f"FixedDesign needs {len(self.weights)} arms, one for each of its weights, "
                f"got {len(arms)}"
            )


@dataclass(frozen=True)
class Informative(Policy):
    """Greedy A-optimal design. It has no state, so it can continue from any rows."""

    least_squares = True

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        return context.actions.informative(context.root), state
