"""Policies that play for reward, on either kind of action set."""

from dataclasses import dataclass

from torch import Tensor

from torchband._actions.arms import require_fixed_arms
from torchband._base import checks
from torchband._estimation.thresholds import paper_radius
from torchband._linalg.batched import matvec
from torchband._policies.protocol import Context, Policy, State


@dataclass(frozen=True)
class GreedyOFU(Policy):
    """Geng and Lai's "OFU": after one pass over a basis, the best action for the estimate.

    It never explores again, so its error reaches a plateau.
    """

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        actions = context.actions
        return actions.after_basis(context.round, actions.best(context.estimate)), state


@dataclass(frozen=True)
class OFUL(Policy):
    """The best action for the most favourable θ in the confidence set; LinUCB among arms.

    From Abbasi-Yadkori, Pál and Szepesvári, *Improved algorithms for linear stochastic bandits*
    (NeurIPS 2011).

    Args:
        delta: the chance that the set ever misses θ.
        norm_bound: a bound on ‖θ‖.
    """

    delta: float = 0.05
    norm_bound: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", checks.probability("delta", self.delta))
        object.__setattr__(self, "norm_bound", checks.non_negative("norm_bound", self.norm_bound))

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        bias = context.regularizer_norm**0.5 * self.norm_bound
        radius = paper_radius(context.log_det, context.noise_std, self.delta, bias)
        if context.widths is not None:
            arms = require_fixed_arms(context.actions, self)
            return arms.highest_bound(context.estimate, context.widths, radius), state
        return context.actions.optimistic(context.estimate, context.root, radius), state


@dataclass(frozen=True)
class Thompson(Policy):
    """The best action for a draw from N(θ̂, σ²W⁻¹), after Agrawal and Goyal (ICML 2013)."""

    def draws(self, dim: int) -> int:
        return dim

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        spread = matvec(context.root, context.normals) * context.noise_std.unsqueeze(-1)
        return context.actions.best(context.estimate + spread), state
