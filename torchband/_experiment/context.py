"""What a policy is shown in an experiment."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchband._actions.basis import Basis
from torchband._actions.protocol import ActionSet
from torchband._base.random import seeded_generator
from torchband._estimation.recursive import estimated_noise_std
from torchband._estimation.regularizer import Regularizer
from torchband._estimation.ridge import regularizer_of
from torchband._experiment.log import Log
from torchband._experiment.pending import Pending
from torchband._linalg import host
from torchband._linalg.triangular import inverse, least_squares
from torchband._policies.protocol import Context, Policy
from torchband._stopping.protocol import StopRule


class _Prior(NamedTuple):
    """The W₀ that a policy's fit is made under."""

    source: Regularizer | Basis
    rows: np.ndarray
    """(d, d + 1): its factor, with targets of zero."""
    log_det: float


class Contexts:
    """Makes each ask's `Context`, for a batch of one trial."""

    def __init__(self, log: Log, policy: Policy, stop: StopRule | None, seed: int) -> None:
        self._log = log
        self._policy = policy
        self._stop = stop
        self._seed = seed
        self._prior: _Prior | None = None

    def for_ask(self, number: int, actions: ActionSet, pending: Pending) -> Context:
        """Pending actions narrow the covariance as if measured, so that they are not repeated."""
        log = self._log
        prior = self._prior_for(actions)
        augmented = log.summary.ridge_factor.numpy()
        if self._policy.least_squares:
            rows = np.concatenate([log.summary.data_factor.numpy(), prior.rows])
            augmented = host.triangularize(rows)
        factor = augmented[:-1, :-1]
        if pending.arms:
            factor = host.triangularize(np.concatenate([factor, pending.vectors]))
        round = torch.from_numpy(np.array(log.count + len(pending.arms)))
        # The solves are torch's: their last bits break ties between arms in seeded runs.
        return Context(
            estimate=least_squares(torch.from_numpy(augmented)).unsqueeze(0),
            root=inverse(torch.from_numpy(factor)).unsqueeze(0),
            log_det=_one_trial(max(host.log_det(factor) - prior.log_det, 0.0)),
            noise_std=self._noise_std(augmented[-1, -1], round),
            normals=self._normals(number),
            round=round,
            actions=actions,
            regularizer_norm=regularizer_of(log.ridge).largest_eigenvalue,
            stop=self._stop,
            record=log.record(pending) if actions is log.actions else None,
        )

    def _prior_for(self, actions: ActionSet) -> _Prior:
        """Kept from one ask to the next, unless other arms or a loaded W₀ outdate it."""
        source = actions.basis if self._policy.least_squares else regularizer_of(self._log.ridge)
        if self._prior is None or self._prior.source is not source:
            factor = _prior_factor(source)
            self._prior = _Prior(source, np.pad(factor, ((0, 0), (0, 1))), host.log_det(factor))
        return self._prior

    def _noise_std(self, residual_norm: float, round: Tensor) -> Tensor:
        log = self._log
        if log.given_noise_std is not None:
            return _one_trial(log.given_noise_std)
        estimate = estimated_noise_std(_one_trial(residual_norm).square(), log.summary.count)
        if log.scattered and not log.is_binary:
            return estimate
        return log.reward_range.for_policies(estimate, round)

    def _normals(self, number: int) -> Tensor:
        # A generator for each ask leaves no random state to save.
        normals = _one_trial(np.empty(self._policy.draws(self._log.actions.dim)))
        if normals.numel():
            normals.normal_(generator=seeded_generator(self._seed, number, normals.device))
        return normals


def _prior_factor(source: Regularizer | Basis) -> np.ndarray:
    if isinstance(source, Basis):
        return host.triangularize(source.flat_prior.numpy())
    return source.factor.numpy()


def _one_trial(value: np.ndarray | float) -> Tensor:
    return torch.from_numpy(np.array([value]))
