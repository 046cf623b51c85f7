"""Runs an experiment's policy, on a batch of one trial."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchband._actions.protocol import ActionSet
from torchband._base.random import seeded_generator
from torchband._estimation.recursive import estimated_noise_std
from torchband._experiment.history import History
from torchband._experiment.pending import NO_ARM
from torchband._experiment.progress import Progress, gradless_mode
from torchband._linalg import host
from torchband._linalg.triangular import inverse, least_squares
from torchband._policies.protocol import Context, Policy, checked_act, require_inside_ball
from torchband._stopping.protocol import StopRule


class Asker(NamedTuple):
    policy: Policy
    stop: StopRule | None
    seed: int

    def started(self, progress: Progress, actions: ActionSet) -> Progress:
        """With the policy's first state, unless it has a state already."""
        if progress.policy_state is not None:
            return progress
        return progress._replace(policy_state=self.policy.init(self._context(progress, actions)))

    def ask(self, progress: Progress, actions: ActionSet, count: int) -> tuple[Tensor, Progress]:
        """So many choices among `actions`, and the progress with them pending."""
        is_own_arm = actions.arm_count and actions is progress.history.actions
        choices = []
        with gradless_mode(self.policy):
            progress = self.started(progress, actions)
            for _ in range(count):
                context = self._context(progress, actions)
                choice, state = checked_act(self.policy, progress.policy_state or {}, context)
                if not actions.arm_count:
                    require_inside_ball(self.policy, choice.square().sum(-1))
                vector = actions.vector(choice).numpy(force=True)
                pending = progress.pending.with_ask(vector, int(choice) if is_own_arm else NO_ARM)
                progress = progress._replace(
                    pending=pending, policy_state=state, asks=progress.asks + 1
                )
                choices.append(choice)
            return torch.cat(choices), progress

    def _context(self, progress: Progress, actions: ActionSet) -> Context:
        """Pending actions narrow the covariance as if measured, so that they are not repeated."""
        history, pending = progress.history, progress.pending
        regularizer = history.settings.regularizer
        prior = regularizer.factor.numpy()
        augmented = history.statistics.ridge_factor.numpy()
        if self.policy.least_squares:
            prior = host.triangularize(actions.basis.flat_prior.numpy())
            prior_rows = np.column_stack([prior, np.zeros(len(prior))])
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
            normals=self._normals(progress.asks, actions.dim),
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


def _noise_std(history: History, residual_norm: float, round: Tensor) -> Tensor:
    if history.given_noise_std is not None:
        return _one_trial(history.given_noise_std)
    estimate = estimated_noise_std(_one_trial(residual_norm).square(), history.statistics.count)
    if history.shows_noise and not history.is_binary:
        return estimate
    return history.reward_range.for_policies(estimate, round)


def _one_trial(value: np.ndarray | float) -> Tensor:
    return torch.from_numpy(np.array([value]))
