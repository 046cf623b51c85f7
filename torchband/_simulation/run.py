"""The result of a simulation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchband._base import checks
from torchband._simulation.job import Job
from torchband._simulation.totals import Totals
from torchband._worlds.protocol import Bandit

if TYPE_CHECKING:
    import pandas as pd

CURVES = ("mse", "mse_stderr", "regret", "regret_stderr")
# A variance below this share of the mean square is the rounding of long sums, and is taken as 0.
_CANCELLATION = 1e-12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run:
    """What `simulate` returns.

    Curves are float64 means over all trials, and entry i is after round i + 1. A trial that
    has stopped keeps its last error and adds no more regret. A result that has no meaning in the
    world that was played is None.

    Attributes:
        mse: (rounds,), the ridge estimate's squared error.
        mse_stderr: (rounds,), the standard error of `mse`. Infinite for a single trial.
        regret: (rounds,), cumulative, in the true means.
        regret_stderr: (rounds,), the standard error of `regret`. Infinite for a single trial.
        trial_regret: (trials,) in float64, each trial's cumulative regret at its end.
        simple_regret: (trials,) in float64, the reward that the best action for `estimate`
            loses against the best of all. None where the arms change from round to round.
        theta: (trials, d), the true parameters; where the means are not linear, their
            least-squares fit over the arms.
        estimate: (trials, d), the ridge estimate when each trial ended. It is (trials, K, d) for
            a `ClassificationBandit`.
        engine: "torch" or "fused".
        bandit: the world that was played.
        regularizer: (d, d), W₀.
        stopped: (trials,), whether the rule fired within the budget. This and the next three
            are None without a stop rule.
        stop_time: (trials,), the rounds played: the budget for a trial that did not stop.
        answer: (trials, d), or (trials,) arm indices. Certified only where `stopped`.
        wrong: (trials,), whether the trial stopped on an answer that is off by more than ε.
        pulls: (K,), the mean number of pulls of each arm; None on the unit ball.

    Examples:
        >>> import torchband as tb
        >>> run = tb.simulate(tb.LinearBandit(3), tb.Thompson(), rounds=50, trials=200)
        >>> bool(run.trial_regret.mean().isclose(run.regret[-1]))
        True
        >>> list(run.to_frame())
        ['round', 'mse', 'mse_stderr', 'regret', 'regret_stderr']
    """

    mse: Tensor | None
    mse_stderr: Tensor | None
    regret: Tensor
    theta: Tensor | None
    estimate: Tensor
    engine: str
    bandit: Bandit
    regularizer: Tensor
    regret_stderr: Tensor | None = None
    trial_regret: Tensor | None = None
    simple_regret: Tensor | None = None
    stopped: Tensor | None = None
    stop_time: Tensor | None = None
    answer: Tensor | None = None
    wrong: Tensor | None = None
    pulls: Tensor | None = None

    def to_frame(self) -> "pd.DataFrame":
        """The curves as a table, with one row for each round.

        Returns:
            A pandas DataFrame with the column `round`, which counts from 1, and a column for each
            curve that is not None. With a stop rule, `stopped` is the share stopped by then.
        """
        import pandas as pd  # slow to import

        rounds = len(self.regret)
        columns = {"round": torch.arange(1, rounds + 1, device="cpu")}
        columns |= {name: getattr(self, name) for name in CURVES if getattr(self, name) is not None}
        if self.stopped is not None and self.stop_time is not None:
            counts = self.stop_time[self.stopped].bincount(minlength=rounds + 1)[1:]
            columns["stopped"] = counts.cumsum(0).double() / len(self.stopped)
        return pd.DataFrame({name: values.numpy(force=True) for name, values in columns.items()})

    def __repr__(self) -> str:
        name, curve = ("regret", self.regret) if self.mse is None else ("mse", self.mse)
        return (
            f"Run({len(self.estimate)} trials, {len(curve)} rounds, engine={self.engine!r}, "
            f"final {name}={curve[-1].item():.4g})"
        )


def finish(job: Job, totals: Totals, engine: str, dtype: torch.dtype) -> Run:
    """Turn sums into means."""
    errors, error_squares, round_regrets, regret_squares = totals.sums.unbind(-1)
    verdicts = {}
    if job.stop is not None:
        verdicts = _verdicts(job, job.stop.epsilon, totals, dtype)
        stop_time = verdicts["stop_time"]
        kept = totals.error.double().square().sum(-1)
        errors = errors + _carried_forward(kept, stop_time, job.rounds)
        error_squares = error_squares + _carried_forward(kept.square(), stop_time, job.rounds)
        kept = totals.regret.square()
        regret_squares = regret_squares + _carried_forward(kept, stop_time, job.rounds)
    estimate = totals.theta + totals.error
    is_finite = error_squares.isfinite() & regret_squares.isfinite()
    if not checks.holds(is_finite.all() & estimate.isfinite().all()):
        raise ValueError(
            f"the bandit's rewards must be finite and small enough for {job.dtype}, got errors "
            "that overflow it; rescale theta and noise_std, or use dtype=torch.float64"
        )
    has_theta = job.class_rows is None
    simple_regret = totals.simple_regret
    # Only rounding ever takes a regret below 0.
    return Run(
        mse=errors / job.trials if has_theta else None,
        mse_stderr=_standard_error(errors, error_squares, job.trials) if has_theta else None,
        regret=(round_regrets / job.trials).clamp_min(0).cumsum(0),
        regret_stderr=_standard_error(round_regrets.cumsum(0), regret_squares, job.trials),
        trial_regret=totals.regret.clamp_min(0),
        simple_regret=None if simple_regret is None else simple_regret.clamp_min(0),
        theta=totals.theta.to(dtype) if has_theta else None,
        estimate=estimate.to(dtype),
        engine=engine,
        bandit=job.bandit,
        regularizer=job.regularizer.matrix.to(job.device),
        pulls=None if totals.pulls is None else totals.pulls / job.trials,
        **verdicts,
    )


def _verdicts(job: Job, epsilon: float, totals: Totals, dtype: torch.dtype) -> dict[str, Tensor]:
    """The fields of a `Run` that a stop rule adds."""
    answer = totals.answer
    assert answer is not None
    assert totals.stop_time is not None
    assert totals.loss is not None
    stopped = totals.stop_time > 0
    return {
        "stopped": stopped,
        "stop_time": torch.where(stopped, totals.stop_time, job.rounds),
        "answer": answer.to(dtype) if answer.is_floating_point() else answer,
        "wrong": stopped & (totals.loss > epsilon),
    }


def _standard_error(total: Tensor, total_of_squares: Tensor, count: int) -> Tensor:
    """That of the mean of `count` values, from their sum and the sum of their squares."""
    if count == 1:
        return torch.full_like(total, torch.inf)
    mean_square = total_of_squares / count
    variance = mean_square - (total / count).square()
    variance = torch.where(variance > _CANCELLATION * mean_square, variance, 0)
    return (variance / (count - 1)).sqrt()


def _carried_forward(values: Tensor, stop_time: Tensor, rounds: int) -> Tensor:
    """(rounds,): the sum of `values` over the trials that stopped before each round."""
    return values.new_zeros(rounds + 1).index_add_(0, stop_time, values).cumsum(0)[:-1]
