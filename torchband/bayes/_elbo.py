"""The gradients of Pyro's ELBO, in the coordinates that the current guide makes standard."""

from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor

from torchband._base import checks
from torchband.bayes._guide import Guide
from torchband.bayes._model import Problem
from torchband.bayes._noise import InverseGamma

LEAST_CURVATURE = 1 / 25  # bounds a step where the estimate is small, or negative by rounding
_PAIRS_TIMES_ROWS_AT_ONCE = 2**20  # bounds the memory of a large batch or table


class Particles(NamedTuple):
    """Standard points for θ and for log σ²."""

    z: Tensor
    u: Tensor


class Derivatives(NamedTuple):
    """The mean gradient and negative Hessian of the log joint in z, then the same in u."""

    slope: Tensor
    curvature: Tensor
    log_slope: Tensor
    log_curvature: Tensor


def local_derivatives(problem: Problem, guide: Guide, particles: Particles) -> Derivatives:
    """They are the ELBO's gradients for shifting and stretching the guide, by Stein's lemma."""
    rows = max(problem.x.shape[:-1].numel(), 1)
    size = 2 * max(_PAIRS_TIMES_ROWS_AT_ONCE // rows, 1)
    gradient = Guide(*map(torch.zeros_like, guide))
    for z, u in zip(particles.z.split(size), particles.u.split(size), strict=True):
        part = _gradient(problem, guide, Particles(z, u))
        for total, term in zip(gradient, part, strict=True):
            total += term * (len(z) / len(particles.z))
    if not all(checks.holds(part.isfinite()) for part in gradient):
        raise ValueError(
            "x and y must be of moderate size, got gradients that overflow; rescale them"
        )
    if isinstance(problem.noise, InverseGamma):
        log_slope = -gradient.log_variance
        log_curvature = gradient.log_spread.clamp_min(LEAST_CURVATURE)
    else:
        log_slope = torch.zeros_like(guide.log_variance)
        log_curvature = torch.ones_like(guide.log_variance)
    return Derivatives(
        slope=-gradient.mean,
        curvature=(gradient.root + gradient.root.mT) / 2,
        log_slope=log_slope,
        log_curvature=log_curvature,
    )


def _gradient(problem: Problem, guide: Guide, particles: Particles) -> Guide:
    """Of the negative ELBO, for a change in each field of the guide."""
    unknown_noise = isinstance(problem.noise, InverseGamma)
    change = Guide(*(torch.zeros_like(part, requires_grad=True) for part in guide))
    shift = (guide.root @ change.mean.unsqueeze(-1)).squeeze(-1)
    moved = Guide(
        mean=guide.mean + guide.noise_std.unsqueeze(-1) * shift,
        root=guide.root + guide.root @ change.root,
        log_variance=guide.log_variance + guide.log_spread * change.log_variance,
        log_spread=guide.log_spread * (1 + change.log_spread),
    )

    def pyro_guide() -> None:
        values, log_jacobian = moved.sites(particles.z, particles.u if unknown_noise else None)
        with problem.plates():
            pyro.sample("theta", dist.Delta(values["theta"], event_dim=1))
            if unknown_noise:
                density = dist.Delta(values["noise_variance"], log_density=-log_jacobian)
                pyro.sample("noise_variance", density)

    # The entropy that stretching adds is known, and is left out: it makes the optimum curvature 1.
    elbo = Trace_ELBO(
        len(particles.z), max_plate_nesting=guide.log_variance.ndim, vectorize_particles=True
    )
    loss = elbo.differentiable_loss(problem.model, pyro_guide)
    return Guide(*torch.autograd.grad(loss, change, materialize_grads=True))


def draw_particles(mean: Tensor, pairs: int) -> Particles:
    """z and u with mean 0 and covariance I exactly, which removes most of the gradient's noise.

    z is random, in opposite pairs that share one of evenly spaced quantiles u.
    """
    dim = mean.shape[-1]
    batch_axes = [1] * (mean.ndim - 1)
    z = torch.linalg.qr(mean.new_empty(pairs, dim).normal_()).Q * pairs**0.5
    u = torch.special.ndtri((torch.arange(pairs, device=mean.device).to(mean) + 0.5) / pairs)
    u = u / u.square().mean().sqrt()
    return Particles(
        z=torch.cat([z, -z]).view(-1, *batch_axes, dim),
        u=torch.cat([u, u]).view(-1, *batch_axes),
    )
