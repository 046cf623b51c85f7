"""Gathers a tile's evidence at each check, screens it, and hands the rest to the certifier."""

import torch
from torch import Tensor

from torchband._linalg.batched import take
from torchband._simulation.certifier import Certifier
from torchband._simulation.job import Job
from torchband._simulation.protocol import Outcome
from torchband._simulation.torch_engine.carry import Carry, World
from torchband._simulation.torch_engine.round import Round
from torchband._stopping.evidence import Evidence
from torchband._stopping.least_squares import Moments, pivot_rounding
from torchband._stopping.protocol import StopRule, require_within_bounds


class TorchStopChecks:
    """A trial that has stopped keeps playing, unseen, until it is dropped.

    Attributes:
        playing: the places in the tile of the trials that are still played.
        remaining: how many of those have not stopped.
    """

    def __init__(self, job: Job, rule: StopRule, round: Round, theta: Tensor, live: Tensor) -> None:
        self._job = job
        self._rule = rule
        self._round = round
        self._certifier = Certifier(job, rule, theta)
        self._truth = job.actions.basis.coordinates(theta)
        self._totals = Moments.zeros(self._truth, job.actions.basis.rank, job.isotropic)
        self._rows_in_totals = theta.new_zeros((), dtype=torch.int64)
        self._live = live.clone()
        self.playing = torch.arange(len(live), device=live.device)
        self.remaining = int(live.sum())

    def check(self, world: World, carry: Carry) -> Carry:
        """Stop the trials that the rule certifies. Returns the carry with its sums emptied."""
        recent = carry.moments
        assert recent is not None
        # Only a short stretch is ever summed in the job's own precision.
        for total, part in zip(self._totals, recent, strict=True):
            total += part
        self._rows_in_totals = carry.round
        if carry.reward_range is not None:
            for extreme in (carry.reward_range.low, carry.reward_range.high):
                require_within_bounds(self._rule, "the bandit's rewards", extreme[self._live])
        evidence = self._evidence(world, carry)
        passing = (self._live & self._rule.screen(evidence)).nonzero().squeeze(-1)
        if len(passing):
            certified = self._certifier.certify(
                evidence.select(passing),
                self.playing[passing],
                carry.fit.error[passing],
                carry.regret[passing],
            )
            self._live[passing[certified]] = False
            self.remaining -= int(certified.sum())
        emptied = Moments(*map(torch.zeros_like, recent))
        live = self._live.to(self._job.dtype)
        return carry._replace(moments=emptied, live=live, regret=carry.regret * live)

    def drop_stopped(self) -> Tensor:
        """Returns the indices, among those playing until now, of the trials that remain."""
        kept = self._live.nonzero().squeeze(-1)
        self.playing = self.playing[kept]
        self._live = self._live[kept]
        self._truth = take(self._truth, kept)
        self._totals = Moments(*(take(total, kept) for total in self._totals))
        return kept

    def outcome(self, world: World, carry: Carry) -> Outcome:
        if self.remaining:
            unstopped = self._live.nonzero().squeeze(-1)
            evidence = self._evidence(world, carry).select(unstopped)
            self._certifier.give_up(
                evidence,
                self.playing[unstopped],
                carry.fit.error[unstopped],
                carry.regret[unstopped],
            )
        return self._certifier.outcome(carry.pulls)

    def _evidence(self, world: World, carry: Carry) -> Evidence:
        job = self._job
        rounding = pivot_rounding(job.dtype, job.actions.basis.rank)
        return Evidence(
            actions=job.actions,
            rows=self._rows_in_totals,
            noise_std=job.noise_std,
            scattered=self._round.scattered(carry),
            ridge_estimate=(world.theta + carry.fit.error).double(),
            fit=self._totals.least_squares(self._truth, self._rows_in_totals, rounding),
            record=self._round.record(carry),
        )
