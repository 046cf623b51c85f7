"""The Pyro model."""

from contextlib import ExitStack
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchband._base import checks, labelled
from torchband._estimation.conjugate import InverseGamma, Noise
from torchband._estimation.regularizer import Regularizer, in_feature_order
from torchband._linalg.batched import full_precision
from torchband.bayes._distributions import Rewards, RidgePrior
from torchband.bayes._gaussian import solve
from torchband.bayes._regression import (
    Prior,
    checked_df,
    checked_noise,
    checked_regression,
    is_learnt,
)
from torchband.bayes._reweighting import reweighted


def model(
    x: checks.ArrayLike,
    y: checks.ArrayLike | None = None,
    regularizer: checks.ArrayLike = 1.0,
    *,
    noise_std: float | None = None,
    noise_prior: tuple[float, float] | None = None,
    likelihood: str = "gaussian",
    df: float | None = None,
) -> Tensor:
    """The Pyro model, to condition, to embed, or to give to your own inference.

    Its sites are "noise_variance" (only if σ is unknown), "theta" and "y". Batch axes are plates,
    and the rows are one event.

    Args:
        x: (*batch, n, d) features.
        y: (*batch, n) targets. With None they are drawn, which needs `noise_std` or `noise_prior`.
        regularizer: W₀, as a number, a (d,) diagonal or a (d, d) matrix.
        noise_std: σ, or None to infer it.
        noise_prior: the shape and scale of the inverse-gamma prior on σ².
        likelihood: "gaussian" or "student-t".
        df: the degrees of freedom of Student-t noise. By default 4.

    Returns:
        The value of the site "theta", of shape (*batch, d).

    Examples:
        >>> import torchband.bayes
        >>> import pyro
        >>> traced = pyro.poutine.trace(torchband.bayes.model)
        >>> trace = traced.get_trace([[1.0], [2.0]], [0.9, 2.1], noise_std=1.0)
        >>> trace.stochastic_nodes, trace.observation_nodes
        (['theta'], ['y'])
    """
    df = checked_df(likelihood, df)
    if is_learnt(regularizer):
        raise ValueError(
            "regularizer must hold numbers in the model, got 'evidence'; learn κ once, with `fit`"
        )
    matrix = in_feature_order(regularizer, labelled.column_names(x)).detach()
    observed = y is not None
    if not observed:
        x = checks.real_tensor("x", x)
    x, y = checks.regression_data(x, y if observed else x.new_zeros(x.shape[:-1]))
    noise = checked_noise(noise_std, noise_prior, y.new_zeros(y.shape[:-1]))
    if noise is None and not observed:
        raise ValueError("noise_std or noise_prior must be given when y is not, got neither")
    if noise is None:
        noise = _default_noise(x, y, matrix, df)
    prior = Prior(Regularizer.parse(matrix, x.shape[-1]))
    return JointModel(x, y if observed else None, prior, noise, df).model()


def _default_noise(x: Tensor, y: Tensor, regularizer: Tensor, df: float | None) -> InverseGamma:
    regression = checked_regression(
        x, y, regularizer, unpenalized=None, noise_std=None, noise_prior=None
    )
    fitted = solve(regression)
    if df is not None:
        fitted = reweighted(regression, fitted, df)
    noise = fitted.default_noise()
    return noise._replace(scale=noise.scale.to(x.dtype))


class JointModel(NamedTuple):
    """The joint distribution of σ², θ and y, from arguments that have been checked."""

    x: Tensor
    y: Tensor | None
    prior: Prior
    noise: Noise
    df: float | None
    """The degrees of freedom of Student-t noise, or None for Gaussian noise."""

    def model(self) -> Tensor:
        with self.plates():
            if isinstance(self.noise, InverseGamma):
                prior = dist.InverseGamma(self.x.new_tensor(self.noise.shape), self.noise.scale)
                noise_std = pyro.sample("noise_variance", prior).sqrt()
            else:
                noise_std = self.x.new_tensor(self.noise)
            strength = self.prior.strength
            scale = noise_std if strength is None else noise_std / strength.sqrt()
            theta = pyro.sample("theta", RidgePrior(self.prior.base, scale))
            # Unlike matmul, einsum does not copy x for each particle.
            with full_precision(self.x.device):
                center = torch.einsum("...nd,...d->...n", self.x, theta)
            pyro.sample("y", Rewards(center, noise_std, self.df), obs=self.y)
        return theta

    def plates(self) -> ExitStack:
        stack = ExitStack()
        batch = self.x.shape[:-2]
        for axis, size in enumerate(batch):
            stack.enter_context(pyro.plate(f"batch_{axis}", size, dim=axis - len(batch)))
        return stack

    def entry(self, at: tuple[int, ...]) -> "JointModel":
        """One problem of the batch."""
        noise = self.noise
        if isinstance(noise, InverseGamma):
            noise = noise._replace(scale=noise.scale[at])
        prior = self.prior
        if prior.strength is not None:
            prior = prior._replace(strength=prior.strength[at])
        return self._replace(
            x=self.x[at],
            y=None if self.y is None else self.y[at],
            prior=prior,
            noise=noise,
        )
