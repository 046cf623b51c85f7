"""Policies that play for reward, on any action set."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchband._actions.arms import require_fixed_arms
from torchband._base import checks
from torchband._estimation.thresholds import paper_radius
from torchband._linalg.batched import matvec
from torchband._policies.protocol import Context, Policy, State


@dataclass(frozen=True)
class GreedyOFU(Policy):
    """Geng and Lai's "OFU": after one pass over a basis, the best action for the estimate.

    It never explores again, so its error reaches a plateau. Where the arms change from round to
    round, it opens by taking the places in the list in turn.

    Examples:
        >>> import torchband as tb
        >>> run = tb.simulate(tb.LinearBandit(5), tb.GreedyOFU(), rounds=300, trials=100)
        >>> bool(run.mse[-1] > 0.3)
        True
    """

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        actions = context.actions
        return actions.after_basis(context.round, actions.best(context.estimate)), state


@dataclass(frozen=True)
class OFUL(Policy):
    """The best action for the most favourable θ in the confidence set.

    It is `LinUCB` with the proved radius β in place of α. From Abbasi-Yadkori, Pál and
    Szepesvári, *Improved algorithms for linear stochastic bandits* (NeurIPS 2011).

    Args:
        delta: the chance that the set ever misses θ.
        norm_bound: a bound on ‖θ‖.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.LinearBandit(theta=[3.0, 0.0], arms=[[1, 0], [0, 1]])
        >>> run = tb.simulate(bandit, tb.OFUL(norm_bound=3), rounds=200, trials=100)
        >>> int(run.pulls.argmax())
        0
    """

    delta: float = 0.05
    norm_bound: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", checks.probability("delta", self.delta))
        object.__setattr__(self, "norm_bound", checks.non_negative("norm_bound", self.norm_bound))

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        bias = context.regularizer_norm**0.5 * self.norm_bound
        radius = paper_radius(context.log_det, context.noise_std, self.delta, bias)
        return _highest_upper_bound(self, context, radius), state


@dataclass(frozen=True)
class LinUCB(Policy):
    """The action with the greatest ⟨x, θ̂⟩ + α·√(xᵀW⁻¹x).

    From Li, Chu, Langford and Schapire, *A contextual-bandit approach to personalized news
    article recommendation* (WWW 2010).

    Args:
        alpha: α, the weight of exploration, in the units of the rewards. 0 is greedy.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.LinearBandit(theta=[0.0, 1.0], arms=[[1, 0], [0, 1]])
        >>> run = tb.simulate(bandit, tb.LinUCB(alpha=2), rounds=200, trials=100)
        >>> int(run.pulls.argmax())
        1
    """

    alpha: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", checks.non_negative("alpha", self.alpha))

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        radius = torch.full_like(context.noise_std, self.alpha)
        return _highest_upper_bound(self, context, radius), state


@dataclass(frozen=True, kw_only=True)
class Thompson(Policy):
    """The best action for a draw of θ from N(θ̂, scale²·W⁻¹).

    The first draw is from N(0, scale²·W₀⁻¹). If that is far narrower than θ, some actions are
    never tried, so give a regularizer near scale²/θᵢ². From Agrawal and Goyal, *Thompson sampling
    for contextual bandits with linear payoffs* (ICML 2013).

    Args:
        scale: the weight of exploration, in the units of the rewards. None takes the size of
            the noise, σ, which makes the draw one from the Bayesian posterior.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.LinearBandit(theta=[0.0, 1.0], arms=[[1, 0], [0, 1]])
        >>> run = tb.simulate(bandit, tb.Thompson(scale=0.8), rounds=200, trials=100)
        >>> int(run.pulls.argmax())
        1
    """

    scale: float | None = None

    def __post_init__(self) -> None:
        if self.scale is not None:
            object.__setattr__(self, "scale", checks.non_negative("scale", self.scale))

    def draws(self, dim: int) -> int:
        return dim

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        scale = context.noise_std.unsqueeze(-1) if self.scale is None else self.scale
        spread = matvec(context.root, context.normals) * scale
        return context.actions.best(context.estimate + spread), state


def _highest_upper_bound(policy: Policy, context: Context, radius: Tensor) -> Tensor:
    if context.widths is None:
        return context.actions.optimistic(context.estimate, context.root, radius)
    arms = require_fixed_arms(context.actions, policy)
    return arms.highest_bound(context.estimate, context.widths, radius)
