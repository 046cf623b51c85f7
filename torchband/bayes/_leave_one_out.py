"""How well a fit predicts each row from all the others."""

import itertools
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchband._estimation.conjugate import InverseGamma, noise_variance
from torchband._estimation.ellipsoid import predict, width
from torchband.bayes import _arviz
from torchband.bayes._distributions import as_array, noisy
from torchband.bayes._gaussian import GaussianFit
from torchband.bayes._posterior import Posterior
from torchband.bayes._regression import Regression

# The other rows say nothing about a row whose leverage is this close to 1.
LEVERAGE_MARGIN = 1e-10
# A fit wins if its log density leads by both of these. The standard error of a lead under 4 is
# unreliable (Sivula, Magnusson, Matamoros and Vehtari, arXiv:2008.10296).
CLEAR_STDERRS = 2
CLEAR_LEAD = 4
_ROWS_AT_ONCE = 4096  # keeps the work in the cache, and bounds the memory of rows × draws


class LeftOut(NamedTuple):
    """Each field is (*batch, n). Where `predictable` is false, the others mean nothing."""

    error: Tensor
    log_density: Tensor
    predictable: Tensor


class Score(NamedTuple):
    """Each field is (*batch,)."""

    error: Tensor
    """The root of the mean squared error."""
    log_density: Tensor
    """The sum of the log predictive densities."""


class Difference(NamedTuple):
    """One model's `Score` less another's, with standard errors from the paired rows."""

    error: Tensor
    error_stderr: Tensor
    log_density: Tensor
    log_density_stderr: Tensor

    @property
    def is_clear(self) -> Tensor:
        """A rule of thumb for whether the log densities differ by more than chance."""
        needed = (CLEAR_STDERRS * self.log_density_stderr).clamp_min(CLEAR_LEAD)
        return self.log_density.abs() > needed


def closed_form(regression: Regression, fitted: GaussianFit) -> LeftOut:
    """What a refit without each row would predict, at the same W₀.

    For a residual r and a leverage h = xᵀW⁻¹x, the error is r/(1 − h), its variance is
    σ²/(1 − h), and the ridge objective of the other rows is less by r²/(1 − h).
    """
    residual = regression.y - predict(fitted.mean, regression.x)
    blocks = regression.x.split(_ROWS_AT_ONCE, dim=-2)
    leverage = torch.cat([width(fitted.factor, block) for block in blocks], dim=-1).square()
    residual_share = 1 - leverage
    predictable = residual_share > LEVERAGE_MARGIN
    residual_share = residual_share.where(predictable, 1.0)
    error = residual / residual_share

    noise = regression.noise
    if isinstance(noise, float):
        predictive = noisy(torch.zeros_like(error), noise * residual_share.rsqrt(), None)
        return LeftOut(error, predictive.log_prob(error), predictable)
    assert not isinstance(noise, InverseGamma)  # `compare` takes no noise_prior
    rows = fitted.informative_rows.unsqueeze(-1)
    objective = fitted.objective.unsqueeze(-1)
    # The subtraction cannot tell a value below the objective's rounding from 0.
    others = (objective - residual * error).clamp_min(objective * torch.finfo(error.dtype).eps)
    variance = noise_variance(None, others, (rows - 1).clamp_min(1))
    # The default prior adds one degree of freedom to those of the other rows.
    scale = (variance / residual_share).sqrt()
    standard = noisy(torch.zeros_like(rows), torch.ones_like(rows), rows)
    return LeftOut(error, standard.log_prob(error / scale) - scale.log(), predictable & (rows > 1))


def importance_sampled(regression: Regression, posterior: Posterior, scored: Tensor) -> LeftOut:
    """By ArviZ's Pareto-smoothed importance sampling, for the rows where `scored` is true."""
    draws = posterior._draws
    assert draws is not None
    count = draws.noise_std.shape[-1]
    error = torch.zeros_like(regression.y)
    log_density = torch.zeros_like(regression.y)
    unreliable = 0
    for at in itertools.product(*map(range, scored.shape[:-1])):
        ess = posterior.diagnostics["ess"][at].mean() if posterior.method == "nuts" else count
        for rows in scored[at].nonzero()[:, 0].split(_ROWS_AT_ONCE):
            errors = regression.y[at][rows] - draws.theta[at] @ regression.x[at][rows].T
            noise = noisy(errors.new_zeros(()), draws.noise_std[at][:, None], posterior.df)
            log_likelihood = noise.log_prob(errors)
            efficiency = float(ess) / count
            smoothed, is_heavy = _arviz.leave_one_out_weights(as_array(log_likelihood), efficiency)
            unreliable += int(is_heavy.sum())
            log_weights = errors.new_tensor(smoothed).log_softmax(0)
            error[at][rows] = (log_weights.exp() * errors).sum(0)
            log_density[at][rows] = (log_weights + log_likelihood).logsumexp(0)
    if unreliable:
        message = (
            f"the scores of student-t may be too good: by ArviZ's Pareto diagnostic, {unreliable} "
            f"of {int(scored.sum())} rows sway the fit too much to be left out without a refit"
        )
        warnings.warn(message, stacklevel=6)
    return LeftOut(error, log_density, scored)


def score(left_out: LeftOut, scored: Tensor) -> Score:
    squares = left_out.error.square().where(scored, 0)
    return Score(
        error=(squares.sum(-1) / scored.sum(-1)).sqrt(),
        log_density=left_out.log_density.where(scored, 0).sum(-1),
    )


def difference(first: LeftOut, second: LeftOut, scored: Tensor) -> Difference:
    """The error's standard error is by the delta method: d√m = dm/(2√m)."""
    ours = score(first, scored)
    theirs = score(second, scored)
    our_shares = first.error.square() / (2 * ours.error.unsqueeze(-1))
    their_shares = second.error.square() / (2 * theirs.error.unsqueeze(-1))
    shares = our_shares.nan_to_num(0) - their_shares.nan_to_num(0)  # 0/0 for a model with no error
    gains = first.log_density - second.log_density
    return Difference(
        error=ours.error - theirs.error,
        error_stderr=_stderr_of_mean(shares, scored),
        log_density=ours.log_density - theirs.log_density,
        log_density_stderr=scored.sum(-1) * _stderr_of_mean(gains, scored),
    )


def _stderr_of_mean(values: Tensor, scored: Tensor) -> Tensor:
    count = scored.sum(-1)
    mean = values.where(scored, 0).sum(-1) / count
    squares = (values - mean.unsqueeze(-1)).square().where(scored, 0).sum(-1)
    return (squares / (count - 1) / count).sqrt()
