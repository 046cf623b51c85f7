"""All that an experiment has been told, as its rule and its policy see it."""

from typing import Any

import torch
from torch import Tensor

from torchband import _checks
from torchband._actions.protocol import ActionSet
from torchband._estimation.reward_range import BINARY_NOISE_STD, RewardRange
from torchband._estimation.ridge import Ridge, regularizer_of, summary_of
from torchband._experiment.ledger import Ledger
from torchband._experiment.pending import Pending
from torchband._stopping.evidence import ArmRecord, Evidence
from torchband._stopping.least_squares import LeastSquares


class Log:
    """`keeps_record` says whether the rule or the policy reads the arms' tally."""

    def __init__(
        self, actions: ActionSet, ridge: Ridge, noise_std: float | None, keeps_record: bool
    ) -> None:
        regularizer_of(ridge).require_definite("in an experiment, whose first ask needs W⁻¹")
        self.actions = actions
        self.ridge = ridge
        self.given_noise_std = noise_std
        self.keeps_record = keeps_record
        nothing = actions.frame.matrix[:0]
        self.pending = Pending(nothing.clone(), ())
        self.reward_range = RewardRange.empty(nothing.new_zeros(1))
        arms = actions.fixed_arms
        self.ledger = None if arms is None else Ledger(arms, keeps_others=keeps_record)

    def add(self, x: Tensor, y: Tensor, arm: _checks.ArrayLike | None) -> None:
        """Record the rows, or raise and change nothing."""
        named = None
        if arm is not None:
            named = self.required_ledger().checked_indices(arm)
            if x.shape[-1:] == (self.actions.dim,):  # or else the estimator refuses it
                self.required_ledger().require_features(x.reshape(-1, self.actions.dim), named)
        self.ridge.update(x, y)
        rows = x.reshape(-1, self.actions.dim)
        rewards = y.reshape(-1)
        if not len(rows):
            return
        if self.given_noise_std is None:
            self.reward_range = self.reward_range.with_rewards(rewards.unsqueeze(0))
        if self.ledger is not None:
            arms = self.ledger.identify(rows, self.pending) if named is None else named.tolist()
            self.ledger.add(rows, rewards, arms)
        if named is None:
            self.pending = self.pending.without_nearest(rows)
        else:
            self.pending = self.pending.without_arms(named.tolist())

    def required_ledger(self) -> Ledger:
        if self.ledger is None:
            raise ValueError("arm needs an experiment with arms, got one on the unit ball")
        return self.ledger

    @property
    def is_binary(self) -> bool:
        """Whether the noise's size comes from the rewards having been 0 or 1."""
        return self.given_noise_std is None and bool(self.reward_range.binary)

    @property
    def noise_std(self) -> float | None:
        """What rules are told."""
        return BINARY_NOISE_STD if self.is_binary else self.given_noise_std

    def evidence(self) -> Evidence:
        summary = summary_of(self.ridge)
        noise_std = self.noise_std
        return Evidence(
            actions=self.actions,
            rows=summary.count,
            noise_std=None if noise_std is None else noise_std + float(summary.rounding),
            scattered=self._scattered,
            ridge_estimate=self.ridge.estimate.unsqueeze(0),
            fit=LeastSquares.from_summary(summary, self.actions.frame),
            record=self.record(),
        )

    def record(self, pending: Pending | None = None) -> ArmRecord | None:
        arms = self.actions.fixed_arms
        if arms is None or self.ledger is None or not self.keeps_record:
            return None
        return ArmRecord(
            arms=arms,
            tally=self.ledger.tally,
            noise_std=self.noise_std,
            scattered=self._scattered,
            others=self.ledger.others,
            pending=pending.counts(len(arms)) if pending and pending.arms else None,
        )

    def state(self) -> dict[str, Any]:
        return {
            "ridge": dict(self.ridge.state_dict()),
            "pending": self.pending.vectors,
            "pending_arms": list(self.pending.arms),
            "reward_range": self.reward_range._asdict(),
            "ledger": None if self.ledger is None else self.ledger.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.ridge.load_state_dict(state["ridge"])
        self.pending = Pending(state["pending"], tuple(state["pending_arms"]))
        self.reward_range = RewardRange(**state["reward_range"])
        if self.ledger is not None and state["ledger"] is not None:
            self.ledger.restore(state["ledger"])

    @property
    def _scattered(self) -> Tensor:
        if self.given_noise_std is None:
            return self.reward_range.scattered
        return torch.ones_like(self.reward_range.unit)
