"""The posterior of the hyperparameters: its mode, and a few points that stand for its spread.

The mode is found by Newton's method with the average information in place of the Hessian
(Gilmour, Thompson and Cullis, 1995), which needs one inverse for each step and about five steps.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchband._models.gaussian_process.kernel import LEAST_VARIANCE, Hyperparameters, Kernel
from torchband._models.gaussian_process.observations import Observations

_MOST_STEPS = 100
_LONGEST_STEP = 1.5
_MOST_HALVINGS = 12
_LEAST_SHARE_OF_GAIN = 0.1
# The search ends when a full step promises to gain less than this in log density.
_TOLERANCE = 0.01
_SPREAD_POINTS = 8


class FitError(ArithmeticError):
    """The process could not be fitted to these rows."""


class Laplace(NamedTuple):
    """A normal approximation to the posterior of the logarithms (2F + 3,)."""

    mode: Tensor
    covariance: Tensor

    def spread_points(self) -> Tensor:
        """(8, 2F + 3): points with the mode as their mean, about one deviation out on every axis.

        Their signs form a Hadamard design, so no random number enters the fit. The design has
        seven columns, which are dealt out by the size of the rates, and not by the order or the
        names of the factors.
        """
        factor_count = (len(self.mode) - 3) // 2
        main_effects, rates = self.mode[:-3].round(decimals=6).view(2, -1).numpy()
        places = np.lexsort([main_effects, rates]).argsort()
        design = scipy.linalg.hadamard(_SPREAD_POINTS)[:, 1:]
        columns = np.concatenate([places + factor_count + 3, places, factor_count + np.arange(3)])
        signs = torch.from_numpy(design[:, columns % design.shape[1]]).to(self.mode)
        variances, axes = torch.linalg.eigh(self.covariance)
        return self.mode + signs @ (axes * variances.clamp_min(0).sqrt()) @ axes.T


class _Trial(NamedTuple):
    """The negative log posterior at one point, and what its derivatives need again."""

    logarithms: Tensor
    loss: float
    factor: Tensor
    weights: Tensor


def prior(are_ranked: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of the logarithms, which are normal.

    The more factors there are, the less each is expected to matter. Main effects, and rates, also
    share a common part, so that what is learnt of some factors carries over to the others.
    """
    count = len(are_ranked)
    rates = [3 / count**0.5 if is_ranked else 2 / count for is_ranked in are_ranked.tolist()]
    medians = [*[0.4 / count] * count, *rates, 0.8, 0.01, 0.04]
    own = torch.eye(count, dtype=torch.float64, device="cpu")
    others = own.new_tensor([1.0, 1.5, 2.0]).square().diag()
    return own.new_tensor(medians).log(), torch.block_diag(own + 0.5, 0.8 * own + 0.25, others)


class MarginalPosterior:
    """The density of the logarithms, with the means integrated out."""

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._kernel = Kernel(observations.points, observations.points, observations.are_ranked)
        self._main_effects = self._kernel.main_effects()
        self._prior_mean, covariance = prior(observations.are_ranked)
        self._prior_precision = covariance.inverse()
        # Repeats that agree exactly would otherwise draw the noise towards 0 without end.
        self._squares = observations.squares + LEAST_VARIANCE * observations.repeats
        self._start = self._prior_mean.clone()
        known_noise = observations.known_noise
        if known_noise is not None:
            self._start[-1] = math.log(known_noise + LEAST_VARIANCE)
        elif observations.repeats:
            self._start[-1] = math.log(self._squares / observations.repeats)
        self._free = slice(None if known_noise is None else -1)

    def laplace(self) -> Laplace:
        """Raises FitError if the search fails."""
        free = self._free
        trial = self.at(self._start)
        for _ in range(_MOST_STEPS):
            if not math.isfinite(trial.loss):
                raise FitError("the covariance of the results is singular or overflows")
            gradient, information = self.derivatives(trial)
            covariance = torch.zeros_like(information)
            covariance[free, free] = information[free, free].inverse()
            step = -covariance @ gradient
            is_settled = -step @ gradient / 2 < _TOLERANCE
            better = None if is_settled else self._downhill(trial, step, gradient)
            if better is None:
                return Laplace(trial.logarithms, covariance)
            trial = better
        raise FitError(f"its hyperparameters did not settle in {_MOST_STEPS} steps")

    def at(self, logarithms: Tensor) -> _Trial:
        observations = self._observations
        hyperparameters = Hyperparameters.from_logarithms(logarithms)
        covariance = observations.covariance(self._kernel(hyperparameters), hyperparameters.noise)
        factor, failure = torch.linalg.cholesky_ex(covariance)
        weights = torch.cholesky_solve(observations.values.unsqueeze(-1), factor).squeeze(-1)
        offset = logarithms - self._prior_mean
        between = weights @ observations.values + 2 * factor.diagonal().log().sum()
        within = observations.repeats * logarithms[-1] + self._squares / hyperparameters.noise
        if observations.known_noise is not None:
            within = torch.zeros_like(within)
        loss = float(between + within + offset @ self._prior_precision @ offset) / 2
        return _Trial(logarithms, math.inf if failure else loss, factor, weights)

    def derivatives(self, trial: _Trial) -> tuple[Tensor, Tensor]:
        """The gradient of the loss, and its average information.

        With C the covariance of the values y, α = C⁻¹y, and C_j the derivative of C by the j-th
        logarithm, they are ½tr((C⁻¹ − ααᵀ)C_j) and ½(C_iα)ᵀC⁻¹(C_jα).
        """
        observations = self._observations
        hyperparameters = Hyperparameters.from_logarithms(trial.logarithms)
        interaction = self._kernel.interaction(hyperparameters)
        nugget = torch.zeros_like(interaction)
        nugget[self._kernel.same_setting] = trial.logarithms[-2].exp()
        noise = (hyperparameters.noise * observations.noise_shares).diag()
        derivatives = [
            hyperparameters.main_effects[:, None, None] * self._main_effects,
            self._kernel.rate_elasticities(hyperparameters).mul_(interaction),
            torch.stack([interaction, nugget, noise]),
        ]
        precision = torch.cholesky_inverse(trial.factor)
        residual = precision.addr(trial.weights, trial.weights, alpha=-1).flatten()
        gradient = torch.cat([group.flatten(1) @ residual for group in derivatives]) / 2
        shifts = torch.cat([group @ trial.weights for group in derivatives])
        information = shifts @ precision @ shifts.T / 2

        scatter = self._squares / hyperparameters.noise
        gradient[-1] += (observations.repeats - scatter) / 2
        information[-1, -1] += (observations.repeats + scatter) / 4
        gradient += self._prior_precision @ (trial.logarithms - self._prior_mean)
        return gradient, information + self._prior_precision

    def _downhill(self, trial: _Trial, step: Tensor, gradient: Tensor) -> _Trial | None:
        """The first halving of the step that gains enough; None if only rounding is left.

        A step that gained just a little would zigzag across a valley (Armijo, 1966).
        """
        step = step / max(1.0, float(step.abs().max()) / _LONGEST_STEP)
        for _ in range(_MOST_HALVINGS):
            attempt = self.at(trial.logarithms + step)
            if attempt.loss < trial.loss + _LEAST_SHARE_OF_GAIN * float(step @ gradient):
                return attempt
            step = step / 2
        return None
