"""What a policy is shown in an experiment."""

import torch
from torch import Tensor

from torchband._actions.protocol import ActionSet
from torchband._estimation.recursive import estimated_noise_std
from torchband._estimation.ridge import regularizer_of, summary_of
from torchband._experiment.log import Log
from torchband._experiment.pending import Pending
from torchband._linalg.triangular import inverse, least_squares, log_det, triangularize
from torchband._policies.protocol import Context, Policy
from torchband._random import seeded_generator
from torchband._stopping.protocol import StopRule


class Contexts:
    """Makes each ask's `Context`, for a batch of one trial."""

    def __init__(self, log: Log, policy: Policy, stop: StopRule | None, seed: int) -> None:
        self._log = log
        self._policy = policy
        self._stop = stop
        self._seed = seed

    def for_ask(self, number: int, actions: ActionSet, pending: Pending) -> Context:
        """Pending actions narrow the covariance as if measured, so that they are not repeated."""
        log = self._log
        summary = summary_of(log.ridge)
        regularizer = regularizer_of(log.ridge)
        prior = regularizer.factor
        augmented = summary.ridge_factor
        if self._policy.least_squares:
            prior = triangularize(actions.frame.flat_prior)
            augmented = triangularize(summary.data_factor, torch.nn.functional.pad(prior, (0, 1)))
        factor = augmented[:-1, :-1]
        if pending.arms:
            factor = triangularize(factor, pending.vectors)
        round = summary.count + len(pending.arms)
        return Context(
            estimate=least_squares(augmented).unsqueeze(0),
            root=inverse(factor).unsqueeze(0),
            log_det=(log_det(factor) - log_det(prior)).clamp_min(0).unsqueeze(0),
            noise_std=self._noise_std(augmented[-1:, -1].square(), summary.count, round),
            normals=self._normals(number, factor),
            round=round,
            actions=actions,
            regularizer_norm=regularizer.largest_eigenvalue,
            stop=self._stop,
            record=log.record(pending) if actions is log.actions else None,
        )

    def _noise_std(self, objective: Tensor, count: Tensor, round: Tensor) -> Tensor:
        log = self._log
        if log.given_noise_std is not None:
            return torch.full_like(objective, log.given_noise_std)
        return log.reward_range.for_policies(estimated_noise_std(objective, count), round)

    def _normals(self, number: int, like: Tensor) -> Tensor:
        # A generator for each ask leaves no random state to save.
        normals = like.new_empty(1, self._policy.draws(len(like)))
        if normals.numel():
            normals.normal_(generator=seeded_generator(self._seed, number, like.device))
        return normals
