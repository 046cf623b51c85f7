"""The results that have a closed form: the conjugate posterior, and ordinary least squares."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchband._estimation.conjugate import ConjugateFit, InverseGamma, Noise
from torchband._estimation.ridge import Ridge, regularizer_of, statistics_of
from torchband._estimation.statistics import SufficientStatistics
from torchband._experiment.experiment import Experiment
from torchband._linalg.triangular import has_full_rank, inverse, log_det
from torchband.bayes._distributions import margin_of_error
from torchband.bayes._gaussian import GaussianFit
from torchband.bayes._posterior import Posterior, require_finite_squares
from torchband.bayes._regression import Prior, checked_noise


class OrdinaryFit(NamedTuple):
    """Ordinary least squares. `noise_std` is (*batch,), and the other fields are (*batch, d)."""

    estimate: Tensor
    stderr: Tensor
    low: Tensor
    high: Tensor
    noise_std: Tensor


def from_ridge(
    source: Ridge | Experiment,
    *,
    noise_std: float | None = None,
    noise_prior: tuple[float, float] | None = None,
) -> Posterior:
    """The exact posterior of a fitted `Ridge` or an `Experiment`, without the raw data.

    A row of weight w has noise variance σ²/w. An experiment's own `noise_std` is the default.

    Args:
        source: its regularizer is taken for the prior.
        noise_std: σ, or None to infer it.
        noise_prior: as for `fit`.

    Returns:
        The posterior, with the batch axes of the source.

    Raises:
        ValueError: if the source forgets and σ is not given, or if its rows do not determine θ.

    Examples:
        >>> import torchband as tb
        >>> ridge = tb.Ridge(1).update([[1.0], [1.0], [1.0]], [1.0, 2.0, 3.0])
        >>> post = tb.bayes.from_ridge(ridge, noise_std=1.0)
        >>> print(f"{post.mean.item():.2f} ± {post.stddev.item():.2f}")
        1.50 ± 0.50
    """
    if isinstance(source, Experiment):
        noise_std = source.noise_std if noise_std is None and noise_prior is None else noise_std
        source = source.ridge
    if not isinstance(source, Ridge):
        raise TypeError(f"source must be a Ridge or an Experiment, got {type(source).__name__}")
    discounted = source.forgetting < 1
    if discounted and noise_std is None:
        raise ValueError(f"noise_std must be given with forgetting={source.forgetting}, got None")
    fitted = GaussianFit.under(statistics_of(source), Prior(regularizer_of(source)))
    fitted.statistics.require_determined(fitted.prior.base, discounted=discounted)
    noise = checked_noise(noise_std, noise_prior, torch.zeros_like(fitted.objective))
    posterior = replace(
        exact_posterior(fitted, noise),
        regularizer=source.regularizer,
        feature_names=source.feature_names,
    )
    if discounted:
        posterior = replace(
            posterior, _log_evidence=None, _no_evidence="the rows are discounted by forgetting"
        )
    return posterior


def exact_posterior(fitted: GaussianFit, noise: Noise | None) -> Posterior:
    noise = fitted.default_noise() if noise is None else noise
    require_finite_squares(fitted.objective)
    noise_std = fitted.variance(noise).sqrt()
    return Posterior(
        mean=fitted.mean,
        noise_std=noise_std,
        method="exact",
        _factor=fitted.factor / noise_std[..., None, None],
        _dof=fitted.degrees_of_freedom(noise),
        _log_evidence=None if fitted.prior.flat_directions else _log_evidence(fitted, noise),
        _no_evidence="the prior is flat where the regularizer is singular",
    )


def ordinary_fit(
    statistics: SufficientStatistics, noise_std: float | None, delta: float, dtype: torch.dtype
) -> OrdinaryFit | None:
    """Least squares, which is the posterior under a flat prior on θ and p(σ²) ∝ 1/σ².

    It is None if the rows are too few, or if the columns are collinear.
    """
    dim = statistics.data_factor.shape[-1] - 1
    fitted = ConjugateFit.of(statistics.data_factor, statistics.weighted_count.double() - dim)
    if not has_full_rank(fitted.factor, statistics.count, dtype).all():
        return None
    if noise_std is None and (fitted.informative_rows <= 0).any():
        return None
    scale = fitted.variance(noise_std).sqrt()
    stderr = scale.unsqueeze(-1) * inverse(fitted.factor).norm(dim=-1)
    margin = margin_of_error(stderr, delta / 2, fitted.degrees_of_freedom(noise_std))
    parts = fitted.mean, stderr, fitted.mean - margin, fitted.mean + margin, scale
    return OrdinaryFit(*(part.to(dtype) for part in parts))


def _log_evidence(fitted: GaussianFit, noise: Noise) -> Tensor:
    """log p(y | x), under a proper prior."""
    rows = fitted.informative_rows
    growth = log_det(fitted.factor) - fitted.prior.log_det
    shared = (fitted.statistics.log_weight - growth - rows * math.log(2 * math.pi)) / 2
    if not isinstance(noise, InverseGamma):
        return shared - rows * math.log(noise) - fitted.objective / (2 * noise**2)
    shape = noise.shape + rows / 2
    scale = noise.scale + fitted.objective / 2
    prior_normalizer = noise.shape * noise.scale.log() - math.lgamma(noise.shape)
    posterior_normalizer = shape * scale.log() - shape.lgamma()
    return shared + prior_normalizer - posterior_normalizer
