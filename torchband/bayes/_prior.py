"""What is assumed of θ."""

import operator
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchband._base import checks, labelled
from torchband._estimation.regularizer import Regularizer, as_matrix
from torchband._linalg.triangular import log_det

EVIDENCE = "evidence"

Columns = Sequence[int | str]
"""Some columns of x, by position or by name."""


class Prior(NamedTuple):
    """θ ~ N(0, σ²W₀⁻¹) with W₀ = strength · base, and flat where W₀ is singular."""

    base: Regularizer
    strength: Tensor | None = None
    """(*batch,): the learnt κ. None where W₀ is `base` as it stands."""

    @property
    def flat_directions(self) -> int:
        return len(self.base.matrix) - self.base.rank

    @property
    def log_det(self) -> Tensor | float:
        """Of a definite W₀."""
        base = float(log_det(self.base.factor))
        return base if self.strength is None else base + self.base.rank * self.strength.log()


def is_learnt(regularizer: Any) -> bool:
    if isinstance(regularizer, str) and regularizer != EVIDENCE:
        raise TypeError(f"regularizer must hold numbers or be 'evidence', got {regularizer!r}")
    return isinstance(regularizer, str)


def given_regularizer(regularizer: checks.ArrayLike, names: Sequence[str] | None) -> Tensor:
    """The user's W₀. Labelled entries are put in the order of the columns' names."""
    given = checks.real_tensor("regularizer", regularizer).detach()
    order = labelled.positions("regularizer", labelled.column_names(regularizer), names)
    if order is None:
        return given
    return given[order] if given.ndim == 1 else given[order][:, order]


def without_penalty(regularizer: Tensor, columns: list[int], dim: int) -> Tensor:
    """W₀ with zeros for `columns`."""
    if not columns:
        return regularizer
    kept = regularizer.new_ones(dim)
    kept[columns] = 0
    matrix = as_matrix(regularizer, dim) * kept.outer(kept)
    return matrix if regularizer.ndim == 2 else matrix.diagonal()


def column_positions(columns: Columns, names: Sequence[str] | None, dim: int) -> list[int]:
    """The argument `unpenalized`, as positions."""
    listed: Any = [columns] if isinstance(columns, Integral | str) else columns
    return [_position(column, names or (), dim) for column in listed]


def intercept_column(x: Tensor) -> list[int]:
    """The position of the first column that holds one value, other than 0, if there is one."""
    first_row = x[..., :1, :]
    constant = (x == first_row).all(-2) & (first_row != 0).any(-2)
    constant = constant.reshape(-1, x.shape[-1])
    if not torch.equal(constant.all(0), constant.any(0)):
        raise ValueError(
            "unpenalized must be given, as a column is constant in some problems of the batch "
            "and not in others; pass the intercept's position, or () for none"
        )
    return constant.all(0).nonzero()[:1, 0].tolist()


def _position(column: int | str, names: Sequence[str], dim: int) -> int:
    if isinstance(column, str):
        if column not in names:
            raise ValueError(f"unpenalized must name columns among {list(names)}, got {column!r}")
        return names.index(column)
    if checks.integer("each entry of unpenalized", column, minimum=-dim) >= dim:
        raise ValueError(f"unpenalized must hold positions below {dim}, got {column}")
    return operator.index(column) % dim
