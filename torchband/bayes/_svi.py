"""Stochastic variational inference by natural gradients of Pyro's ELBO.

Each step differentiates the ELBO in the coordinates that the current guide makes standard, so
the units and correlations of the features set no learning rate. Every problem in a batch has a
guide of its own. The update is the Gaussian one of Khan and Lin (2017).
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor
from tqdm import tqdm

from torchband.bayes._guide import Guide
from torchband.bayes._model import Problem
from torchband.bayes._noise import InverseGamma

_RATE = 0.8
_TOLERANCE = 1e-3  # on the natural gradient, in posterior standard deviations
_LEAST_CURVATURE = 1 / 25  # bounds a step where the estimate is small, or negative by rounding
_LARGEST_LOG_STEP = 3.0


def optimize(
    problem: Problem, mean_field: bool, steps: int, bar: tqdm
) -> tuple[Guide, Tensor, int]:
    """The fitted guide, which problems converged, and the steps taken."""
    guide, taken = Guide.initial(problem), 0
    converged = torch.zeros_like(guide.log_variance, dtype=torch.bool)
    while taken < steps and not converged.all():
        guide, distance = _step(problem, guide, mean_field)
        converged, taken = distance < _TOLERANCE, taken + 1
        bar.update()
    return guide, converged, taken


def _step(problem: Problem, guide: Guide, mean_field: bool) -> tuple[Guide, Tensor]:
    """The next guide, and how far each problem was from a stationary point."""
    slope, curvature, log_slope, log_curvature = _local_derivatives(problem, guide)
    values, axes = torch.linalg.eigh((curvature + curvature.mT) / 2)
    if mean_field:
        # The guide's scale cannot follow correlations, but the search for its mean may.
        root_change = curvature.diagonal(dim1=-2, dim2=-1).clamp_min(_LEAST_CURVATURE)
        rescale = (root_change ** (-_RATE / 2)).diag_embed()
        values = values.clamp_min(1e-14)
    else:
        root_change = values = values.clamp_min(_LEAST_CURVATURE)
        rescale = axes * values.unsqueeze(-2) ** (-_RATE / 2)
    along = (slope.unsqueeze(-2) @ axes).squeeze(-2)
    shift = (guide.root @ axes @ (along / values).unsqueeze(-1)).squeeze(-1)
    log_step = guide.log_spread * log_slope / log_curvature
    distances = [(along / values.sqrt()).norm(dim=-1), root_change.log().norm(dim=-1)]
    distances += [log_slope.abs(), log_curvature.log().abs()]
    return Guide(
        guide.mean + _RATE * guide.noise_std.unsqueeze(-1) * shift,
        guide.root @ rescale,
        guide.log_variance + (_RATE * log_step).clamp(-_LARGEST_LOG_STEP, _LARGEST_LOG_STEP),
        (guide.log_spread * log_curvature ** (-_RATE / 2)).clamp_max(1),
    ), torch.stack(distances).amax(0)


def _local_derivatives(problem: Problem, guide: Guide) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The mean gradient and negative Hessian of the log joint in z, then the same in u.

    They are the ELBO's gradients for shifting and stretching the guide, by Stein's lemma.
    """
    unknown_noise, batch = isinstance(problem.noise, InverseGamma), guide.log_variance.shape
    shift, stretch, log_shift, log_stretch = changes = [
        torch.zeros_like(part, requires_grad=True) for part in guide
    ]
    z, u = _particles(guide.mean)
    moved = Guide(
        guide.mean + guide.noise_std[..., None] * (guide.root @ shift.unsqueeze(-1)).squeeze(-1),
        guide.root + guide.root @ stretch,
        guide.log_variance + guide.log_spread * log_shift,
        guide.log_spread * (1 + log_stretch),
    )

    def pyro_guide() -> None:
        values, log_jacobian = moved.sites(z, u if unknown_noise else None)
        with problem.plates():
            pyro.sample("theta", dist.Delta(values["theta"], event_dim=1))
            if unknown_noise:
                density = dist.Delta(values["noise_variance"], log_density=-log_jacobian)
                pyro.sample("noise_variance", density)

    # The entropy that stretching adds is known, and is left out: it makes the optimum curvature 1.
    elbo = Trace_ELBO(len(z), max_plate_nesting=len(batch), vectorize_particles=True)
    loss = elbo.differentiable_loss(problem.model, pyro_guide)
    slope, curvature, log_slope, log_curvature = torch.autograd.grad(
        loss, changes, materialize_grads=True
    )
    if not unknown_noise:
        return -slope, curvature, torch.zeros_like(log_slope), torch.ones_like(log_curvature)
    return -slope, curvature, -log_slope, log_curvature.clamp_min(_LEAST_CURVATURE)


def _particles(mean: Tensor) -> tuple[Tensor, Tensor]:
    """z and u with mean 0 and covariance I exactly, which removes most of the gradient's noise.

    z is random, in opposite pairs that share one of evenly spaced quantiles u.
    """
    dim, ones = mean.shape[-1], [1] * (mean.ndim - 1)
    pairs = max(dim, 4)
    z = torch.linalg.qr(mean.new_empty(pairs, dim).normal_()).Q * pairs**0.5
    u = torch.special.ndtri((torch.arange(pairs, device=mean.device).to(mean) + 0.5) / pairs)
    u = u / u.square().mean().sqrt()
    return torch.cat([z, -z]).view(-1, *ones, dim), torch.cat([u, u]).view(-1, *ones)
