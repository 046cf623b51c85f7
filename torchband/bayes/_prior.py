"""What is assumed of θ."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchband import _checks, _frames
from torchband._estimation.regularizer import Regularizer, as_matrix
from torchband._linalg.triangular import log_det

EVIDENCE = "evidence"

Columns = Sequence[int | str]
"""Some columns of x, by position or by name."""


class Prior(NamedTuple):
    """θ ~ N(0, σ²W₀⁻¹) with W₀ = strength · base, and flat where W₀ is singular."""

    base: Regularizer
    strength: Tensor
    """(*batch,): the learnt κ, or 1 for a W₀ that was given."""

    @property
    def flat_directions(self) -> int:
        return len(self.base.matrix) - self.base.rank

    @property
    def log_det(self) -> Tensor:
        """(*batch,): of a definite W₀."""
        return float(log_det(self.base.factor)) + self.base.rank * self.strength.log()


def is_learnt(regularizer: Any) -> bool:
    if isinstance(regularizer, str) and regularizer != EVIDENCE:
        raise TypeError(f"regularizer must hold numbers or be 'evidence', got {regularizer!r}")
    return isinstance(regularizer, str)


def given_regularizer(regularizer: _checks.ArrayLike, names: Sequence[str] | None) -> Tensor:
    """The user's W₀. Labelled entries are put in the order of the columns' names."""
    given = _checks.real_tensor("regularizer", regularizer).detach()
    labels = _frames.column_names(regularizer)
    if labels is None:
        return given
    order = name_order("regularizer", labels, names)
    return given[order] if given.ndim == 1 else given[order][:, order]


def name_order(
    argument: str, labels: Sequence[str] | None, names: Sequence[str] | None
) -> list[int] | slice:
    """The index that puts entries with `labels` in the order of `names`, if both exist."""
    if labels is None or names is None or labels == names:
        return slice(None)
    positions = {label: index for index, label in enumerate(labels)}
    return list(_frames.in_order(argument, positions, names).values())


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
    listed = [columns] if isinstance(columns, int | str) else columns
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
    if _checks.integer("each entry of unpenalized", column, minimum=-dim) >= dim:
        raise ValueError(f"unpenalized must hold positions below {dim}, got {column}")
    return operator.index(column) % dim
