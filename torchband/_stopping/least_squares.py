"""The linear fit as stop rules see it: no regularizer, float64, in the action set's basis."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchband._actions.basis import Basis
from torchband._estimation.one_row import has_clear_rank
from torchband._estimation.statistics import SufficientStatistics
from torchband._linalg import batched, host
from torchband._linalg.triangular import diagonal, has_full_rank


class LeastSquares(NamedTuple):
    """For a batch of trials. Where it is not `determined`, the values are fillers."""

    factor: Tensor
    """(trials, r, r), or (1, r, r) if all trials share it: upper triangular, G = factorᵀ factor."""
    estimate: Tensor
    """(trials, r)."""
    residual: Tensor
    """(trials,): the residual sum of squares."""
    determined: Tensor
    """(trials,): whether G is invertible."""

    @classmethod
    def of(cls, statistics: SufficientStatistics, basis: Basis, slack: float) -> "LeastSquares":
        """The fit of one trial on the CPU. `slack` is added to the norm of the residuals."""
        data = statistics.data_factor.numpy()
        x, y = data[:, :-1], data[:, -1:]
        to_basis = basis.inverse.numpy()[:, : basis.rank]
        with np.errstate(all="ignore"):  # an overflow leaves nothing certified
            rows = _factor_of(np.concatenate([x @ to_basis, y], axis=1))
            residual = np.square(rows[-1:, -1] + slack)
            # If a column cancels in the change of coordinates, what is left of it is rounding.
            uncancelled = np.hypot.reduce(np.abs(x) @ np.abs(to_basis))
        factor = rows[:-1, :-1]
        survives = factor.diagonal() > pivot_rounding(torch.float64, basis.rank) * uncancelled
        determined = survives.all() and _has_full_rank(factor, statistics.count)
        fields = (factor[None], host.least_squares(rows)[None], residual, np.array([determined]))
        fit = cls(*map(torch.from_numpy, fields))
        return fit if determined else fit.filled()

    def select(self, trials: Tensor) -> "LeastSquares":
        factor = self.factor if len(self.factor) == 1 else self.factor[trials]
        return LeastSquares(
            factor, self.estimate[trials], self.residual[trials], self.determined[trials]
        )

    def filled(self) -> "LeastSquares":
        """With finite fillers where undetermined, since one NaN makes LAPACK refuse a batch."""
        identity = torch.eye(self.factor.shape[-1], dtype=torch.float64, device=self.factor.device)
        return self._replace(
            factor=torch.where(self.determined[:, None, None], self.factor, identity),
            estimate=torch.where(self.determined[:, None], self.estimate, 0.0),
            residual=torch.where(self.determined, self.residual, 0.0),
        )


class Moments(NamedTuple):
    """Running sums in a simulation. They hold the noise η = y − ⟨x, θ⟩, as sums of y cancel."""

    gram: Tensor
    """(trials, r, r): Σxxᵀ. Empty for whole orthonormal blocks, where it is a multiple of I."""
    score: Tensor
    """(trials, r): Σxη."""
    energy: Tensor
    """(trials,): Ση²."""

    @classmethod
    def zeros(cls, like: Tensor, rank: int, orthonormal: bool) -> "Moments":
        def zeros(*shape: int) -> Tensor:
            return batched.trials_last(like.new_zeros(len(like), *shape))

        return cls(zeros(0, 0) if orthonormal else zeros(rank, rank), zeros(rank), zeros())

    def updated(self, x: Tensor, noise: Tensor) -> "Moments":
        gram = self.gram
        if gram.numel():
            gram = gram.addcmul(x.unsqueeze(-1), x.unsqueeze(-2))
        score = self.score.addcmul(x, noise.unsqueeze(-1))
        return Moments(gram, score, self.energy.addcmul(noise, noise))

    def least_squares(self, truth: Tensor, count: Tensor, rounding: float) -> LeastSquares:
        """From float64 sums. A pivot below `rounding` times its diagonal entry counts as zero."""
        if not self.gram.numel():
            return self._after_whole_blocks(truth, count)
        factor = batched.cholesky(self.gram)
        margins = diagonal(factor).square() - rounding * diagonal(self.gram)
        whitened = batched.substitute(factor, self.score, transposed=True)
        return LeastSquares(
            factor=factor,
            estimate=truth + batched.substitute(factor, whitened),
            residual=(self.energy - batched.dot(whitened, whitened)).clamp_min(0),
            determined=margins.amin(-1) > 0,
        ).filled()

    def _after_whole_blocks(self, truth: Tensor, count: Tensor) -> LeastSquares:
        blocks = (count.double() / truth.shape[-1]).clamp_min(1)
        error = self.score / blocks
        return LeastSquares(
            factor=(blocks.sqrt() * torch.ones_like(truth[:1])).diag_embed(),
            estimate=truth + error,
            residual=(self.energy - batched.dot(self.score, error)).clamp_min(0),
            determined=(count > 0).expand(len(truth)),
        )


def _factor_of(rows: np.ndarray) -> np.ndarray:
    """A basis of full rank is triangular, and so leaves a factor with no need of a QR."""
    if host.is_triangular(rows):
        return host.with_positive_diagonal(rows)
    return host.triangularize(rows)


def _has_full_rank(factor: np.ndarray, count: Tensor) -> bool:
    if has_clear_rank(factor, torch.float64):
        return True
    return bool(has_full_rank(torch.from_numpy(factor), count))


def pivot_rounding(dtype: torch.dtype, rank: int) -> float:
    """How far rounding in `dtype` can lift a zero pivot, relative to the terms summed."""
    return 64 * rank * torch.finfo(dtype).eps
