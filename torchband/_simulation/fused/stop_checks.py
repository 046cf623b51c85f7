"""Hands the trials that the kernel's screen has marked to the referee."""

import numpy as np
import torch
from torch import Tensor

from torchband._simulation.fused.lanes import WIDTH
from torchband._simulation.fused.state import ENERGY, GRAM, LIVE, SCORE, Records, Trials
from torchband._simulation.job import Job, Outcome
from torchband._simulation.referee import Referee
from torchband._stopping.evidence import Evidence
from torchband._stopping.least_squares import Moments, pivot_rounding
from torchband._stopping.protocol import StopRule


class StopChecks:
    def __init__(
        self, job: Job, rule: StopRule, theta: Tensor, trials: Trials, records: Records
    ) -> None:
        self._job = job
        self._trials = trials
        self._records = records
        self._referee = Referee(job, rule, theta)

    def check(self, rounds: int) -> None:
        places = np.flatnonzero(self._records.hopeful)
        error = _rows(self._trials.error, places)
        evidence = self._evidence(places, error, rounds)
        certified = self._referee.judge(evidence, torch.from_numpy(places), error)
        group, lane = np.divmod(places[certified.numpy()], WIDTH)
        self._trials.scalars[group, LIVE, lane] = 0

    def outcome(self) -> Outcome:
        places = np.flatnonzero(self._trials.scalars[:, LIVE])
        if len(places):
            error = _rows(self._trials.error, places)
            evidence = self._evidence(places, error, max(self._job.checks, default=0))
            self._referee.give_up(evidence, torch.from_numpy(places), error)
        return self._referee.outcome()

    def _evidence(self, places: np.ndarray, error: Tensor, rounds: int) -> Evidence:
        job = self._job
        theta = _rows(self._trials.theta, places)
        totals = _rows(self._records.totals, places)
        moments = Moments(totals[:, GRAM:], totals[:, SCORE], totals[:, ENERGY, 0])
        rows = torch.tensor(rounds, device="cpu")
        rounding = pivot_rounding(job.dtype, job.actions.dim)
        return Evidence(
            actions=job.actions,
            rows=rows,
            noise_std=job.noise_std,
            scattered=theta.new_ones(len(theta), dtype=torch.bool),
            ridge_estimate=(theta + error).double(),
            fit=moments.least_squares(theta.double(), rows, rounding),
        )


def _rows(grouped: np.ndarray, places: np.ndarray) -> Tensor:
    """(trials, ...), from an array (groups, ..., WIDTH)."""
    group, lane = np.divmod(places, WIDTH)
    return torch.from_numpy(grouped[group, ..., lane])
