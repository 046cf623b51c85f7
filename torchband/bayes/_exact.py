"""The conjugate posterior."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchband._estimation.ridge import Ridge, regularizer_of, statistics_of
from torchband._experiment.experiment import Experiment
from torchband._linalg.triangular import log_det
from torchband.bayes._conjugate import Conjugate
from torchband.bayes._noise import InverseGamma, Noise, checked_noise
from torchband.bayes._posterior import Posterior, require_finite_squares
from torchband.bayes._prior import Prior


def from_ridge(
    source: Ridge | Experiment,
    *,
    noise_std: float | None = None,
    noise_prior: tuple[float, float] | None = None,
) -> Posterior:
    """The exact posterior of a fitted `Ridge` or an `Experiment`, without the raw data.

    A row of weight w has noise variance σ²/w. An experiment's own `noise_std` is the default.
    """
    if isinstance(source, Experiment):
        noise_std = source.noise_std if noise_std is None and noise_prior is None else noise_std
        source = source.ridge
    if not isinstance(source, Ridge):
        raise TypeError(f"source must be a Ridge or an Experiment, got {type(source).__name__}")
    discounted = source.forgetting < 1
    if discounted and noise_std is None:
        raise ValueError(f"noise_std must be given with forgetting={source.forgetting}, got None")
    fitted = Conjugate(statistics_of(source), Prior(regularizer_of(source)))
    fitted.summary.require_determined(fitted.prior.base, discounted=discounted)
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


def exact_posterior(fitted: Conjugate, noise: Noise | None) -> Posterior:
    noise = fitted.default_noise() if noise is None else noise
    require_finite_squares(fitted.objective)
    noise_std = fitted.variance(noise).sqrt()
    return Posterior(
        mean=fitted.mean,
        noise_std=noise_std,
        method="exact",
        _factor=fitted.factor / noise_std[..., None, None],
        _freedom=fitted.freedom(noise) if isinstance(noise, InverseGamma) else None,
        _log_evidence=None if fitted.prior.flat_directions else _log_evidence(fitted, noise),
        _no_evidence="the prior is flat where the regularizer is singular",
    )


def _log_evidence(fitted: Conjugate, noise: Noise) -> Tensor:
    """log p(y | x), under a proper prior."""
    rows = fitted.informative_rows
    growth = log_det(fitted.factor) - fitted.prior.log_det
    shared = (fitted.summary.log_weight - growth - rows * math.log(2 * math.pi)) / 2
    if not isinstance(noise, InverseGamma):
        return shared - rows * math.log(noise) - fitted.objective / (2 * noise**2)
    shape = noise.shape + rows / 2
    scale = noise.scale + fitted.objective / 2
    prior_normalizer = noise.shape * noise.scale.log() - math.lgamma(noise.shape)
    posterior_normalizer = shape * scale.log() - shape.lgamma()
    return shared + prior_normalizer - posterior_normalizer
