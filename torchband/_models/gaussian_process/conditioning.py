"""The process given its observations, at one value of the hyperparameters.

These are the equations of Rasmussen and Williams, *Gaussian Processes for Machine Learning*
(2006), chapter 2, for standardised values. The mean at a setting is taken in an average block.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchband._models.gaussian_process.hyperparameters import FitError
from torchband._models.gaussian_process.kernel import Hyperparameters, Kernel, prior_variances
from torchband._models.gaussian_process.observations import BLOCK_VARIANCE, Observations


class PosteriorMoments(NamedTuple):
    """Each is (m,). `from_noise` is the part of `variances` that the results' noise causes."""

    means: Tensor
    variances: Tensor
    from_noise: Tensor


class Component:
    """`block_count` says how many of the first blocks make the average one.

    Where a method takes `to_cells`, that is the kernel from its m points to the observations.
    """

    def __init__(
        self,
        observations: Observations,
        among_cells: Kernel,
        hyperparameters: Hyperparameters,
        block_count: int,
    ) -> None:
        self.hyperparameters = hyperparameters
        self._observations = observations
        covariance = observations.covariance(among_cells(hyperparameters), hyperparameters.noise)
        self._factor, failure = torch.linalg.cholesky_ex(covariance)
        if failure:
            raise FitError("the covariance of the results is singular")
        self._weights = torch.cholesky_solve(observations.values[:, None], self._factor)[:, 0]
        self._noise_variances = observations.noise_variances(hyperparameters.noise)
        self._level_variance = BLOCK_VARIANCE / block_count
        is_averaged = observations.blocks < block_count
        self._level_covariances = self._level_variance * is_averaged.to(covariance)

    def moments(self, points: Tensor, to_cells: Kernel) -> PosteriorMoments:
        cross = self._cross(to_cells)
        whitened = torch.linalg.solve_triangular(self._factor.T, cross, upper=True, left=False)
        prior = prior_variances(points, self._observations.are_ranked, self.hyperparameters)
        explained = torch.linalg.vector_norm(whitened, dim=-1).square()
        # A posterior mean is a weighted sum of the values, and so carries their noise.
        shares = torch.linalg.solve_triangular(self._factor, whitened, upper=False, left=False)
        from_noise = shares.square_() @ self._noise_variances
        variances = (prior + self._level_variance - explained).maximum(from_noise)
        return PosteriorMoments(cross @ self._weights, variances, from_noise)

    def shares(self, to_cells: Kernel) -> Tensor:
        """(n, m): the weight of each value in the posterior means at m points."""
        return torch.cholesky_solve(self._cross(to_cells).T, self._factor)

    def noise_weights(self, shares: Tensor) -> Tensor:
        """(n, m): from `shares`, the weights that give the noise's part of a covariance."""
        return torch.cholesky_solve(shares * self._noise_variances.unsqueeze(-1), self._factor)

    def prior_covariance(self, between: Kernel) -> Tensor:
        return between(self.hyperparameters).add_(self._level_variance)

    def weighted(self, to_cells: Kernel, weights: Tensor) -> Tensor:
        """(m, p): the prior covariances of m means with p weighted sums (n, p) of the values."""
        return self._cross(to_cells) @ weights

    def block_levels(self) -> Tensor:
        """(blocks,): their posterior means."""
        return BLOCK_VARIANCE * self._observations.blocks.bincount(self._weights)

    def _cross(self, to_cells: Kernel) -> Tensor:
        return to_cells(self.hyperparameters).add_(self._level_covariances)
