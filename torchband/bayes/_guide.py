"""The variational family, as a map from standard normals to the model's latent sites."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchband._linalg.triangular import inverse
from torchband.bayes._conjugate import Conjugate
from torchband.bayes._model import Problem
from torchband.bayes._noise import InverseGamma, noise_variance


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
    def at_random(cls, problem: Problem) -> "Guide":
        """A start that knows only the size of each column, and nothing of the fit."""
        x, y, noise = problem.x, problem.y, problem.noise
        assert y is not None
        penalties = problem.prior.base.matrix.diagonal().to(x)
        if problem.prior.strength is not None:
            penalties = problem.prior.strength.unsqueeze(-1) * penalties
        sizes = (x.square().sum(-2) + penalties).rsqrt()
        variance = noise_variance(noise, y.square().sum(-1), y.new_tensor(y.shape[-1]))
        mean = variance.sqrt().unsqueeze(-1) * sizes * torch.randn_like(sizes)
        return cls(mean, sizes.diag_embed(), variance.log(), _log_spread(problem))

    @classmethod
    def at_fit(cls, problem: Problem, fitted: Conjugate, mean_field: bool) -> "Guide":
        """A start for Student-t noise, whose density is not concave far from the fit."""
        if mean_field:
            root = fitted.factor.norm(dim=-2).reciprocal().diag_embed()
        else:
            root = inverse(fitted.factor)
        return cls(fitted.mean, root, fitted.variance(problem.noise).log(), _log_spread(problem))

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


def _log_spread(problem: Problem) -> Tensor:
    """About the posterior s.d. of log σ², which depends on the count of rows alone."""
    spread = 0.0
    if isinstance(problem.noise, InverseGamma):
        rows = problem.x.shape[-2] + 2 * problem.noise.shape
        spread = (2 / (rows + 2)) ** 0.5
    return problem.x.new_full(problem.x.shape[:-2], spread)
