"""The distributions of the model and of its predictions, and joint draws of θ and σ."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from scipy import special, stats
from torch import Tensor

from torchband._base import checks
from torchband._estimation.regularizer import Regularizer
from torchband._linalg.batched import full_precision
from torchband._linalg.triangular import log_det

_MOST_STEPS = 60
CHAINS = 4


class RidgePrior(dist.TorchDistribution):
    """N(0, scale² W₀⁻¹), and flat in the directions where W₀ is singular."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    has_rsample = True

    def __init__(self, regularizer: Regularizer, scale: Tensor) -> None:
        self.regularizer = regularizer
        self.scale = scale
        super().__init__(scale.shape, regularizer.matrix.shape[:1], validate_args=False)

    def expand(self, batch_shape: torch.Size, _instance: Any = None) -> "RidgePrior":
        return RidgePrior(self.regularizer, self.scale.expand(batch_shape))

    @property
    def mean(self) -> Tensor:
        return self.scale.new_zeros(self.shape())

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        self.regularizer.require_definite("to draw θ from the prior")
        normals = self.scale.new_empty(self.shape(torch.Size(sample_shape))).normal_()
        with full_precision(normals.device):
            return normals @ self.regularizer.root.to(normals).T * self.scale[..., None]

    def log_prob(self, value: Tensor) -> Tensor:
        prior = self.regularizer
        with full_precision(value.device):
            energy = (value @ prior.factor.to(value).T).square().sum(-1) / self.scale.square()
        constant = float(log_det(prior.factor)) if prior.is_definite else 0.0
        constant -= prior.rank * math.log(2 * math.pi)
        return (constant - energy) / 2 - prior.rank * self.scale.log()


class Rewards(dist.Independent):
    """Rows (..., n) that share one σ (...), so that their density takes few passes over them."""

    def __init__(self, center: Tensor, noise_std: Tensor, df: float | None) -> None:
        super().__init__(noisy(center, noise_std.unsqueeze(-1), df), 1)
        self.noise_std = noise_std
        self.df = df

    def expand(self, batch_shape: torch.Size, _instance: Any = None) -> "Rewards":
        return Rewards(self.base_dist.loc.expand(*batch_shape, -1), self.noise_std, self.df)

    def log_prob(self, value: Tensor) -> Tensor:
        squares = (self.base_dist.loc - value).square()
        variance = self.noise_std.square()
        if self.df is None:
            energy = squares.sum(-1) / variance
            constant = math.log(2 * math.pi) / 2
        else:
            energy = (self.df + 1) * (squares / (self.df * variance.unsqueeze(-1))).log1p().sum(-1)
            constant = math.log(self.df * math.pi) / 2
            constant += math.lgamma(self.df / 2) - math.lgamma((self.df + 1) / 2)
        return -energy / 2 - value.shape[-1] * (self.noise_std.log() + constant)


class StudentT(dist.StudentT):
    """Adds the quantiles that prediction intervals need and torch lacks, without gradients."""

    def cdf(self, value: checks.ArrayLike) -> Tensor:
        score = (_as_doubles(value) - as_array(self.loc)) / as_array(self.scale)
        return self.loc.new_tensor(special.stdtr(as_array(self.df), score))

    def icdf(self, value: checks.ArrayLike) -> Tensor:
        df = as_array(self.df)
        if (
            df.size and df.min() == df.max()
        ):  # a quantile is slow, and a mixture has thousands alike
            df = df.flat[0]
        score = stats.t.ppf(_as_doubles(value), df)
        return self.loc.new_tensor(as_array(self.loc) + score * as_array(self.scale))


class Mixture(dist.MixtureSameFamily):
    """Adds the quantiles that torch's mixture lacks, without gradients."""

    @torch.no_grad()
    def icdf(self, value: checks.ArrayLike) -> Tensor:
        components = self.component_distribution
        level = torch.as_tensor(value, dtype=components.loc.dtype, device=components.loc.device)
        # The mixture's quantile lies among those of its components. Newton's method finds it,
        # with a bisection in place of any step that would leave the bracket.
        quantiles = components.icdf(level.unsqueeze(-1))
        lower, upper = quantiles.aminmax(dim=-1)
        point = quantiles.mean(-1)
        tolerance = torch.finfo(point.dtype).eps ** 0.5 * components.scale.amin(-1)
        for _ in range(_MOST_STEPS):
            excess = components.cdf(point.unsqueeze(-1)).mean(-1) - level
            lower = torch.where(excess < 0, point, lower)
            upper = torch.where(excess > 0, point, upper)
            newton = point - excess / components.log_prob(point.unsqueeze(-1)).exp().mean(-1)
            previous = point
            point = torch.where((lower <= newton) & (newton <= upper), newton, (lower + upper) / 2)
            if not ((point - previous).abs() > tolerance).any():
                break
        return point


def noisy(center: Tensor, scale: Tensor, df: Tensor | float | None) -> Any:
    """A Student-t distribution about `center`, or a Gaussian one if `df` is None."""
    return dist.Normal(center, scale) if df is None else StudentT(df, center, scale)


def equal_mixture(centers: Tensor, scales: Tensor, df: float | None) -> Mixture:
    """Mix `noisy` distributions with equal weights along the last axis."""
    return Mixture(dist.Categorical(logits=torch.zeros_like(centers)), noisy(centers, scales, df))


def margin_of_error(scale: Tensor, tail: float, dof: Tensor | None) -> Tensor:
    """What `scale` (*batch, k) times a t or a normal variable exceeds with probability `tail`."""
    if dof is None:
        return scale * stats.norm.isf(tail)
    return scale * scale.new_tensor(stats.t.isf(tail, as_array(dof))).unsqueeze(-1)


def _as_doubles(value: checks.ArrayLike) -> np.ndarray:
    return as_array(torch.as_tensor(value, dtype=torch.float64))


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.double().numpy(force=True)


class Draws(NamedTuple):
    """The chains lie end to end along the axis of draws."""

    theta: Tensor
    """(*batch, draws, d)."""
    noise_std: Tensor
    """(*batch, draws)."""

    def to(self, dtype: torch.dtype) -> "Draws":
        return Draws(self.theta.to(dtype), self.noise_std.to(dtype))

    def by_chain(self) -> dict[str, np.ndarray]:
        """Arrays whose first axes are (chain, draw), as ArviZ wants. A known σ is left out."""
        variables = {"theta": self.theta.movedim(-2, 0)}
        if (self.noise_std != self.noise_std[..., :1]).any():
            variables["noise_std"] = self.noise_std.movedim(-1, 0)
        return {
            name: values.unflatten(0, (CHAINS, -1)).numpy(force=True).copy()
            for name, values in variables.items()
        }


def conjugate_draws(
    mean: Tensor, root: Tensor, noise_std: Tensor, dof: Tensor | None, count: int
) -> Draws:
    """σ = c · noise_std and θ = mean + c · root z, with 1/c² ~ χ²(ν)/ν, or c = 1 for a known σ."""
    if dof is None:
        stretch = noise_std.new_ones(*noise_std.shape, count)
    else:
        precision = torch.distributions.Gamma(dof / 2, dof / 2).sample((count,))
        stretch = precision.rsqrt().movedim(0, -1)
    normals = mean.new_empty(*stretch.shape, mean.shape[-1]).normal_()
    with full_precision(mean.device):
        theta = mean.unsqueeze(-2) + stretch.unsqueeze(-1) * (normals @ root.mT)
    return Draws(theta, stretch * noise_std.unsqueeze(-1))
