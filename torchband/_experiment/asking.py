"""Runs an experiment's policy, on a batch of one trial."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchband._actions.basis import Basis
from torchband._actions.protocol import ActionSet
from torchband._base.random import seeded_generator
from torchband._estimation.recursive import estimated_noise_std
from torchband._experiment.history import History
from torchband._experiment.pending import NO_ARM
from torchband._experiment.state import ExperimentState, gradless_mode
from torchband._linalg import host
from torchband._linalg.triangular import inverse, least_squares
from torchband._policies.protocol import (
    Context,
    Policy,
    checked_act,
    checked_observe,
    observes,
    require_inside_ball,
)
from torchband._stopping.protocol import StopRule


class Asker(NamedTuple):
    policy: Policy
    stop: StopRule | None
    seed: int

    def started(self, state: ExperimentState, actions: ActionSet) -> ExperimentState:
        """With the policy's first state, unless it has a state already."""
        if state.policy_state is not None:
            return state
        return state._replace(policy_state=self.policy.init(self._context(state, actions)))

    def ask(
        self, state: ExperimentState, actions: ActionSet, count: int
    ) -> tuple[Tensor, ExperimentState]:
        """So many choices among `actions`, and the state with them pending."""
        is_own = actions is state.history.actions
        choices = []
        with gradless_mode(self.policy):
            state = self.started(state, actions)
            for _ in range(count):
                context = self._context(state, actions)
                choice, policy_state = checked_act(self.policy, state.policy_state or {}, context)
                if not actions.arm_count:
                    require_inside_ball(self.policy, choice.square().sum(-1))
                index = int(choice) if actions.arm_count else NO_ARM
                pending = state.pending.with_ask(
                    actions.vector(choice).numpy(force=True),
                    arm=index if is_own else NO_ARM,
                    offered=NO_ARM if is_own else index,
                )
                state = state._replace(
                    pending=pending, policy_state=policy_state, asks=state.asks + 1
                )
                choices.append(choice)
            return torch.cat(choices), state

    @torch.no_grad()
    def observed(
        self, state: ExperimentState, rows: np.ndarray, rewards: np.ndarray, arms: list[int]
    ) -> ExperimentState:
        """After a policy that observes has seen each row, in the form of one of its choices."""
        if not observes(self.policy) or not len(rows):
            return state
        actions = state.history.actions
        policy_state = self.started(state, actions).policy_state or {}
        offered_arms = state.pending.offered_arms_of(rows)
        for row, reward, arm, offered in zip(rows, rewards, arms, offered_arms, strict=True):
            index = arm if offered == NO_ARM else offered
            if index == NO_ARM and actions.arm_count:
                continue  # among arms a choice is an index, and this row has none
            choice = _one_trial(row if index == NO_ARM else np.int64(index))
            policy_state = checked_observe(self.policy, policy_state, choice, _one_trial(reward))
        return state._replace(policy_state=policy_state)

    def _context(self, state: ExperimentState, actions: ActionSet) -> Context:
        """Pending actions narrow the covariance as if measured, so that they are not repeated."""
        history, pending = state.history, state.pending
        regularizer = history.settings.regularizer
        prior = regularizer.factor.numpy()
        augmented = history.statistics.ridge_factor.numpy()
        if self.policy.least_squares:
            prior_rows = _flat_prior_rows(actions.basis)
            prior = prior_rows[:, :-1]
            data = history.statistics.data_factor.numpy()
            augmented = host.triangularize(np.concatenate([data, prior_rows]))
        factor = augmented[:-1, :-1]
        if pending.arms:
            factor = host.triangularize(np.concatenate([factor, pending.vectors]))
        round = torch.from_numpy(np.array(history.count + len(pending.arms)))
        # The solves are torch's, since their last bits break ties between arms in seeded runs.
        return Context(
            estimate=least_squares(torch.from_numpy(augmented)).unsqueeze(0),
            root=inverse(torch.from_numpy(factor)).unsqueeze(0),
            log_det=_one_trial(max(host.log_det(factor) - host.log_det(prior), 0.0)),
            noise_std=_noise_std(history, augmented[-1, -1], round),
            normals=self._normals(state.asks, actions.dim),
            round=round,
            actions=actions,
            regularizer_norm=regularizer.largest_eigenvalue,
            stop=self.stop,
            record=history.record(pending) if actions is history.actions else None,
        )

    def _normals(self, number: int, dim: int) -> Tensor:
        # Each ask has a generator of its own, so that there is no random state to save.
        normals = _one_trial(np.empty(self.policy.draws(dim)))
        if normals.numel():
            normals.normal_(generator=seeded_generator(self.seed, number, normals.device))
        return normals


@lru_cache(maxsize=1)
def _flat_prior_rows(basis: Basis) -> np.ndarray:
    """(d, d + 1): the factor of the vanishing regularizer, with targets of zero."""
    return np.pad(host.triangularize(basis.flat_prior.numpy()), ((0, 0), (0, 1)))


def _noise_std(history: History, residual_norm: float, round: Tensor) -> Tensor:
    if history.given_noise_std is not None:
        return _one_trial(history.given_noise_std)
    estimate = estimated_noise_std(_one_trial(residual_norm).square(), history.statistics.count)
    if history.shows_noise and not history.is_binary:
        return estimate
    return history.reward_range.for_policies(estimate, round)


def _one_trial(value: np.ndarray | np.number | float) -> Tensor:
    return torch.from_numpy(np.array([value]))
