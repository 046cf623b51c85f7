"""The results of all tiles, added up."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchband._simulation.certifier import blank_answers
from torchband._simulation.job import Job
from torchband._simulation.protocol import SUM_COUNT, Outcome
from torchband._worlds.truth import Truth

_FOR_EACH_TRIAL = ("theta", "error", "regret", "simple_regret", "stop_time", "answer", "loss")


class Totals(NamedTuple):
    """Results over all trials. Trials of other ranks are zero, so that ranks can be summed."""

    sums: Tensor
    """(rounds, 4), as from `Tile.advance`."""
    theta: Tensor
    error: Tensor
    regret: Tensor
    simple_regret: Tensor | None
    pulls: Tensor | None
    stop_time: Tensor | None = None
    answer: Tensor | None = None
    loss: Tensor | None = None

    @classmethod
    def zeros(cls, job: Job) -> "Totals":
        theta = torch.zeros(job.trials, *job.estimate_shape, dtype=job.dtype, device=job.device)
        sums = theta.new_zeros(job.rounds, SUM_COUNT, dtype=torch.float64)
        pulls = sums.new_zeros(job.actions.arm_count) if job.actions.arm_count else None
        regret = sums.new_zeros(job.trials)
        simple_regret = None if job.changing_arms else sums.new_zeros(job.trials)
        totals = cls(sums, theta, torch.zeros_like(theta), regret, simple_regret, pulls)
        if job.stop is None:
            return totals
        return totals._replace(
            stop_time=theta.new_zeros(job.trials, dtype=torch.int64),
            answer=blank_answers(job, job.stop, job.trials),
            loss=sums.new_zeros(job.trials),
        )

    @classmethod
    def of_tile(cls, job: Job, sums: Tensor, truth: Truth, outcome: Outcome) -> "Totals":
        """One tile's totals. Its answers are judged here, while its truth is still in memory."""
        simple_regret = None
        if not job.changing_arms:
            estimate = truth.theta.double() + outcome.error
            simple_regret = truth.regret(job.actions.best(estimate))
        totals = cls(sums, truth.theta, outcome.error, outcome.regret, simple_regret, outcome.pulls)
        answer = outcome.answer
        if job.stop is None or answer is None:
            return totals
        loss = job.stop.loss(answer.double() if answer.is_floating_point() else answer, truth)
        if loss.shape != (len(answer),):
            raise ValueError(
                f"{type(job.stop).__name__}.loss must have shape ({len(answer)},), one for each "
                f"trial, got {tuple(loss.shape)}"
            )
        return totals._replace(stop_time=outcome.stop_time, answer=answer, loss=loss)

    def add(self, span: range, tile: "Totals") -> None:
        self.sums[: len(tile.sums)] += tile.sums
        if self.pulls is not None and tile.pulls is not None:
            self.pulls.add_(tile.pulls)
        for name in _FOR_EACH_TRIAL:
            if getattr(self, name) is not None:
                rows = getattr(self, name)[span.start : span.stop]
                rows.copy_(getattr(tile, name)[: len(rows)])
