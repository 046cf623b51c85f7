"""Sampling to tell the best arm from its rivals."""

from dataclasses import dataclass

from torch import Tensor

from torchband._actions.arms import Arms, require_fixed_arms
from torchband._linalg.batched import dot, matmul
from torchband._policies.protocol import Context, Policy, State
from torchband._stopping.estimate_within import EstimateWithin
from torchband._stopping.probably_within import ProbablyWithin

# The first two constants only steer the sampling. No guarantee rests on them.
SQUARINGS = 4  # a rival's weight is its difficulty, variance / gap², squared this many times
ROUNDS_PER_RHO = 64  # the mixture's precision ρ is the round's number over this
TINY = 1e-100  # a floor for divisors that leaves their ratios finite


@dataclass(frozen=True)
class LinGapE(Policy):
    """Pull the arm that best separates the leading arm from its closest rivals.

    A variant of Xu, Honda and Sugiyama, *A fully adaptive algorithm for pure exploration in
    linear bandits* (AISTATS 2018), which weighs all rivals at once. It reads ε from `BestAction`.
    Under a rule about θ it shrinks the whole covariance instead.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.LinearBandit(arms=[[1, 0], [0, 1], [0.5, 0.5]], theta=[2, 0])
        >>> rule = tb.BestAction(0, 0.01)
        >>> run = tb.simulate(bandit, tb.LinGapE(), rounds=999, trials=20, stop=rule)
        >>> run.answer.unique().tolist()
        [0]
    """

    least_squares = True

    def act(self, state: State, context: Context) -> tuple[Tensor, State]:
        arms = require_fixed_arms(context.actions, self)
        stop = context.stop
        if isinstance(stop, EstimateWithin | ProbablyWithin):
            return arms.informative(context.root), state
        return _separating_arm(arms, context, 0.0 if stop is None else stop.epsilon), state


def _separating_arm(arms: Arms, context: Context, epsilon: float) -> Tensor:
    """One Frank–Wolfe step on a soft maximum, over rivals, of variance / gap²."""
    root = matmul(arms.basis.matrix[: arms.basis.rank], context.root)
    covariance = matmul(root, root.mT)
    rewards = arms.rewards(context.estimate)
    top, leader = rewards.max(dim=-1)

    # The certificate's variance for a difference z of two arms is zᵀG⁻¹z + ρ‖G⁻¹z‖².
    rho = context.round.double() / ROUNDS_PER_RHO
    differences = arms.differences(leader)
    solved = matmul(differences, covariance)
    inflated = differences + rho * solved
    variances = dot(solved, inflated).clamp_min(TINY)
    difficulty = variances / (top.unsqueeze(-1) - rewards + epsilon).square().clamp_min(TINY)
    difficulty = difficulty * arms.rivals(leader)
    weights = (
        difficulty / difficulty.amax(-1, keepdim=True).clamp_min(TINY)
    ) ** 2**SQUARINGS / variances

    # A pull of x lowers that variance at the rate (xᵀG⁻¹z)·xᵀG⁻¹(z + 2ρG⁻¹z).
    rates = matmul((solved * weights.unsqueeze(-1)).mT, inflated + rho * solved)
    influence = matmul(arms.features, covariance)
    gains = dot(matmul(arms.features, rates), influence)
    return (gains / (1 + dot(influence, arms.features))).argmax(-1)
