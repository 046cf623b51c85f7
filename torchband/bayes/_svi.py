"""Stochastic variational inference by natural gradients of Pyro's ELBO.

Each step differentiates the ELBO in the coordinates that the current guide makes standard, so
the units and correlations of the features set no learning rate. Every problem in a batch has a
guide of its own. The update is the Gaussian one of Khan and Lin (2017), "Conjugate-computation
variational inference".

With Gaussian noise a few particles give the gradient almost exactly. With Student-t noise they
do not, so more are drawn, once: the steps then settle, where fresh ones would keep them moving.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchband._estimation.conjugate import InverseGamma
from torchband.bayes._gaussian import GaussianFit
from torchband.bayes._guide import (
    LEAST_CURVATURE,
    Derivatives,
    Guide,
    draw_particles,
    local_derivatives,
)
from torchband.bayes._model import JointModel
from torchband.bayes._posterior import Posterior, factor_from_root

REMEDY = "raise steps, or use method='nuts'"
_RATE = 0.8
_TOLERANCE = 1e-3  # on the natural gradient, in posterior standard deviations
_LEAST_EIGENVALUE = 1e-14  # a mean-field guide leaves the correlations in the curvature
_LARGEST_LOG_STEP = 3.0
_FEWEST_PAIRS = 4
# More rows make the posterior more nearly Gaussian, so they need fewer particles.
_ROBUST_PAIRS_TIMES_ROWS = 16_384
_MOST_ROBUST_PAIRS = 256
# With these degrees of freedom, the widest guide for log σ² keeps about its own covariance.
_LEAST_ROBUST_DF = 3


class FittedGuide(NamedTuple):
    guide: Guide
    converged: Tensor
    """(*batch,)."""
    steps: int


def optimize(
    joint: JointModel, fitted: GaussianFit, mean_field: bool, steps: int, bar: tqdm
) -> FittedGuide:
    """Fit the guide. It starts at `fitted` for Student-t noise, and otherwise at random."""
    rows, dim = joint.x.shape[-2:]
    pairs = max(dim, _FEWEST_PAIRS)
    robust = joint.df is not None
    if robust:
        guide = Guide.at_fit(joint, fitted, mean_field)
        wanted = min(_ROBUST_PAIRS_TIMES_ROWS // max(rows, 1), _MOST_ROBUST_PAIRS)
        particles = draw_particles(guide.mean, max(2 * pairs, wanted))
    else:
        guide = Guide.at_random(joint)
    for step in range(1, steps + 1):  # noqa: B007
        if not robust:
            particles = draw_particles(guide.mean, pairs)
        derivatives = local_derivatives(joint, guide, particles)
        if mean_field:
            move = _mean_field_move(derivatives, fitted.factor @ guide.root if robust else None)
        else:
            move = _full_move(derivatives, keep_axes=robust)
        guide, distance = _step(guide, derivatives, move)
        converged = distance < _TOLERANCE
        bar.update()
        if converged.all():
            break
    return FittedGuide(guide, converged, step)


def posterior(joint: JointModel, result: FittedGuide) -> Posterior:
    """The guide's log-normal σ² is reported as the inverse gamma that it approximates."""
    guide = result.guide
    dof = None
    if isinstance(joint.noise, InverseGamma):
        dof = 2 / guide.log_spread.square()
        if joint.df is not None:
            dof = dof.clamp_min(_LEAST_ROBUST_DF)
    return Posterior(
        mean=guide.mean,
        noise_std=guide.noise_std,
        method="svi",
        diagnostics={"steps": torch.tensor(result.steps), "converged": result.converged},
        _factor=factor_from_root(guide.root * guide.noise_std[..., None, None]),
        _dof=dof,
    )


class _Move(NamedTuple):
    """How the guide for θ is to change."""

    values: Tensor
    axes: Tensor
    """With `values`, the eigensystem of the curvature that the mean's Newton step uses."""
    rescale: Tensor
    """What multiplies the root."""
    curvatures: Tensor
    """The curvatures that the root can follow, each 1 at the optimum."""


def _full_move(derivatives: Derivatives, keep_axes: bool) -> _Move:
    values, axes = torch.linalg.eigh(derivatives.curvature)
    values = values.clamp_min(LEAST_CURVATURE)
    rescale = axes * values.unsqueeze(-2) ** (-_RATE / 2)
    if keep_axes:  # a rotation would move the particles, which are fixed for Student-t noise
        rescale = rescale @ axes.mT
    return _Move(values, axes, rescale, curvatures=values)


def _mean_field_move(derivatives: Derivatives, factor: Tensor | None) -> _Move:
    """Rescale each coefficient on its own, but let the mean's Newton step use the correlations.

    If `factor` is given, that step takes factorᵀ factor for a curvature too noisy to estimate.
    """
    curvature = derivatives.curvature
    values, axes = torch.linalg.eigh(curvature if factor is None else factor.mT @ factor)
    diagonal = curvature.diagonal(dim1=-2, dim2=-1).clamp_min(LEAST_CURVATURE)
    rescale = (diagonal ** (-_RATE / 2)).diag_embed()
    return _Move(values.clamp_min(_LEAST_EIGENVALUE), axes, rescale, curvatures=diagonal)


def _step(guide: Guide, derivatives: Derivatives, move: _Move) -> tuple[Guide, Tensor]:
    """The next guide, and how far each problem was from a stationary point."""
    along = (derivatives.slope.unsqueeze(-2) @ move.axes).squeeze(-2)
    shift = (guide.root @ move.axes @ (along / move.values).unsqueeze(-1)).squeeze(-1)
    log_step = _RATE * (guide.log_spread * derivatives.log_slope / derivatives.log_curvature)
    moved = Guide(
        mean=guide.mean + _RATE * guide.noise_std.unsqueeze(-1) * shift,
        root=guide.root @ move.rescale,
        log_variance=guide.log_variance + log_step.clamp(-_LARGEST_LOG_STEP, _LARGEST_LOG_STEP),
        log_spread=(guide.log_spread * derivatives.log_curvature ** (-_RATE / 2)).clamp_max(1),
    )
    distances = [
        (along / move.values.sqrt()).norm(dim=-1),
        move.curvatures.log().norm(dim=-1),
        derivatives.log_slope.abs(),
        derivatives.log_curvature.log().abs(),
    ]
    return moved, torch.stack(distances).amax(0)
