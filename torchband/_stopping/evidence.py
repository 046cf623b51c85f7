"""The data as stop rules see it: no regularizer, float64, in the action set's frame."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchband._actions.frame import Frame
from torchband._estimation.summary import Summary
from torchband._linalg import batched
from torchband._linalg.triangular import diagonal, has_full_rank, least_squares, triangularize


class Evidence(NamedTuple):
    """Least squares for a batch of trials. Where it is not `determined`, values are fillers."""

    factor: Tensor
    """(trials, r, r), or (1, r, r) if all trials share it: upper triangular, G = factorᵀ factor."""
    estimate: Tensor
    """(trials, r)."""
    residual: Tensor
    """(trials,): the residual sum of squares."""
    determined: Tensor
    """(trials,): whether G is invertible."""
    rows: Tensor
    """(): the number of rows."""

    @classmethod
    def from_summary(cls, summary: Summary, frame: Frame) -> "Evidence":
        """One trial, from an unbatched estimator."""
        x, y = summary.data_factor.unsqueeze(0).split(len(frame.matrix), dim=-1)
        rows = triangularize(torch.cat([frame.features(x), y], dim=-1))
        factor = rows[:, :-1, :-1]
        residual = (rows[:, -1, -1] + summary.rounding * summary.count**0.5).square()
        # A column that the change of frame cancels is rounding, however independent it looks.
        uncancelled = (x.abs() @ frame.inverse[:, : frame.rank].abs()).norm(dim=-2)
        survives = diagonal(factor) > pivot_rounding(torch.float64, frame.rank) * uncancelled
        determined = has_full_rank(factor, summary.count) & survives.all(-1)
        return cls(factor, least_squares(rows), residual, determined, summary.count)._filled()

    def select(self, trials: Tensor) -> "Evidence":
        per_trial = (self.factor, self.estimate, self.residual, self.determined)
        return Evidence._make([*(field[trials] for field in per_trial), self.rows])

    def _filled(self) -> "Evidence":
        """Finite everywhere, as LAPACK refuses a whole batch for one NaN."""
        identity = torch.eye(self.factor.shape[-1], dtype=torch.float64, device=self.rows.device)
        return self._replace(
            factor=torch.where(self.determined[:, None, None], self.factor, identity),
            estimate=torch.where(self.determined[:, None], self.estimate, 0.0),
            residual=torch.where(self.determined, self.residual, 0.0),
        )


class Moments(NamedTuple):
    """Running sums in a simulation. Summing the noise, not the rewards, avoids cancellation."""

    gram: Tensor
    """(trials, r, r): Σxxᵀ. Empty for whole orthonormal blocks, where it is a multiple of I."""
    score: Tensor
    """(trials, r): Σxη."""
    energy: Tensor
    """(trials,): Ση²."""

    @classmethod
    def zeros(cls, like: Tensor, rank: int, orthonormal: bool) -> "Moments":
        shapes = ((0, 0) if orthonormal else (rank, rank), (rank,), ())
        return cls(*(batched.trials_last(like.new_zeros(len(like), *shape)) for shape in shapes))

    def updated(self, x: Tensor, noise: Tensor) -> "Moments":
        gram = self.gram
        if gram.numel():
            gram = gram.addcmul(x.unsqueeze(-1), x.unsqueeze(-2))
        score = self.score.addcmul(x, noise.unsqueeze(-1))
        return Moments(gram, score, self.energy.addcmul(noise, noise))

    def evidence(self, truth: Tensor, count: Tensor, rounding: float) -> Evidence:
        """From float64 sums. A pivot below `rounding` times its diagonal entry counts as zero."""
        if not self.gram.numel():
            blocks = count.double() / truth.shape[-1]
            error = self.score / blocks
            factor = (blocks.sqrt() * torch.ones_like(truth[:1])).diag_embed()
            residual = (self.energy - batched.dot(self.score, error)).clamp_min(0)
            everywhere = torch.ones_like(residual, dtype=torch.bool)
            return Evidence(factor, truth + error, residual, everywhere, count)
        factor = batched.cholesky(self.gram)
        determined = (diagonal(factor).square() - rounding * diagonal(self.gram)).amin(-1) > 0
        whitened = batched.substitute(factor, self.score, transposed=True)
        residual = (self.energy - batched.dot(whitened, whitened)).clamp_min(0)
        estimate = truth + batched.substitute(factor, whitened)
        return Evidence(factor, estimate, residual, determined, count)._filled()


def pivot_rounding(dtype: torch.dtype, rank: int) -> float:
    """How far rounding in `dtype` can lift a zero pivot, relative to the terms summed."""
    return 64 * rank * torch.finfo(dtype).eps
