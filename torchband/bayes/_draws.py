"""Joint draws of θ and σ."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchband._linalg.batched import full_precision

CHAINS = 4


class Draws(NamedTuple):
    """One chain after another."""

    theta: Tensor
    """(*batch, draws, d)."""
    noise_std: Tensor
    """(*batch, draws)."""

    def to(self, dtype: torch.dtype) -> "Draws":
        return Draws(self.theta.to(dtype), self.noise_std.to(dtype))

    def by_chain(self) -> dict[str, np.ndarray]:
        """With the axes (chain, draw) first. A known σ is left out."""
        variables = {"theta": self.theta.movedim(-2, 0)}
        if (self.noise_std != self.noise_std[..., :1]).any():
            variables["noise_std"] = self.noise_std.movedim(-1, 0)
        return {
            name: values.unflatten(0, (CHAINS, -1)).numpy(force=True).copy()
            for name, values in variables.items()
        }


def conjugate_draws(
    mean: Tensor, root: Tensor, noise_std: Tensor, freedom: Tensor | None, count: int
) -> Draws:
    """σ = c · noise_std and θ = mean + c · root z, where 1/c² ~ χ²(freedom)/freedom, or c = 1."""
    if freedom is None:
        stretch = noise_std.new_ones(*noise_std.shape, count)
    else:
        precision = torch.distributions.Gamma(freedom / 2, freedom / 2).sample((count,))
        stretch = precision.rsqrt().movedim(0, -1)
    normals = mean.new_empty(*stretch.shape, mean.shape[-1]).normal_()
    with full_precision(mean.device):
        theta = mean.unsqueeze(-2) + stretch.unsqueeze(-1) * (normals @ root.mT)
    return Draws(theta, stretch * noise_std.unsqueeze(-1))
