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


class Moments(NamedTuple):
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
        self._weights = self._solve(observations.values)
        self._noise_variances = observations.noise_variances(hyperparameters.noise)
        self._level_variance = BLOCK_VARIANCE / block_count
        is_averaged = observations.blocks < block_count
        self._level_covariances = self._level_variance * is_averaged.to(covariance)

    def moments(self, points: Tensor, to_cells: Kernel) -> Moments:
        cross = self._cross(to_cells)
        whitened = self._whiten(cross)
        prior = prior_variances(points, self._observations.are_ranked, self.hyperparameters)
        explained = torch.linalg.vector_norm(whitened, dim=-1).square()
        # A posterior mean is a weighted sum of the values, and so carries their noise.
        shares = torch.linalg.solve_triangular(self._factor, whitened, upper=False, left=False)
        from_noise = shares.square_() @ self._noise_variances
        variances = (prior + self._level_variance - explained).maximum(from_noise)
        return Moments(cross @ self._weights, variances, from_noise)

    def shares(self, to_cells: Kernel) -> Tensor:
        """(n, 2) for one point, which `covariances_with` takes."""
        shares = self._solve(self._cross(to_cells)[0])
        return torch.column_stack([shares, self._solve(shares * self._noise_variances)])

    def covariances_with(self, to_point: Kernel, to_cells: Kernel, shares: Tensor) -> Tensor:
        """(2, m): the covariances with one point, and the parts of them that noise causes."""
        explained, from_noise = (self._cross(to_cells) @ shares).T
        prior = to_point(self.hyperparameters)[:, 0] + self._level_variance
        return torch.stack([prior - explained, from_noise])

    def whitened(self, to_cells: Kernel) -> Tensor:
        """(m, n), which `covariance` takes."""
        return self._whiten(self._cross(to_cells))

    def covariance(self, between: Kernel, left: Tensor, right: Tensor) -> Tensor:
        """Between two sets of points, each given as by `whitened`."""
        prior = between(self.hyperparameters).add_(self._level_variance)
        return prior.addmm_(left, right.T, alpha=-1)

    def block_levels(self) -> Tensor:
        """(blocks,): their posterior means."""
        return BLOCK_VARIANCE * self._observations.blocks.bincount(self._weights)

    def _cross(self, to_cells: Kernel) -> Tensor:
        return to_cells(self.hyperparameters).add_(self._level_covariances)

    def _whiten(self, cross: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor.T, cross, upper=True, left=False)

    def _solve(self, vector: Tensor) -> Tensor:
        return torch.cholesky_solve(vector.unsqueeze(-1), self._factor).squeeze(-1)
