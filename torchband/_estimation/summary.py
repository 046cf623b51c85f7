"""All that a ridge regression must remember of its rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchband import _checks
from torchband._estimation.regularizer import Regularizer
from torchband._linalg.triangular import add_row, has_full_rank, triangularize


class Summary(NamedTuple):
    """Sufficient statistics. Rows enter scaled by the square roots of their weights."""

    data_factor: Tensor
    """(*batch, d + 1, d + 1): the triangular factor of [X y]."""
    ridge_factor: Tensor
    """The same with the regularizer's rows. Its corner squared is ‖y − Xθ̂‖² + θ̂ᵀW₀θ̂."""
    count: Tensor  # type: ignore[assignment]  # hides tuple.count, to match Ridge.count
    """(*batch,): rows seen."""
    weighted_count: Tensor
    """(*batch,): rows whose weight is not zero."""
    log_weight: Tensor
    """(*batch,): Σ log weight over those rows."""
    max_weight: Tensor

    @classmethod
    def empty(cls, regularizer: Regularizer, zeros: Tensor) -> "Summary":
        """No rows yet. `zeros` (*batch,) gives the batch shape, dtype and device."""
        prior = torch.nn.functional.pad(regularizer.rows(zeros), (0, 0, 0, 1))
        prior = prior.expand(*zeros.shape, *prior.shape).clone()
        counts = (zeros.long(), zeros.long())
        return cls(torch.zeros_like(prior), prior, *counts, zeros.clone(), zeros.clone())

    def with_rows(
        self, rows: Tensor, weight: Tensor, regularizer: Regularizer, forgetting: float = 1.0
    ) -> "Summary":
        """After rows [x y] (*batch, n, d + 1) with weights (*batch, n), oldest first."""
        size = rows.shape[-2]
        if size == 0:
            return self
        rows, past = rows * weight.sqrt().unsqueeze(-1), self.data_factor
        if forgetting < 1:
            ages = torch.arange(size - 1, -1, -1, dtype=rows.dtype, device=rows.device)
            rows = rows * (forgetting ** (ages / 2)).unsqueeze(-1)
            past = past * forgetting ** (size / 2)
        if size == 1 and forgetting == 1:
            data, ridge = add_row(torch.stack([past, self.ridge_factor]), rows[..., 0, :])
        else:
            data = add_row(past, rows[..., 0, :]) if size == 1 else triangularize(past, rows)
            ridge = triangularize(data, regularizer.rows(data))
        return Summary(
            data,
            ridge,
            self.count + size,
            self.weighted_count + (weight > 0).sum(-1),
            self.log_weight + torch.where(weight > 0, weight, 1.0).log().sum(-1),
            torch.maximum(self.max_weight, weight.amax(-1)),
        )

    def merged(self, other: "Summary", regularizer: Regularizer) -> "Summary":
        data = triangularize(self.data_factor, other.data_factor)
        return Summary(
            data,
            triangularize(data, regularizer.rows(data)),
            self.count + other.count,
            self.weighted_count + other.weighted_count,
            self.log_weight + other.log_weight,
            torch.maximum(self.max_weight, other.max_weight),
        )

    @property
    def rounding(self) -> Tensor:
        """(*batch,): an allowance, in the units of y, for the rounding of all updates so far."""
        targets = self.data_factor[..., -1]
        updates = (self.count + targets.shape[-1]).to(targets)
        return 2 * torch.finfo(targets.dtype).eps * targets.norm(dim=-1) * updates.sqrt()

    def require_finite(self) -> None:
        if not _checks.holds(self.ridge_factor.isfinite()):
            raise ValueError(
                f"x, y and weight must be small enough for {self.ridge_factor.dtype}, "
                "got values whose sums overflow; rescale them"
            )

    def require_determined(self, regularizer: Regularizer) -> None:
        """Raise unless W is invertible."""
        if regularizer.is_definite:
            return
        determined = has_full_rank(self.ridge_factor[..., :-1, :-1], self.count)
        if not _checks.holds(determined):
            index = tuple((~determined).nonzero()[0].tolist())
            raise ValueError(
                f"the data do not determine the estimate yet: the regularizer is singular, and "
                f"the {int(self.count[index])} rows{f' of batch entry {index}' if index else ''} "
                "do not span the directions that it leaves free; add rows, drop collinear "
                "features or use a positive regularizer"
            )


def summarize(x: Tensor, y: Tensor, regularizer: Regularizer) -> Summary:
    """The summary of checked, unweighted data x (*batch, n, d) and y (*batch, n)."""
    rows = torch.cat([x, y.unsqueeze(-1)], dim=-1).detach()
    empty = Summary.empty(regularizer, y.new_zeros(y.shape[:-1]))
    summary = empty.with_rows(rows, torch.ones_like(y), regularizer)
    summary.require_finite()
    return summary
