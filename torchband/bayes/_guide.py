"""The variational family, and the gradients of Pyro's ELBO in its standard coordinates."""

from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor

from torchband._base import checks
from torchband._estimation.conjugate import InverseGamma, noise_variance
from torchband._linalg.triangular import inverse
from torchband.bayes._gaussian import GaussianFit
from torchband.bayes._model import JointModel

LEAST_CURVATURE = 1 / 25  # bounds a step where the estimate is small, or negative by rounding
_PAIRS_TIMES_ROWS_AT_ONCE = 2**20  # bounds the memory of a large batch or table


class Guide(NamedTuple):
    """log σ² = log_variance + log_spread·u, and θ = mean + σ·root z, for standard u and z.

    θ spreads in step with σ, as it does in the model, so there is no funnel left to fit.
    """

    mean: Tensor
    root: Tensor
    log_variance: Tensor
    log_spread: Tensor
    """0 where σ is known."""

    @classmethod
    def at_random(cls, joint: JointModel) -> "Guide":
        """A start that knows only the size of each column, and nothing of the fit."""
        x, y, noise = joint.x, joint.y, joint.noise
        assert y is not None
        penalties = joint.prior.base.matrix.diagonal().to(x)
        if joint.prior.strength is not None:
            penalties = joint.prior.strength.unsqueeze(-1) * penalties
        sizes = (x.square().sum(-2) + penalties).rsqrt()
        variance = noise_variance(noise, y.square().sum(-1), y.new_tensor(y.shape[-1]))
        mean = variance.sqrt().unsqueeze(-1) * sizes * torch.randn_like(sizes)
        return cls(mean, sizes.diag_embed(), variance.log(), _log_spread(joint))

    @classmethod
    def at_fit(cls, joint: JointModel, fitted: GaussianFit, mean_field: bool) -> "Guide":
        """A start for Student-t noise, whose density is not concave far from the fit."""
        if mean_field:
            root = fitted.factor.norm(dim=-2).reciprocal().diag_embed()
        else:
            root = inverse(fitted.factor)
        return cls(fitted.mean, root, fitted.variance(joint.noise).log(), _log_spread(joint))

    @property
    def noise_std(self) -> Tensor:
        """E[1/σ²]^(−1/2)."""
        return (self.log_variance / 2 - self.log_spread.square() / 4).exp()

    def sites(self, z: Tensor, u: Tensor | None) -> tuple[dict[str, Tensor], Tensor]:
        """Values for z (..., d) and u (...), and the part of the log Jacobian that u moves."""
        log_variance = self.log_variance if u is None else self.log_variance + self.log_spread * u
        spread = torch.einsum("...ij,...j->...i", self.root, z)
        values = {"theta": self.mean + (log_variance / 2).exp().unsqueeze(-1) * spread}
        if u is not None:
            values["noise_variance"] = log_variance.exp()
        return values, log_variance * (z.shape[-1] / 2 + 1)


def _log_spread(joint: JointModel) -> Tensor:
    """About the posterior s.d. of log σ², which depends on the count of rows alone."""
    spread = 0.0
    if isinstance(joint.noise, InverseGamma):
        rows = joint.x.shape[-2] + 2 * joint.noise.shape
        spread = (2 / (rows + 2)) ** 0.5
    return joint.x.new_full(joint.x.shape[:-2], spread)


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


def local_derivatives(joint: JointModel, guide: Guide, particles: Particles) -> Derivatives:
    """They are the ELBO's gradients for shifting and stretching the guide, by Stein's lemma."""
    rows = max(joint.x.shape[:-1].numel(), 1)
    size = 2 * max(_PAIRS_TIMES_ROWS_AT_ONCE // rows, 1)
    gradient = Guide(*map(torch.zeros_like, guide))
    for z, u in zip(particles.z.split(size), particles.u.split(size), strict=True):
        part = _gradient(joint, guide, Particles(z, u))
        for total, term in zip(gradient, part, strict=True):
            total += term * (len(z) / len(particles.z))
    if not all(checks.holds(part.isfinite()) for part in gradient):
        raise ValueError(
            "x and y must be of moderate size, got gradients that overflow; rescale them"
        )
    if isinstance(joint.noise, InverseGamma):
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


def _gradient(joint: JointModel, guide: Guide, particles: Particles) -> Guide:
    """The gradient of the negative ELBO with respect to a change in each field of the guide."""
    unknown_noise = isinstance(joint.noise, InverseGamma)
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
        with joint.plates():
            pyro.sample("theta", dist.Delta(values["theta"], event_dim=1))
            if unknown_noise:
                density = dist.Delta(values["noise_variance"], log_density=-log_jacobian)
                pyro.sample("noise_variance", density)

    # The guide's entropy is left out, so the gradient for a stretch is 1 at the optimum, not 0.
    elbo = Trace_ELBO(
        len(particles.z), max_plate_nesting=guide.log_variance.ndim, vectorize_particles=True
    )
    loss = elbo.differentiable_loss(joint.model, pyro_guide)
    return Guide(*torch.autograd.grad(loss, change, materialize_grads=True))


def draw_particles(mean: Tensor, pairs: int) -> Particles:
    """z and u with mean 0 and covariance I exactly, which removes most of the gradient's noise.

    z comes in antithetic pairs, and each pair takes one of the evenly spaced normal quantiles u.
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
