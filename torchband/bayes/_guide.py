"""The variational family, as a map from standard normals to the model's latent sites."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchband.bayes._model import Problem
from torchband.bayes._noise import InverseGamma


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
    def initial(cls, problem: Problem) -> "Guide":
        """A random start that knows only the size of each column, and nothing of the fit."""
        x, y, regularizer, noise = problem
        assert y is not None
        sizes = (x.square().sum(-2) + regularizer.matrix.diagonal().to(x)).rsqrt()
        if isinstance(noise, InverseGamma):
            rows = y.shape[-1] + 2 * noise.shape
            variance = (y.square().sum(-1) + 2 * noise.scale) / rows
            spread = torch.full_like(variance, (2 / (rows + 2)) ** 0.5)
        else:
            variance, spread = x.new_full(x.shape[:-2], noise**2), x.new_zeros(x.shape[:-2])
        mean = variance.sqrt().unsqueeze(-1) * sizes * torch.randn_like(sizes)
        return cls(mean, sizes.diag_embed(), variance.log(), spread)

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
