"""`fit`, which hands a regression to the exact solution, to SVI or to NUTS."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyro
import torch
from torch import Tensor

from torchband._base import checks
from torchband._base.progress import progress_bar
from torchband._base.random import borrowed_global_generator
from torchband._linalg.batched import full_precision
from torchband.bayes import _nuts, _svi
from torchband.bayes._distributions import CHAINS, Draws
from torchband.bayes._evidence import limit_messages, which_problems
from torchband.bayes._exact import exact_posterior
from torchband.bayes._gaussian import GaussianFit, solve, warn_of_uneven_scales
from torchband.bayes._model import JointModel
from torchband.bayes._posterior import (
    Posterior,
    in_dtype,
    independent_draws,
    require_finite_covariance,
)
from torchband.bayes._regression import (
    Columns,
    Regression,
    checked_df,
    checked_regression,
)
from torchband.bayes._reweighting import reweighted, row_weight

_DRAWS_AT_ONCE = 16  # bounds the memory of a long table


class ConvergenceWarning(UserWarning):
    """SVI or NUTS has not converged, or κ ran to 0 or infinity; see the `diagnostics`.

    Examples:
        >>> import warnings
        >>> import torchband as tb
        >>> with warnings.catch_warnings(action="ignore", category=tb.bayes.ConvergenceWarning):
        ...     post = tb.bayes.fit([[1.0], [-1.0]], [1.0, 1.0], "evidence")
        >>> post.diagnostics["at_infinity"]
        tensor(True)
    """


@dataclass(frozen=True, kw_only=True)
class Inference:
    """How to fit. The fields are the arguments of `fit`."""

    method: str
    guide: str = "full"
    df: float | None = None
    seed: int = 0
    steps: int = 200
    draws: int = 1200
    progress: bool | None = None

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, ("exact", "svi", "nuts"))
        checks.one_of("guide", self.guide, ("full", "mean-field"))
        if self.guide == "mean-field" and self.method != "svi":
            raise ValueError(f"method must be 'svi' for guide='mean-field', got {self.method!r}")
        if self.method == "exact" and self.df is not None:
            raise ValueError(
                "method must be 'nuts' or 'svi' for likelihood='student-t', got 'exact': with "
                "Student-t noise the prior is not conjugate, so the posterior has no closed form"
            )


@torch.inference_mode(False)
def fit(
    x: checks.ArrayLike,
    y: checks.ArrayLike,
    regularizer: checks.ArrayLike = 1.0,
    *,
    noise_std: float | None = None,
    method: str = "exact",
    likelihood: str = "gaussian",
    df: float | None = None,
    unpenalized: Columns | None = None,
    seed: int = 0,
    noise_prior: tuple[float, float] | None = None,
    guide: str = "full",
    steps: int = 200,
    draws: int = 1200,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of θ under the prior N(0, σ²W₀⁻¹), with the data's dtype and device.

    Args:
        x: (*batch, n, d) features, or a frame.
        y: (*batch, n) targets.
        regularizer: W₀, as for `Ridge`. Where it is singular the prior is flat. Or "evidence",
            for W₀ = κI with the κ that maximises each problem's marginal likelihood.
        noise_std: σ, or None to infer it.
        method: "exact", "svi" or "nuts". NUTS takes the problems of a batch in turn.
        likelihood: "gaussian", or "student-t" for noise with outliers, which needs SVI or NUTS.
        df: the degrees of freedom of Student-t noise, above 2. By default 4.
        unpenalized: the positions or names of columns whose prior is flat. By default none,
            except that "evidence" takes a constant column for the intercept.
        seed: for SVI and NUTS.
        noise_prior: the shape and scale of the inverse-gamma prior on σ². By default it has the
            weight of one row and lies about the data's own estimate, whatever the units of y.
        guide: for SVI, "full" or "mean-field".
        steps: the most that SVI may take.
        draws: how many NUTS keeps, over four chains; and how many a Student-t fit predicts from.
        progress: whether to show a bar. By default, for long fits on a terminal.

    Returns:
        The posterior, whose tensors have the batch axes of the data.

    Raises:
        ValueError: if the rows do not determine the unpenalised coefficients, or say nothing of
            a σ or a κ that is to be learnt.

    Examples:
        >>> import torchband as tb
        >>> x = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
        >>> tb.bayes.fit(x, [1.0, 2.0, 3.0], regularizer=1.0, noise_std=0.5).mean
        tensor([0.8750, 1.3750], dtype=torch.float64)
    """
    inference = Inference(
        method=method,
        guide=guide,
        df=checked_df(likelihood, df),
        seed=checks.integer("seed", seed, minimum=0),
        steps=checks.integer("steps", steps),
        draws=checks.integer("draws", draws, minimum=4 * CHAINS),
        progress=progress,
    )
    regression = checked_regression(
        x, y, regularizer, unpenalized=unpenalized, noise_std=noise_std, noise_prior=noise_prior
    )
    gaussian = solve(regression)
    warn_of_uneven_scales(regression, gaussian.statistics, stacklevel=3)
    return in_dtype(infer(regression, gaussian, inference), regression.dtype)


