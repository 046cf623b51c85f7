"""Applies a stop rule to a tile of the torch engine, and remembers who stopped."""

import torch
from torch import Tensor

from torchband._linalg.batched import take
from torchband._simulation.job import Job, Outcome
from torchband._simulation.torch_round import Carry
from torchband._stopping.evidence import Moments, pivot_rounding
from torchband._stopping.rules import StopRule, pivots


class Referee:
    """A trial that has stopped keeps playing, unseen, until it is dropped.

    Attributes:
        playing: the places in the tile of the trials that are still played.
        live: which of those have not stopped.
    """

    def __init__(self, job: Job, rule: StopRule, theta: Tensor, live: Tensor) -> None:
        self._job, self._rule, frame = job, rule, job.actions.frame
        self._truth = (frame.matrix[: frame.rank] @ theta.double().T).T
        self._totals = Moments.zeros(self._truth, frame.rank, job.isotropic)
        self.live, self.remaining = live.clone(), int(live.sum())
        self.playing = torch.arange(len(live), device=live.device)
        self._stop_time = torch.zeros_like(live, dtype=torch.int64)
        self._error = torch.zeros_like(theta)
        self._answer = torch.zeros_like(rule._guess(theta, job.actions))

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
            self.live[trials], places = False, self.playing[trials]
            self._stop_time[places] = carry.round
            self._error[places] = carry.fit.error[trials]
            self._answer[places] = answer[trials].to(self._answer.dtype)
            self.remaining -= len(trials)
        emptied = Moments(*map(torch.zeros_like, recent))
        return carry._replace(moments=emptied, live=self.live.to(job.dtype))

    def drop_stopped(self) -> Tensor:
        """Returns the indices, among those playing until now, of the trials that remain."""
        kept = self.live.nonzero().squeeze(-1)
        self.playing, self.live = self.playing[kept], self.live[kept]
        self._truth = take(self._truth, kept)
        self._totals = Moments._make(take(total, kept) for total in self._totals)
        return kept

    def outcome(self, carry: Carry) -> Outcome:
        self._error[self.playing[self.live]] = carry.fit.error[self.live]
        return Outcome(self._error, self._stop_time, self._answer, carry.pulls)
