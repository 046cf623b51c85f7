"""All that a ridge regression must remember of its rows."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchband._base import checks
from torchband._base.tracing import unmapped
from torchband._estimation.regularizer import Regularizer
from torchband._estimation.rows import Chunk, NewRows
from torchband._linalg.blocks import with_block, with_shared_block
from torchband._linalg.triangular import add_row, has_full_rank, relative_rounding, triangularize

Number = TypeVar("Number", float, Tensor)

# A column that has faded below this is set to zero. Its products with the other columns fade as
# the square of its size, and would soon underflow.
_FORGOTTEN = 1e-140
# Under forgetting, an estimate that rounding may move by more than this share is refused.
_MOST_ROUNDING = 1e-3
_MOST_SORTED_ENTRIES = 2**14
_WIDEST_SORTED_RANGE = 1e8


class SufficientStatistics(NamedTuple):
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
    def empty(cls, regularizer: Regularizer, zeros: Tensor) -> "SufficientStatistics":
        """No rows yet. `zeros` (*batch,) gives the batch shape, dtype and device."""
        prior = torch.nn.functional.pad(regularizer.rows(zeros), (0, 0, 0, 1))
        prior = prior.expand(*zeros.shape, *prior.shape).clone()
        counts = (zeros.long(), zeros.long())
        return cls(torch.zeros_like(prior), prior, *counts, zeros.clone(), zeros.clone())

    def with_rows(
        self, rows: NewRows, regularizer: Regularizer, forgetting: float = 1.0
    ) -> "SufficientStatistics":
        """After more rows, oldest first, in float64. A bad value leaves the factors not finite."""
        if rows.size == 0:
            return self
        are_shared = rows.size > 1 and self.count.is_cpu and rows.are_shared
        statistics = self
        for chunk in rows.chunks(self.count.device):
            data = _data_factor_after(statistics.data_factor, chunk, forgetting, are_shared)
            statistics = statistics._counted(chunk)._replace(data_factor=data)
        if rows.size == 1 and forgetting == 1:
            ridge = add_row(self.ridge_factor, torch.cat(chunk.scaled(), dim=-1).squeeze(-2))
            return statistics._replace(ridge_factor=ridge)
        return statistics._regularized(regularizer, are_shared)

    def merged(
        self, others: Iterable["SufficientStatistics"], regularizer: Regularizer
    ) -> "SufficientStatistics":
        """With the rows of `others`. No `ridge_factor` is read."""
        statistics = self
        for other in others:
            statistics = statistics._replace(
                data_factor=with_block(statistics.data_factor, other.data_factor),
                count=statistics.count + other.count,
                weighted_count=statistics.weighted_count + other.weighted_count,
                log_weight=statistics.log_weight + other.log_weight,
                max_weight=torch.maximum(statistics.max_weight, other.max_weight),
            )
        return statistics._regularized(regularizer)

    def clone(self) -> "SufficientStatistics":
        return SufficientStatistics(
            *(part.clone(memory_format=torch.contiguous_format) for part in self)
        )

    def to(self, dtype: torch.dtype) -> "SufficientStatistics":
        if dtype == self.data_factor.dtype:
            return self
        return SufficientStatistics(
            *(part.to(dtype) if part.is_floating_point() else part for part in self)
        )

    @property
    def rounding(self) -> Tensor:
        """(*batch,): an allowance, in the units of y, for the rounding of data and updates."""
        targets = self.data_factor[..., -1]
        size = targets.norm(dim=-1)
        return rounding_allowance(size, self.count.to(size), targets.shape[-1], targets.dtype)

    def fits(self, dtype: torch.dtype) -> bool:
        """Whether the factors are finite in `dtype`. It reads from the device once."""
        factor = self.ridge_factor
        # A sum shows any NaN or infinity, in one quick pass over any layout.
        size = factor.sum() if dtype == torch.float64 else factor.abs().amax()
        return checks.holds(size.abs() <= torch.finfo(dtype).max)

    def require_finite(self, dtype: torch.dtype) -> None:
        if not self.fits(dtype):
            raise ValueError(
                f"x, y and weight must be small enough for {dtype}, "
                "got values whose sums overflow; rescale them"
            )

    def is_determined(self, dtype: torch.dtype | None = None, discounted: bool = False) -> Tensor:
        """(*batch,): whether W is invertible, beyond the rounding of data in `dtype`."""
        spans = has_full_rank(self.ridge_factor[..., :-1, :-1], self.count, dtype)
        if not discounted:
            return spans
        # Rounding swamps what faded rows say of a direction long before W looks singular.
        return spans & ~(relative_rounding(self.ridge_factor) > _MOST_ROUNDING)

    def require_determined(
        self, regularizer: Regularizer, dtype: torch.dtype | None = None, discounted: bool = False
    ) -> None:
        """Raise unless W₀ is definite or `is_determined` holds."""
        if regularizer.is_definite:
            return
        determined = self.is_determined(dtype, discounted)
        if checks.holds(determined):
            return
        index = tuple((~unmapped(determined)).nonzero()[0].tolist())
        entry = f" of batch entry {index}" if index else ""
        faded = ", as far as they are not forgotten," if discounted else ""
        raise ValueError(
            f"the data do not determine the estimate yet: the regularizer is singular, and the "
            f"{int(unmapped(self.count).max())} rows{entry}{faded} do not span the directions "
            "that it leaves free; add rows, drop collinear features or use a positive regularizer"
        )

    def _counted(self, chunk: Chunk) -> "SufficientStatistics":
        size, weight = chunk.y.shape[-2], chunk.weight
        statistics = self._replace(count=self.count + size)
        if weight is None:
            return statistics._replace(
                weighted_count=self.weighted_count + size, max_weight=self.max_weight.clamp_min(1)
            )
        return statistics._replace(
            weighted_count=self.weighted_count + (weight > 0).sum(-1),
            log_weight=self.log_weight + torch.where(weight > 0, weight, 1.0).log().sum(-1),
            max_weight=torch.maximum(self.max_weight, weight.amax(-1)),
        )

    def _regularized(
        self, regularizer: Regularizer, are_shared: bool = False
    ) -> "SufficientStatistics":
        data = self.data_factor
        if not regularizer.rank:
            return self._replace(ridge_factor=data.clone())
        add_rows = with_shared_block if are_shared else with_block
        x, y = regularizer.rows(data).tensor_split([-1], dim=-1)
        return self._replace(ridge_factor=add_rows(data, x, y))


def rounding_allowance(size: Number, count: Number, columns: int, dtype: torch.dtype) -> Number:
    """`SufficientStatistics.rounding`, for `count` targets whose norm is `size`."""
    of_data = torch.finfo(dtype).eps ** 2 * columns
    of_updates = torch.finfo(torch.float64).eps ** 2 * count
    return 2 * size * (of_data + of_updates) ** 0.5


def sufficient_statistics(
    x: Tensor, y: Tensor, regularizer: Regularizer, dtype: torch.dtype | None = None
) -> SufficientStatistics:
    """The statistics of checked, unweighted data x (*batch, n, d) and y (*batch, n).

    It is made in float64, and rounded once to `dtype`, by default that of the data.
    """
    batch = y.shape[:-1]
    empty = SufficientStatistics.empty(regularizer, y.new_zeros(batch, dtype=torch.float64))
    statistics = empty.with_rows(NewRows.read(x, y, None, batch, x.shape[-1]), regularizer)
    statistics.require_finite(y.dtype)
    return statistics.to(dtype or y.dtype)


def _data_factor_after(data: Tensor, chunk: Chunk, forgetting: float, are_shared: bool) -> Tensor:
    size = chunk.y.shape[-2]
    if forgetting < 1:
        data = data * forgetting ** (size / 2)
    if size == 1:
        data = add_row(data, torch.cat(chunk.scaled(forgetting), dim=-1).squeeze(-2))
    elif forgetting == 1 and _is_whole_small_table(data, chunk):
        data = triangularize(data, torch.cat(chunk.scaled(), dim=-1))
    elif are_shared:
        data = with_shared_block(data, *chunk.of_first_problem().scaled(forgetting))
    else:
        data = with_block(data, *chunk.scaled(forgetting))
    if forgetting < 1:
        data = data.masked_fill(data.abs().amax(-2, keepdim=True) < _FORGOTTEN, 0)
    return data


def _is_whole_small_table(data: Tensor, chunk: Chunk) -> bool:
    """Whether these are the first rows, few enough to sort, and none faint beside the others.

    Sorted, they give the same digits in any order, and n rows leave exact zeros past rank n.
    """
    is_small = data.is_cpu and chunk.x.numel() <= _MOST_SORTED_ENTRIES
    if not is_small or chunk.weight is not None or data.any():
        return False
    sizes = chunk.x.abs().amax(-1)
    return bool((sizes.amin(-1) * _WIDEST_SORTED_RANGE >= sizes.amax(-1)).all())
