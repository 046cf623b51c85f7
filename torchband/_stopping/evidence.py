"""The data as stop rules see it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchband._actions.protocol import ActionSet
from torchband._estimation.tally import Tally
from torchband._linalg.triangular import inverse
from torchband._models.record import ArmRecord
from torchband._stopping.least_squares import LeastSquares


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """What has been measured in a batch of trials, in float64. Read it; do not write to it.

    Attributes:
        actions: the action set, whose methods turn directions into choices.
        rows: (), the number of rewards in each trial, as an integer tensor.
        noise_std: the noise's sub-Gaussian constant, or None if it is unknown.
        scattered: (trials,), False while the noise is unknown and all rewards have been equal,
            or, in an experiment, have been fewer than ten and all 0 or 1.
        ridge_estimate: (trials, d), the estimate under the regularizer.
    """

    actions: ActionSet
    rows: Tensor
    noise_std: float | None
    scattered: Tensor
    ridge_estimate: Tensor
    fit: LeastSquares
    record: ArmRecord | None = None

    @property
    def tally(self) -> Tally:
        """Each arm's `counts`, `means` and `squares` about the mean, all (trials, K)."""
        return self.by_arm.tally

    @property
    def determined(self) -> Tensor:
        """(trials,): whether the rows span the actions. If not, the next three are fillers."""
        return self.fit.determined

    @property
    def estimate(self) -> Tensor:
        """(trials, d): least squares."""
        return self.actions.basis.parameter(self.fit.estimate)

    @property
    def root(self) -> Tensor:
        """(trials, d, rank): the covariance of `estimate` is σ² root rootᵀ."""
        root = self.actions.basis.parameter(inverse(self.fit.factor).mT).mT
        return root.expand(len(self.determined), -1, -1)

    @property
    def residual(self) -> Tensor:
        """(trials,): the residual sum of squares of `estimate`."""
        return self.fit.residual

    @property
    def by_arm(self) -> ArmRecord:
        if self.record is None:
            raise ValueError(
                "a tally is kept only among fixed arms, and for a rule with reads_tally = True, "
                f"got {self.actions.description}"
            )
        return self.record

    def where_determined(self, answer: Tensor, guess: Tensor) -> Tensor:
        return torch.where(self.determined.view(-1, *[1] * (answer.ndim - 1)), answer, guess)

    def select(self, trials: Tensor) -> "Evidence":
        return replace(
            self,
            scattered=self.scattered[trials],
            ridge_estimate=self.ridge_estimate[trials],
            fit=self.fit.select(trials),
            record=None if self.record is None else self.record.select(trials),
        )
