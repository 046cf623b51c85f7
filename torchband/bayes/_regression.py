"""The arguments of a fit, checked once: the rows, the prior on θ and what is known of σ."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchband._base import checks, labelled
from torchband._estimation.conjugate import InverseGamma, Noise
from torchband._estimation.regularizer import Regularizer, as_matrix, in_feature_order
from torchband._linalg.triangular import log_det

EVIDENCE = "evidence"

Columns = Sequence[int | str]
"""Some columns of x, by position or by name."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression:
    """The data are in float64, as rounding in float32 piles up over rows."""

    x: Tensor
    y: Tensor
    dtype: torch.dtype
    """The dtype in which the data came, and in which results are returned."""
    feature_names: tuple[str, ...] | None
    regularizer: Regularizer
    """W₀; or, if κ is to be learnt, the diagonal of ones and zeros that it multiplies."""
    given: Tensor | None
    """W₀ in the shape that the user gave it, or None if κ is to be learnt."""
    unpenalized: list[int] | None
    """The positions that the argument `unpenalized` named, or None if it was not given."""
    noise: Noise | None
    """None for the default prior, which depends on the fit."""

    @property
    def penalized(self) -> Tensor:
        """(d,), on the CPU: whether each column has a penalty."""
        return self.regularizer.matrix.diagonal() > 0


def checked_regression(
    x: checks.ArrayLike,
    y: checks.ArrayLike,
    regularizer: checks.ArrayLike,
    *,
    unpenalized: Columns | None,
    noise_std: float | None,
    noise_prior: tuple[float, float] | None,
) -> Regression:
    """The arguments are those of `fit`."""
    names = labelled.column_names(x)
    x, y = checks.regression_data(x, y)
    dim = x.shape[-1]
    learnt = is_learnt(regularizer)
    if unpenalized is not None:
        free = _column_positions(unpenalized, names, dim)
    else:
        free = intercept_column(x) if learnt else []
    matrix = in_feature_order(1.0 if learnt else regularizer, names).detach()
    matrix = _without_penalty(matrix, free, dim)
    return Regression(
        x=x.detach().double(),
        y=y.detach().double(),
        dtype=x.dtype,
        feature_names=names,
        regularizer=Regularizer.parse(matrix, dim),
        given=None if learnt else matrix.to(x.device, copy=True),
        unpenalized=None if unpenalized is None else free,
        noise=checked_noise(noise_std, noise_prior, y.new_zeros(y.shape[:-1]).double()),
    )


def checked_noise(
    noise_std: float | None, noise_prior: tuple[float, float] | None, zeros: Tensor
) -> Noise | None:
    """None if neither is given. `zeros` (*batch,) gives the batch shape, dtype and device."""
    if noise_prior is None:
        return None if noise_std is None else checks.positive("noise_std", noise_std)
    if noise_std is not None:
        raise ValueError(f"noise_prior must be None when noise_std is given, got {noise_prior}")
    if not isinstance(noise_prior, tuple | list) or len(noise_prior) != 2:
        raise TypeError(f"noise_prior must be a pair (shape, scale), got {noise_prior!r}")
    shape, scale = (checks.positive("noise_prior", value) for value in noise_prior)
    return InverseGamma(shape, zeros + scale)


def checked_df(likelihood: str, df: float | None) -> float | None:
    """The noise's degrees of freedom, ν, and None for Gaussian noise."""
    if checks.one_of("likelihood", likelihood, ("gaussian", "student-t")) == "gaussian":
        if df is not None:
            raise ValueError(f"likelihood must be 'student-t' for df={df}, got 'gaussian'")
        return None
    if df is None:
        return 4.0
    if checks.number("df", df) <= 2:
        raise ValueError(f"df must be above 2, so that the noise has a variance, got {df}")
    return float(df)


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
        """log det W₀, for a definite W₀."""
        base = float(log_det(self.base.factor))
        return base if self.strength is None else base + self.base.rank * self.strength.log()


def is_learnt(regularizer: Any) -> bool:
    if isinstance(regularizer, str) and regularizer != EVIDENCE:
        raise TypeError(f"regularizer must hold numbers or be 'evidence', got {regularizer!r}")
    return isinstance(regularizer, str)


def _without_penalty(regularizer: Tensor, columns: list[int], dim: int) -> Tensor:
    """W₀ with zeros for `columns`."""
    if not columns:
        return regularizer
    kept = regularizer.new_ones(dim)
    kept[columns] = 0
    matrix = as_matrix(regularizer, dim) * kept.outer(kept)
    return matrix if regularizer.ndim == 2 else matrix.diagonal()


def _column_positions(columns: Columns, names: Sequence[str] | None, dim: int) -> list[int]:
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
