"""A checked request to simulate, and what follows from it."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchband._actions.arms import action_set
from torchband._actions.decision_sets import Classes, DecisionSets, RandomSets
from torchband._actions.protocol import ActionSet
from torchband._base import registry
from torchband._estimation.regularizer import Regularizer
from torchband._policies.orthogonal import Orthogonal
from torchband._policies.protocol import Policy, needs_tally
from torchband._policies.reward_seeking import OFUL, LinUCB
from torchband._stopping.protocol import StopRule
from torchband._worlds.classification import ClassificationBandit
from torchband._worlds.linear import RandomContextBandit, is_plainly_linear
from torchband._worlds.protocol import Bandit
from torchband._worlds.truth import TruthMaker

# A rule that reads a tally is asked after every round at first, then after each 1/32 of the run.
_TALLY_CHECK_SHARE = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """Whatever takes O(d²) memory is made on first use, so too large a job is refused first."""

    bandit: Bandit
    dim: int
    arms: Tensor | None
    """(K, d) or (n, K, d), where the world lists its arms."""
    arm_count: int
    """K, and 0 on the unit ball."""
    noise: str | Tensor
    """The name of the bandit's noise, or standardised residuals to resample."""
    policy: Policy
    given_regularizer: Tensor
    stop: StopRule | None
    known_noise: bool
    noise_std: float | None
    """What policies and rules are told: the sub-Gaussian constant, or None."""
    rounds: int
    trials: int
    seed: int
    device: torch.device
    dtype: torch.dtype

    @cached_property
    def actions(self) -> ActionSet:
        if self.arms is not None and self.changing_arms:
            return DecisionSets(self.arms, self.device)
        if self.context_draws:
            return RandomSets(self.dim, self.arm_count, self.device)
        if self.class_rows is not None:
            return Classes(self.arm_count, self.device, self.dtype)
        return action_set(self.dim, self.arms, self.device)

    @cached_property
    def regularizer(self) -> Regularizer:
        return Regularizer.parse(self.given_regularizer, self.dim)

    @cached_property
    def make_truth(self) -> TruthMaker:
        return TruthMaker(self.bandit, self.arms, self.actions)

    @cached_property
    def class_rows(self) -> Tensor | None:
        """(n, d): the rows of a `ClassificationBandit`, and None in any other world."""
        return self.bandit.x if isinstance(self.bandit, ClassificationBandit) else None

    @cached_property
    def estimate_shape(self) -> tuple[int, ...]:
        return (self.dim,) if self.class_rows is None else (self.arm_count, self.dim)

    @cached_property
    def draws(self) -> int:
        """How many normals the policy takes in a round."""
        return self.policy.draws(self.estimate_shape[0])

    @cached_property
    def context_draws(self) -> int:
        """How many normals a round's fresh arms take."""
        return self.arm_count * self.dim if isinstance(self.bandit, RandomContextBandit) else 0

    @cached_property
    def plainly_linear(self) -> bool:
        return is_plainly_linear(self.bandit)

    @cached_property
    def changing_arms(self) -> bool:
        return self.arm_count > 0 and not self.fixed_arms

    @cached_property
    def fixed_arms(self) -> bool:
        return self.arms is not None and self.arms.ndim == 2

    @cached_property
    def keeps_tally(self) -> bool:
        return self.fixed_arms and needs_tally(self.policy, self.stop)

    @cached_property
    def keeps_widths(self) -> bool:
        return self.fixed_arms and type(self.policy) in (OFUL, LinUCB)

    @cached_property
    def builtin_policy(self) -> bool:
        return registry.name_of(self.policy, registry.POLICIES) is not None

    @cached_property
    def optimistic(self) -> bool:
        """Whether the policy plays the highest upper confidence bound."""
        return isinstance(self.policy, OFUL | LinUCB)

    @cached_property
    def watches_rewards(self) -> bool:
        """Whether to track the range of the rewards, to check bounds or to estimate the noise."""
        if self.stop is not None and self.stop.bounds is not None:
            return True
        return not self.known_noise and (self.keeps_tally or not self.plainly_linear)

    @cached_property
    def isotropic(self) -> bool:
        """Whether every action is an eigenvector of W, so that a round costs O(d)."""
        if type(self.policy) is not Orthogonal:
            return False
        if self.given_regularizer.ndim < 2:
            return len(self.given_regularizer.unique()) == 1
        return self.regularizer.is_isotropic

    @cached_property
    def widest_action(self) -> float:
        """The largest √(xᵀW₀⁻¹x) of an arm, or of an axis of the ball."""
        root = self.regularizer.root
        rows = self.arms if self.class_rows is None else self.class_rows
        spread = root if rows is None else rows.double() @ root
        return float(spread.norm(dim=-1).max())

    @cached_property
    def prior_root(self) -> Tensor:
        return self.regularizer.root.to(self.device, self.dtype)

    @cached_property
    def check_rounds(self) -> frozenset[int]:
        """The rounds after which the stop rule is asked.

        They are at most about √t apart, so both their cost and the delay they add fade as t
        grows. For a linear rule they fall on multiples of the rank, where a block has just ended.
        """
        if self.stop is None:
            return frozenset()
        by_arm = self.keeps_tally and self.stop.reads_tally
        block = 1 if by_arm else self.actions.basis.rank
        last = self.rounds // block * block
        rounds = [0]
        while rounds[-1] < last:
            wait = math.isqrt(rounds[-1])
            if by_arm:
                wait = min(wait, rounds[-1] // _TALLY_CHECK_SHARE)
            rounds.append(min(rounds[-1] + block * max(1, wait // block), last))
        return frozenset(rounds[1:])
