"""The conjugate posterior, from the same triangular factors as `Ridge`."""

import math

from torchband import _checks
from torchband._estimation.regularizer import Regularizer
from torchband._estimation.ridge import Ridge
from torchband._estimation.summary import Summary
from torchband._experiment.experiment import Experiment
from torchband._linalg.triangular import least_squares, log_det
from torchband.bayes._noise import (
    InverseGamma,
    Noise,
    checked_noise,
    default_prior,
    degrees_of_freedom,
)
from torchband.bayes._posterior import Posterior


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
    summary, regularizer, discounted = source._summary, source._regularizer, source.forgetting < 1
    if discounted and noise_std is None:
        raise ValueError(f"noise_std must be given with forgetting={source.forgetting}, got None")
    summary.require_determined(regularizer)
    noise = checked_noise(noise_std, noise_prior, summary.log_weight * 0)
    noise = default_prior(summary, regularizer) if noise is None else noise
    return exact_posterior(summary, regularizer, noise, discounted)


def exact_posterior(
    summary: Summary, regularizer: Regularizer, noise: Noise, discounted: bool = False
) -> Posterior:
    factor, objective = summary.ridge_factor[..., :-1, :-1], summary.ridge_factor[..., -1, -1] ** 2
    rows = summary.weighted_count.to(objective)
    growth = log_det(factor) - float(log_det(regularizer.factor))
    evidence = (summary.log_weight - growth - rows * math.log(2 * math.pi)) / 2
    if isinstance(noise, InverseGamma):
        freedom = degrees_of_freedom(summary, regularizer, noise)
        shape, scale = freedom / 2, noise.scale + objective / 2
        noise_std = (scale / shape).sqrt()
        evidence += noise.shape * noise.scale.log() - math.lgamma(noise.shape)
        evidence -= shape * scale.log() - shape.lgamma()
    else:
        freedom, noise_std = None, objective.new_full(objective.shape, noise)
        evidence -= rows * math.log(noise) + objective / (2 * noise**2)
    if not _checks.holds(objective.isfinite()):
        raise ValueError(
            f"y must be small enough for {objective.dtype} to hold its squares; rescale it"
        )
    obstacle = "the prior is flat where the regularizer is singular" * (not regularizer.is_definite)
    obstacle = obstacle or "the rows are discounted by forgetting" * discounted
    return Posterior(
        mean=least_squares(summary.ridge_factor),
        noise_std=noise_std,
        method="exact",
        _factor=factor / noise_std[..., None, None],
        _freedom=freedom,
        _evidence=obstacle or evidence,
    )
