"""The front door of the Bayesian fits."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pyro
import torch
from torch import Tensor

from torchband import _checks
from torchband._estimation.regularizer import Regularizer
from torchband._estimation.summary import summarize
from torchband._linalg.batched import full_precision
from torchband._progress import progress_bar
from torchband._random import borrowed_global_generator
from torchband.bayes import _nuts, _svi
from torchband.bayes._exact import exact_posterior
from torchband.bayes._guide import Guide
from torchband.bayes._model import Problem
from torchband.bayes._noise import InverseGamma, checked_noise, default_prior, degrees_of_freedom
from torchband.bayes._posterior import (
    Posterior,
    SampledPosterior,
    factor_from_root,
    require_finite_covariance,
)

_LARGEST_R_HAT, _SMALLEST_ESS = 1.05, 100


class ConvergenceWarning(UserWarning):
    """SVI or NUTS has not converged; see the posterior's `diagnostics`."""


@torch.inference_mode(False)
def fit(
    x: _checks.ArrayLike,
    y: _checks.ArrayLike,
    regularizer: _checks.ArrayLike = 1.0,
    *,
    noise_std: float | None = None,
    method: str = "exact",
    seed: int = 0,
    noise_prior: tuple[float, float] | None = None,
    guide: str = "full",
    steps: int = 200,
    draws: int = 1200,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of θ under the prior N(0, σ²W₀⁻¹), with the data's dtype and device.

    Args:
        x: (*batch, n, d) features.
        y: (*batch, n) targets.
        regularizer: W₀, as for `Ridge`. Where it is singular the prior is flat.
        noise_std: σ, or None to infer it.
        method: "exact", "svi" or "nuts". NUTS takes the problems of a batch in turn.
        seed: for SVI and NUTS.
        noise_prior: the shape and scale of the inverse-gamma prior on σ². By default it has the
            weight of one row and lies about the data's own estimate, whatever the units of y.
        guide: for SVI, "full" or "mean-field".
        steps: the most that SVI may take.
        draws: how many NUTS keeps, over four chains.
        progress: whether to show a bar. By default, for long fits on a terminal.
    """
    _checks.one_of("method", method, ("exact", "svi", "nuts"))
    mean_field = _checks.one_of("guide", guide, ("full", "mean-field")) == "mean-field"
    if mean_field and method != "svi":
        raise ValueError(f"method must be 'svi' for guide='mean-field', got {method!r}")
    seed, steps = _checks.integer("seed", seed, minimum=0), _checks.integer("steps", steps)
    x, y = _checks.regression_data(x, y)
    length = -(-_checks.integer("draws", draws, minimum=4 * _nuts.CHAINS) // _nuts.CHAINS)
    prior = Regularizer.parse(regularizer, x.shape[-1])
    summary = summarize(x, y, prior)
    summary.require_determined(prior)
    noise = checked_noise(noise_std, noise_prior, y.new_zeros(y.shape[:-1]))
    noise = default_prior(summary, prior) if noise is None else noise
    if method == "exact":
        return exact_posterior(summary, prior, noise)

    require_finite_covariance(degrees_of_freedom(summary, prior, noise))
    if isinstance(noise, InverseGamma):
        noise = noise._replace(scale=noise.scale.double())
    problem = Problem(x.detach().double().clone(), y.detach().double().clone(), prior, noise)
    with _isolated(seed, x.device):
        with progress_bar("SVI", steps, progress) as bar:
            fitted, converged, taken = _svi.optimize(problem, mean_field, steps, bar)
        if method == "svi":
            diagnostics = {"steps": torch.tensor(taken), "converged": converged}
            posterior, remedy = _from_guide(problem, fitted, diagnostics, x.dtype), "raise steps"
        else:
            posterior = _from_draws(_sample_each(problem, fitted, length, progress), x.dtype)
            remedy = (
                f"R-hat must be at most {_LARGEST_R_HAT}, the effective sample size at least "
                f"{_SMALLEST_ESS}, and no step divergent; raise draws"
            )
    failed = ~posterior.diagnostics["converged"]
    if failed.any():
        problems = f" for {int(failed.sum())} of {failed.numel()} problems" * (failed.ndim > 0)
        message = f"{method.upper()} has not converged{problems}: {remedy}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return posterior


@contextmanager
def _isolated(seed: int, device: torch.device) -> Iterator[None]:
    """Neither see nor change the caller's generators, Pyro handlers and gradient mode."""
    validating = torch.distributions.Distribution._validate_args
    try:
        with (
            borrowed_global_generator(seed, device),
            pyro.poutine.block(),
            pyro.validation_enabled(False),
            torch.enable_grad(),
            full_precision(device),
        ):
            yield
    finally:
        # Pyro puts back its own idea of this flag, which may not have been torch's.
        torch.distributions.Distribution.set_default_validate_args(validating)


def _from_guide(
    problem: Problem, guide: Guide, diagnostics: dict[str, Tensor], dtype: torch.dtype
) -> Posterior:
    """The guide's log-normal σ² is reported as the inverse gamma that it approximates."""
    unknown_noise = isinstance(problem.noise, InverseGamma)
    return Posterior(
        mean=guide.mean.to(dtype),
        noise_std=guide.noise_std.to(dtype),
        method="svi",
        diagnostics=diagnostics,
        _factor=factor_from_root(guide.root * guide.noise_std[..., None, None]).to(dtype),
        _freedom=(2 / guide.log_spread.square()).to(dtype) if unknown_noise else None,
    )


def _sample_each(problem: Problem, guide: Guide, length: int, progress: bool | None) -> _nuts.Draws:
    x, y, prior, noise = problem
    assert y is not None
    batch, results = y.shape[:-1], []
    with progress_bar(
        "NUTS", batch.numel() * _nuts.CHAINS * (_nuts.WARMUP + length), progress
    ) as bar:
        for at in itertools.product(*map(range, batch)):
            own = (
                noise._replace(scale=noise.scale[at]) if isinstance(noise, InverseGamma) else noise
            )
            single = Problem(x[at], y[at], prior, own)
            results.append(_nuts.sample(single, Guide(*(part[at] for part in guide)), length, bar))
    fields = zip(*results, strict=True)
    return _nuts.Draws(*(torch.stack(parts).reshape(batch + parts[0].shape) for parts in fields))


def _from_draws(draws: _nuts.Draws, dtype: torch.dtype) -> Posterior:
    mean = draws.theta.mean(-2)
    deviations = (draws.theta - mean.unsqueeze(-2)) / (draws.theta.shape[-2] - 1) ** 0.5
    mixed = ((draws.r_hat <= _LARGEST_R_HAT) & (draws.ess >= _SMALLEST_ESS)).all(-1)
    return SampledPosterior(
        mean=mean.to(dtype),
        noise_std=draws.noise_std.pow(-2).mean(-1).rsqrt().to(dtype),
        method="nuts",
        diagnostics={
            "r_hat": draws.r_hat,
            "ess": draws.ess,
            "divergences": draws.divergences,
            "converged": mixed & (draws.divergences == 0),
        },
        _factor=factor_from_root(deviations.mT).to(dtype),
        _draws=draws.theta.to(dtype),
        _noise_draws=draws.noise_std.to(dtype),
    )
