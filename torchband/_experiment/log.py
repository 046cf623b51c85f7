"""All that an experiment has been told, as its rule and its policy see it.

Rows come as arrays. They are mostly single, and NumPy's calls cost less than torch's.
"""

import math
from typing import Any

import numpy as np
import torch

from torchband._actions.arms import as_fixed_arms
from torchband._actions.protocol import ActionSet
from torchband._base import checks
from torchband._estimation.reward_range import BINARY_NOISE_STD, RewardRange
from torchband._estimation.ridge import Ridge, regularizer_of, statistics_of
from torchband._estimation.statistics import rounding_allowance
from torchband._experiment.ledger import Ledger
from torchband._experiment.pending import Pending
from torchband._linalg import host
from torchband._models.record import ArmRecord
from torchband._stopping.evidence import Evidence
from torchband._stopping.least_squares import LeastSquares

# Fewer rewards than this can all be 0 or 1 on any scale of whole numbers.
_BINARY_ROWS = 10


class Log:
    """`keeps_record` says whether the rule or the policy reads the arms' tally."""

    def __init__(
        self,
        actions: ActionSet,
        ridge: Ridge,
        noise_std: float | None,
        *,
        keeps_record: bool,
        are_arms_single: bool,
    ) -> None:
        regularizer_of(ridge).require_definite("in an experiment, whose first ask needs W⁻¹")
        self.actions = actions
        self.ridge = ridge
        self.given_noise_std = noise_std
        self.keeps_record = keeps_record
        self.pending = Pending(np.empty((0, actions.dim)), ())
        arms = as_fixed_arms(actions)
        self.ledger = None if arms is None else Ledger(arms, keeps_record, are_arms_single)
        self._note_summary()
        self._note_range(RewardRange.empty(actions.basis.matrix.new_zeros(1)))

    def add(self, x: np.ndarray, y: np.ndarray, arm: checks.ArrayLike | None) -> None:
        """Record the rows, or raise and change nothing. x is in the precision it was given in."""
        is_single = x.dtype == np.float32
        x = x.astype(np.float64, copy=False)
        named = None
        if arm is not None:
            named = self.required_ledger().checked_indices(arm)
            if x.shape[-1:] == (self.actions.dim,):  # or else the estimator refuses it
                self.required_ledger().require_features(x.reshape(-1, self.actions.dim), named)
        self.ridge.update(x, y)
        self._note_summary()
        rows = x.reshape(-1, self.actions.dim)
        rewards = y.reshape(-1)
        if not len(rows):
            return
        if self.given_noise_std is None:
            self._widen_range(rewards)
        if self.ledger is not None:
            arms = self.ledger.identify(rows, self.pending, is_single) if named is None else named
            self.ledger.add(rows, rewards, arms)
        if named is None:
            self.pending = self.pending.without_nearest(rows)
        else:
            self.pending = self.pending.without_arms(named)

    def required_ledger(self) -> Ledger:
        if self.ledger is None:
            raise ValueError("arm needs an experiment with arms, got one on the unit ball")
        return self.ledger

    @property
    def noise_std(self) -> float | None:
        """What rules are told."""
        return BINARY_NOISE_STD if self.is_binary else self.given_noise_std

    @property
    def residual_rounding(self) -> float:
        """How far rounding may have moved the norm of the residuals."""
        return self._rounding * math.sqrt(self.count)

    def fit(self) -> LeastSquares:
        return LeastSquares.from_summary(self.summary, self.actions.basis, self.residual_rounding)

    def evidence(self, fit: LeastSquares) -> Evidence:
        summary = self.summary
        noise_std = self.noise_std
        ridge_estimate = host.least_squares(summary.ridge_factor.numpy())
        return Evidence(
            actions=self.actions,
            rows=summary.count,
            noise_std=None if noise_std is None else noise_std + self._rounding,
            scattered=self.scattered,
            ridge_estimate=torch.from_numpy(ridge_estimate[None]),
            fit=fit,
            record=self.record(),
        )

    def record(self, pending: Pending | None = None) -> ArmRecord | None:
        arms = as_fixed_arms(self.actions)
        if arms is None or self.ledger is None or not self.keeps_record:
            return None
        return ArmRecord(
            arms=arms,
            tally=self.ledger.tally,
            noise_std=self.noise_std,
            scattered=self.scattered,
            others=self.ledger.others,
            pending=pending.counts(len(arms)) if pending and pending.arms else None,
        )

    def state(self) -> dict[str, Any]:
        return {
            "ridge": dict(self.ridge.state_dict()),
            "pending": torch.from_numpy(self.pending.vectors),
            "pending_arms": list(self.pending.arms),
            "reward_range": self.reward_range._asdict(),
            "ledger": None if self.ledger is None else self.ledger.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.ridge.load_state_dict(state["ridge"])
        self._note_summary()
        self._note_range(RewardRange(**state["reward_range"]))
        self.pending = Pending(state["pending"].numpy(), tuple(state["pending_arms"]))
        if self.ledger is not None and state["ledger"] is not None:
            self.ledger.restore(state["ledger"])

    def _note_summary(self) -> None:
        """Work out once what the rule, the policy and the watch all read of the estimator."""
        self.summary = statistics_of(self.ridge)
        self.count = int(self.summary.count)
        targets = self.summary.data_factor.numpy()[:, -1].tolist()
        self._rounding = rounding_allowance(
            math.hypot(*targets), self.count, len(targets), torch.float64
        )

    def _widen_range(self, rewards: np.ndarray) -> None:
        if len(rewards) > 1 or not self.reward_range.is_unmoved_by(rewards.item()):
            self._note_range(self.reward_range.with_rewards(torch.from_numpy(rewards[None])))

    def _note_range(self, seen: RewardRange) -> None:
        """The values of the rewards count only where the noise's size is not given."""
        is_given = self.given_noise_std is not None
        self.reward_range = seen
        self.is_binary = not is_given and bool(seen.binary)
        self.is_long_binary = self.is_binary and self.count >= _BINARY_ROWS
        has_scale = self.is_long_binary or not self.is_binary
        self.scattered = (seen.scattered & has_scale) | is_given
