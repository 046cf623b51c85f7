"""The regularizer W₀, given as a number, a diagonal or a matrix."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchband._base import checks, labelled
from torchband._linalg.triangular import inverse, triangularize


@dataclass(frozen=True, eq=False)
class Regularizer:
    """A checked W₀, in float64 on the CPU."""

    matrix: Tensor
    factor: Tensor
    """(d, d), upper triangular, with factorᵀ factor = W₀."""
    rank: int
    _rows: dict[tuple[torch.device, torch.dtype], Tensor] = field(default_factory=dict, init=False)

    @classmethod
    def parse(cls, value: checks.ArrayLike, dim: int) -> "Regularizer":
        given = checks.real_tensor("regularizer", value).detach().cpu()
        matrix = as_matrix(given.double(), dim)
        scales = matrix.diagonal()
        if (scales < 0).any():
            raise ValueError(f"regularizer must not be negative, got {scales.min().item()}")
        if _is_diagonal(matrix):
            return cls(matrix, scales.sqrt().diag(), int(scales.count_nonzero()))
        return cls._from_dense(matrix, rounding=4 * dim * torch.finfo(given.dtype).eps)

    @classmethod
    def _from_dense(cls, matrix: Tensor, rounding: float) -> "Regularizer":
        # Scaled to a unit diagonal, so that no verdict depends on the features' units.
        scales = matrix.diagonal().sqrt()
        scales = torch.where(scales > 0, scales, 1.0)
        scaled = matrix / scales.outer(scales)
        if (scaled - scaled.T).abs().max() > rounding**0.5:
            row, column = divmod(int((scaled - scaled.T).abs().argmax()), len(matrix))
            raise ValueError(
                f"regularizer must be symmetric, got {matrix[row, column].item()} at "
                f"({row}, {column}) and {matrix[column, row].item()} at ({column}, {row})"
            )
        values, vectors = torch.linalg.eigh((scaled + scaled.T) / 2)
        if values[0] < -rounding * values[-1]:
            raise ValueError(
                "regularizer must be positive semi-definite, got a negative eigenvalue, "
                f"{torch.linalg.eigvalsh(matrix)[0].item():.3g}"
            )
        kept = values > rounding * values[-1] / len(matrix)
        root = (values * kept).sqrt().unsqueeze(-1) * vectors.T * scales
        return cls((matrix + matrix.T) / 2, triangularize(root), int(kept.sum()))

    @property
    def is_definite(self) -> bool:
        return self.rank == len(self.matrix)

    @property
    def is_isotropic(self) -> bool:
        return self._is_diagonal and bool((self.matrix.diagonal() == self.matrix[0, 0]).all())

    @cached_property
    def largest_eigenvalue(self) -> float:
        values = self.matrix.diagonal() if self._is_diagonal else torch.linalg.eigvalsh(self.matrix)
        return float(values.max())

    @cached_property
    def root(self) -> Tensor:
        """(d, d), with root rootᵀ = W₀⁻¹, for a definite W₀."""
        if self._is_diagonal:
            return self.factor.diagonal().reciprocal().diag()
        return inverse(self.factor)

    @cached_property
    def _is_diagonal(self) -> bool:
        """Then nothing needs O(d³) work, which would hold up the refusal of a huge request."""
        return _is_diagonal(self.matrix)

    def require_definite(self, reason: str) -> None:
        if not self.is_definite:
            raise ValueError(
                f"regularizer must be positive definite {reason}, "
                f"got one of rank {self.rank} in dimension {len(self.matrix)}"
            )

    def rows(self, like: Tensor) -> Tensor:
        """The pseudo-observations [factor 0], (d, d + 1), with the dtype and device of `like`."""
        place = like.device, like.dtype
        if place not in self._rows:  # kept, so that an update copies nothing to the device
            self._rows[place] = torch.nn.functional.pad(self.factor, (0, 1)).to(like)
        return self._rows[place]


def in_feature_order(value: checks.ArrayLike, names: tuple[str, ...] | None) -> Tensor:
    """W₀ as it was given, but in the order of `names` if it has names too. Gradients pass."""
    given = checks.real_tensor("regularizer", value)
    labels = labelled.column_names(value)
    if labels is not None and given.ndim == 2 and labelled.has_row_labels(value):
        # A frame's rows may be labelled in another order than its columns.
        row_labels = labelled.column_names(value.T)
        if set(row_labels or ()) == set(labels):
            given = given[labelled.positions("regularizer", row_labels, labels) or slice(None)]
    order = labelled.positions("regularizer", labels, names)
    if order is None:
        return given
    as_matrix(given, len(order))  # for its check of the shape
    return given[order] if given.ndim == 1 else given[order][:, order]


def _is_diagonal(matrix: Tensor) -> bool:
    return bool(matrix.count_nonzero() == matrix.diagonal().count_nonzero())


def as_matrix(value: Tensor, dim: int) -> Tensor:
    """W₀ as (d, d); gradients pass through."""
    if value.shape in ((), (dim,)):
        return value.expand(dim).diag()
    if value.shape == (dim, dim):
        return value
    raise ValueError(
        f"regularizer must be a number or have shape ({dim},) or ({dim}, {dim}), "
        f"got {tuple(value.shape)}"
    )
