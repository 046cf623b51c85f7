"""Applies a stop rule to a tile of the torch engine, and remembers who stopped."""

import torch
from torch import Tensor

from torchband._simulation.job import Job
from torchband._simulation.torch_round import Carry
from torchband._stopping.evidence import Moments, pivot_rounding
from torchband._stopping.rules import StopRule, pivots


class Referee:
    """A trial that has stopped keeps playing, unseen, so that no shape ever changes."""

    def __init__(self, job: Job, rule: StopRule, theta: Tensor, live: Tensor) -> None:
        self._job, self._rule, frame = job, rule, job.actions.frame
        self._truth = (frame.matrix[: frame.rank] @ theta.double().T).T
        self._totals = Moments.zeros(self._truth, frame.rank, job.isotropic)
        self.live, self.remaining = live.clone(), int(live.sum())
        self.stop_time = torch.zeros_like(live, dtype=torch.int64)
        self.error = torch.zeros_like(theta)
        self.answer = torch.zeros_like(rule._guess(theta, job.actions))

    def check(self, carry: Carry) -> Carry:
        """Stop the trials that the rule certifies. Returns the carry with its sums emptied."""
        job, rule, recent = self._job, self._rule, carry.moments
        assert recent is not None
        # Only a short stretch is ever summed in the job's own precision.
        for total, part in zip(self._totals, recent, strict=True):
            total += part
        rounding = pivot_rounding(job.dtype, job.actions.frame.rank)
        data = self._totals.evidence(self._truth, carry.round, rounding)
        # Pivots rule out most trials at a fraction of the cost of eigenvalues.
        answer, accuracy = rule._certify(data, job.actions, job.noise_std, pivots)
        trials = (self.live & (accuracy <= rule.epsilon)).nonzero().squeeze(-1)
        if len(trials) and not job.isotropic:  # where G is diagonal, pivots are eigenvalues
            accuracy = rule._certify(data.select(trials), job.actions, job.noise_std).accuracy
            trials = trials[accuracy <= rule.epsilon]
        if len(trials):
            self.live[trials] = False
            self.stop_time[trials] = carry.round
            self.error[trials] = carry.fit.error[trials]
            self.answer[trials] = answer[trials].to(self.answer.dtype)
            self.remaining -= len(trials)
        emptied = Moments(*map(torch.zeros_like, recent))
        return carry._replace(moments=emptied, live=self.live.to(job.dtype))
