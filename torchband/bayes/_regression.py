"""A user's regression, checked once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchband._base import checks, labelled
from torchband._estimation.regularizer import Regularizer
from torchband.bayes import _prior
from torchband.bayes._noise import Noise, checked_noise


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression:
    """The data are in float64, as rounding in float32 piles up over rows."""

    x: Tensor
    y: Tensor
    dtype: torch.dtype
    """The data's own, which results take."""
    feature_names: tuple[str, ...] | None
    regularizer: Regularizer
    """W₀; or, if κ is to be learnt, the diagonal of ones and zeros that it multiplies."""
    given: Tensor | None
    """W₀ in the shape that the user gave it, or None if κ is to be learnt."""
    unpenalized: list[int] | None
    """The columns that the user asked to leave alone, if they said."""
    noise: Noise | None
    """None for the default prior, which depends on the fit."""

    @property
    def penalized(self) -> Tensor:
        """(d,), on the CPU."""
        return self.regularizer.matrix.diagonal() > 0


def checked_regression(
    x: checks.ArrayLike,
    y: checks.ArrayLike,
    regularizer: checks.ArrayLike,
    *,
    unpenalized: _prior.Columns | None,
    noise_std: float | None,
    noise_prior: tuple[float, float] | None,
) -> Regression:
    """The arguments are those of `fit`."""
    names = labelled.column_names(x)
    x, y = checks.regression_data(x, y)
    dim = x.shape[-1]
    learnt = _prior.is_learnt(regularizer)
    if unpenalized is not None:
        free = _prior.column_positions(unpenalized, names, dim)
    else:
        free = _prior.intercept_column(x) if learnt else []
    matrix = _prior.given_regularizer(1.0 if learnt else regularizer, names)
    matrix = _prior.without_penalty(matrix, free, dim)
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
