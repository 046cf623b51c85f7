"""The result of a simulation, and the sums over tiles that it is made from."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchband._base import checks
from torchband._simulation.certifier import blank_answers
from torchband._simulation.job import Job
from torchband._simulation.protocol import Outcome
from torchband._worlds.protocol import Bandit
from torchband._worlds.truth import Truth


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run:
    """What `simulate` returns.

    Curves are float64 means over all trials, and entry i is after round i + 1. A trial that
    has stopped keeps its last error and adds no more regret.

    Attributes:
        mse: (rounds,), the ridge estimate's squared error.
        mse_stderr: (rounds,), the standard error of `mse`. Infinite for a single trial.
        regret: (rounds,), cumulative, in the true means.
        theta: (trials, d), the true parameters; where the means are not linear, their
            least-squares fit over the arms.
        estimate: (trials, d), the ridge estimate when each trial ended.
        engine: "torch" or "fused".
        bandit: as given.
        regularizer: (d, d), W₀.
        stopped: (trials,), whether the rule fired within the budget. This and the next three
            are None without a stop rule.
        stop_time: (trials,), the rounds played: the budget for a trial that did not stop.
        answer: (trials, d), or (trials,) arm indices. Certified only where `stopped`.
        wrong: (trials,), whether the trial stopped on an answer that is off by more than ε.
        pulls: (K,), the mean number of pulls of each arm; None on the unit ball.
    """

    mse: Tensor
    mse_stderr: Tensor
    regret: Tensor
    theta: Tensor
    estimate: Tensor
    engine: str
    bandit: Bandit
    regularizer: Tensor
    stopped: Tensor | None = None
    stop_time: Tensor | None = None
    answer: Tensor | None = None
    wrong: Tensor | None = None
    pulls: Tensor | None = None

    def __repr__(self) -> str:
        return (
            f"Run({len(self.theta)} trials, {len(self.mse)} rounds, engine={self.engine!r}, "
            f"final mse={self.mse[-1].item():.4g})"
        )


class Totals(NamedTuple):
    """Results over all trials. Trials of other ranks are zero, so that ranks can be summed."""

    sums: Tensor
    """(rounds, 3), as from `Tile.advance`."""
    theta: Tensor
    error: Tensor
    pulls: Tensor | None
    stop_time: Tensor | None = None
    answer: Tensor | None = None
    loss: Tensor | None = None

    @classmethod
    def zeros(cls, job: Job) -> "Totals":
        theta = torch.zeros(job.trials, job.actions.dim, dtype=job.dtype, device=job.device)
        sums = theta.new_zeros(job.rounds, 3, dtype=torch.float64)
        pulls = sums.new_zeros(job.actions.arm_count) if job.actions.arm_count else None
        totals = cls(sums, theta, torch.zeros_like(theta), pulls)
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
        totals = cls(sums, truth.theta, outcome.error, outcome.pulls)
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
        for name in ("theta", "error", "stop_time", "answer", "loss"):
            if getattr(self, name) is not None:
                rows = getattr(self, name)[span.start : span.stop]
                rows.copy_(getattr(tile, name)[: len(rows)])


def finish(job: Job, totals: Totals, engine: str, dtype: torch.dtype) -> Run:
    """Turn sums into means."""
    first, second, regret = totals.sums.unbind(-1)
    estimate = totals.theta + totals.error
    verdicts = {}
    if job.stop is not None:
        answer = totals.answer
        assert answer is not None
        assert totals.stop_time is not None
        assert totals.loss is not None
        stopped = totals.stop_time > 0
        stop_time = torch.where(stopped, totals.stop_time, job.rounds)
        kept = totals.error.double().square().sum(-1)
        first = first + _carried_forward(kept, stop_time, job.rounds)
        second = second + _carried_forward(kept.square(), stop_time, job.rounds)
        verdicts = {
            "stopped": stopped,
            "stop_time": stop_time,
            "answer": answer.to(dtype) if answer.is_floating_point() else answer,
            "wrong": stopped & (totals.loss > job.stop.epsilon),
        }
    if not checks.holds(second.isfinite() & regret.isfinite()):
        raise ValueError(
            f"the bandit's rewards must be finite and small enough for {job.dtype}, got errors "
            "that overflow it; rescale theta and noise_std, or use dtype=torch.float64"
        )
    mse = first / job.trials
    spread = (second / job.trials - mse.square()).clamp_min(0)
    return Run(
        mse=mse,
        mse_stderr=(spread / (job.trials - 1)).sqrt() if job.trials > 1 else mse + torch.inf,
        regret=(regret / job.trials).clamp_min(0).cumsum(0),  # only rounding is ever below 0
        theta=totals.theta.to(dtype),
        estimate=estimate.to(dtype),
        engine=engine,
        bandit=job.bandit,
        regularizer=job.regularizer.matrix.to(job.device),
        pulls=None if totals.pulls is None else totals.pulls / job.trials,
        **verdicts,
    )


def _carried_forward(values: Tensor, stop_time: Tensor, rounds: int) -> Tensor:
    """(rounds,): the sum of `values` over the trials that stopped before each round."""
    return values.new_zeros(rounds + 1).index_add_(0, stop_time, values).cumsum(0)[:-1]