def infer(regression: Regression, gaussian: GaussianFit, inference: Inference) -> Posterior:
    """The posterior in float64, with its warnings. `gaussian` is the regression's `solve`."""
    fitted = gaussian if inference.df is None else reweighted(regression, gaussian, inference.df)
    if inference.method == "exact":
        posterior = exact_posterior(fitted, regression.noise)
    else:
        with _isolated(inference.seed, regression.x.device):
            posterior = _approximate(regression, fitted, inference)
    posterior = labelled(posterior, regression, fitted)
    messages = limit_messages(posterior.diagnostics)
    if inference.method != "exact" and not posterior.diagnostics["converged"].all():
        failed = which_problems(~posterior.diagnostics["converged"])
        remedy = _svi.REMEDY if inference.method == "svi" else _nuts.REMEDY
        messages.append(f"{inference.method.upper()} has not converged{failed}: {remedy}")
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return posterior


def labelled(posterior: Posterior, regression: Regression, fitted: GaussianFit) -> Posterior:
    """Add the columns' names to a posterior, and the penalty that was given or learnt."""
    posterior = replace(posterior, feature_names=regression.feature_names)
    if fitted.learnt is None:
        return replace(posterior, regularizer=regression.given)
    limits = {"at_zero": fitted.learnt.at_zero, "at_infinity": fitted.learnt.at_infinity}
    diagnostics = posterior.diagnostics | limits
    return replace(posterior, regularizer=fitted.learnt.strength, diagnostics=diagnostics)


def _approximate(regression: Regression, fitted: GaussianFit, inference: Inference) -> Posterior:
    noise = fitted.default_noise() if regression.noise is None else regression.noise
    require_finite_covariance(fitted.degrees_of_freedom(noise))
    # Copies, as autograd cannot save tensors that the caller made in inference mode.
    joint = JointModel(
        regression.x.clone(), regression.y.clone(), fitted.prior, noise, inference.df
    )
    with progress_bar("SVI", inference.steps, inference.progress) as bar:
        mean_field = inference.guide == "mean-field"
        result = _svi.optimize(joint, fitted, mean_field, inference.steps, bar)
    length = math.ceil(inference.draws / CHAINS)
    if inference.method == "svi":
        posterior = _svi.posterior(joint, result)
    else:
        posterior = _nuts.posterior(joint, result.guide, length, inference.progress)
    if inference.df is None:
        return posterior
    draws = posterior._draws or independent_draws(posterior, CHAINS * length)
    weights = _row_weights(regression, draws, inference.df)
    return replace(posterior, df=inference.df, row_weights=weights, _draws=draws)


def _row_weights(regression: Regression, draws: Draws, df: float) -> Tensor:
    thetas = draws.theta.movedim(-2, 0).split(_DRAWS_AT_ONCE)
    scales = draws.noise_std.movedim(-1, 0).split(_DRAWS_AT_ONCE)
    total = torch.zeros_like(regression.y)
    for theta, scale in zip(thetas, scales, strict=True):
        centers = torch.einsum("...nd,k...d->k...n", regression.x, theta)
        total += row_weight(((regression.y - centers) / scale.unsqueeze(-1)).square(), df).sum(0)
    return total / draws.noise_std.shape[-1]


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
        # On leaving, Pyro sets torch's flag to its own, which may differ from the user's.
        torch.distributions.Distribution.set_default_validate_args(validating)
