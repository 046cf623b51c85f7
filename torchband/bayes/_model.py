"""The Pyro model."""

import math
from contextlib import ExitStack
from typing import Any, ClassVar, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchband import _checks
from torchband._estimation.regularizer import Regularizer
from torchband._estimation.summary import summarize
from torchband._linalg.triangular import log_det
from torchband.bayes._noise import InverseGamma, Noise, checked_noise, default_prior


def model(
    x: _checks.ArrayLike,
    y: _checks.ArrayLike | None = None,
    regularizer: _checks.ArrayLike = 1.0,
    *,
    noise_std: float | None = None,
    noise_prior: tuple[float, float] | None = None,
) -> Tensor:
    """The Pyro model, to condition, to embed, or to give to your own inference. Returns θ.

    Its sites are "noise_variance" (only if σ is unknown), "theta" and "y". Batch axes are plates,
    and the rows are one event. The arguments are those of `fit`. With `y=None` it draws y, and
    needs `noise_std` or `noise_prior`.
    """
    observed = y is not None
    if not observed:
        x = _checks.real_tensor("x", x)
    x, y = _checks.regression_data(x, y if observed else x.new_zeros(x.shape[:-1]))
    prior = Regularizer.parse(regularizer, x.shape[-1])
    noise = checked_noise(noise_std, noise_prior, y.new_zeros(y.shape[:-1]))
    if noise is None and not observed:
        raise ValueError("noise_std or noise_prior must be given when y is not, got neither")
    noise = default_prior(summarize(x, y, prior), prior) if noise is None else noise
    return Problem(x, y if observed else None, prior, noise).model()


class Problem(NamedTuple):
    """The model's arguments, checked once."""

    x: Tensor
    y: Tensor | None
    regularizer: Regularizer
    noise: Noise

    def model(self) -> Tensor:
        with self.plates():
            if isinstance(self.noise, InverseGamma):
                prior = dist.InverseGamma(self.x.new_tensor(self.noise.shape), self.noise.scale)
                noise_std = pyro.sample("noise_variance", prior).sqrt()
            else:
                noise_std = self.x.new_tensor(self.noise)
            theta = pyro.sample("theta", RidgePrior(self.regularizer, noise_std))
            # Unlike matmul, einsum does not copy x for each particle.
            mean = torch.einsum("...nd,...d->...n", self.x, theta)
            pyro.sample("y", Rewards(mean, noise_std), obs=self.y)
        return theta

    def plates(self) -> ExitStack:
        stack, batch = ExitStack(), self.x.shape[:-2]
        for axis, size in enumerate(batch):
            stack.enter_context(pyro.plate(f"batch_{axis}", size, dim=axis - len(batch)))
        return stack


class Rewards(dist.Independent):
    """Normal rows (..., n) that share one σ (...), so their density takes few passes over them."""

    def __init__(self, mean: Tensor, noise_std: Tensor) -> None:
        super().__init__(dist.Normal(mean, noise_std.unsqueeze(-1)), 1)
        self.noise_std = noise_std

    def expand(self, batch_shape: torch.Size, _instance: Any = None) -> "Rewards":
        return Rewards(self.mean.expand(*batch_shape, -1), self.noise_std)

    def log_prob(self, value: Tensor) -> Tensor:
        energy = (self.mean - value).square().sum(-1) / self.noise_std.square()
        return -energy / 2 - value.shape[-1] * (self.noise_std.log() + math.log(2 * math.pi) / 2)


class RidgePrior(dist.TorchDistribution):
    """N(0, σ²W₀⁻¹), and flat in the directions where W₀ is singular."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    has_rsample = True

    def __init__(self, regularizer: Regularizer, noise_std: Tensor) -> None:
        self.regularizer, self.noise_std = regularizer, noise_std
        super().__init__(noise_std.shape, regularizer.matrix.shape[:1], validate_args=False)

    def expand(self, batch_shape: torch.Size, _instance: Any = None) -> "RidgePrior":
        return RidgePrior(self.regularizer, self.noise_std.expand(batch_shape))

    @property
    def mean(self) -> Tensor:
        return self.noise_std.new_zeros(self.shape())

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        self.regularizer.require_definite("to draw θ from the prior")
        normals = self.noise_std.new_empty(self.shape(torch.Size(sample_shape))).normal_()
        return normals @ self.regularizer.root.to(normals).T * self.noise_std[..., None]

    def log_prob(self, value: Tensor) -> Tensor:
        prior = self.regularizer
        energy = (value @ prior.factor.to(value).T).square().sum(-1) / self.noise_std.square()
        constant = float(log_det(prior.factor)) if prior.is_definite else 0.0
        constant -= prior.rank * math.log(2 * math.pi)
        return (constant - energy) / 2 - prior.rank * self.noise_std.log()
