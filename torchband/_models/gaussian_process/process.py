"""A fitted process, which can be read at any settings."""

from collections.abc import Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from torchband._models.gaussian_process.conditioning import Component, PosteriorMoments
from torchband._models.gaussian_process.hyperparameters import MarginalPosterior
from torchband._models.gaussian_process.kernel import Hyperparameters, Kernel
from torchband._models.gaussian_process.observations import Observations

# The hyperparameters are learnt from at most this many cells.
_MOST_FITTED_CELLS = 500
# Real responses have more lone peaks than a normal allows, so a mean far from all rows has
# Student's tails. This value was chosen on published grids, as docs/model.md describes.
_SHAPE_DEGREES = 7.0
_FEWEST_NOISE_DEGREES = 3.0
_MOST_DEGREES = 1e4
_ENTRIES_AT_ONCE = 2**18
_FEWEST_POINTS_AT_ONCE = 256


class Process:
    """A mixture with one component for each value of the hyperparameters, all equally likely.

    Means and variances are in the units of the warped rewards, for C components and m points.
    """

    def __init__(
        self,
        observations: Observations,
        hyperparameters: Sequence[Hyperparameters],
        noise_degrees: float,
        block_count: int,
    ) -> None:
        self.observations = observations
        self._noise_degrees = noise_degrees
        self._block_count = block_count
        among_cells = self._to_cells(observations.points)
        self._components = [
            Component(observations, among_cells, each, block_count) for each in hyperparameters
        ]
        self._unit = observations.scale**2
        self.noise_variances = self._unit * torch.stack([each.noise for each in hyperparameters])
        local = torch.stack([each.interaction + each.nugget for each in hyperparameters])
        self._local_variances = self._unit * local.unsqueeze(-1)

    @classmethod
    def fitted(cls, observations: Observations, *, at_mode: bool) -> Self:
        """`at_mode` keeps one component, at the likeliest hyperparameters, in place of eight."""
        laplace = MarginalPosterior(observations.thinned(_MOST_FITTED_CELLS)).laplace()
        points = laplace.mode.unsqueeze(0) if at_mode else laplace.spread_points()
        # The logarithm of a variance on ν degrees of freedom has a variance of about 2/ν.
        noise_degrees = (2 / laplace.covariance[-1, -1]).clamp(_FEWEST_NOISE_DEGREES, _MOST_DEGREES)
        hyperparameters = [Hyperparameters.from_logarithms(point) for point in points]
        block_count = int(observations.blocks.max()) + 1
        return cls(observations, hyperparameters, float(noise_degrees), block_count)

    def with_planned(self, points: Tensor, noise_shares: Tensor, *, in_new_block: bool) -> Self:
        """Its variances are those after more results. Its means have no meaning."""
        block = self._block_count if in_new_block else 0
        observations = self.observations.with_planned(points, noise_shares, block)
        hyperparameters = [component.hyperparameters for component in self._components]
        return type(self)(observations, hyperparameters, self._noise_degrees, self._block_count)

    def moments(self, points: Tensor) -> PosteriorMoments:
        """Each is (C, m)."""
        pieces = [
            torch.stack([torch.stack(each.moments(some, to_cells)) for each in self._components])
            for some, to_cells in self._in_pieces(points)
        ]
        means, variances, from_noise = torch.cat(pieces, dim=-1).unbind(1)
        means = self.observations.center + self.observations.scale * means
        return PosteriorMoments(means, self._unit * variances, self._unit * from_noise)

    def covariances_with(self, points: Tensor, point: Tensor) -> Tensor:
        """(2, C, m): the covariances with one point (1, F), and their parts from noise."""
        from_point = self._to_cells(point)
        weights = []
        for component in self._components:
            shares = component.shares(from_point)
            weights.append(torch.column_stack([shares, component.noise_weights(shares)]))
        prior, weighted = self._prior_and_weighted(points, point, self._components, weights)
        explained, from_noise = weighted.unbind(-1)
        return self._unit * torch.stack([prior.squeeze(-1) - explained, from_noise])

    def covariance(self, points: Tensor, others: Tensor, component: int | None = None) -> Tensor:
        """(C, m, len(others)), or with C = 1 for one component."""
        chosen = self._components if component is None else [self._components[component]]
        from_others = self._to_cells(others)
        shares = [each.shares(from_others) for each in chosen]
        prior, explained = self._prior_and_weighted(points, others, chosen, shares)
        return prior.sub_(explained).mul_(self._unit)

    def degrees_of_freedom(self, variances: Tensor, from_noise: Tensor) -> Tensor:
        """(C, m): of the sum of two uncertain variances, by the formula of Satterthwaite (1946).

        One is from noise, and the other from the unknown shape. The more of the shape the rows
        around a setting have revealed, the lighter are the tails of the rest.
        """
        noisy = (from_noise / variances).nan_to_num(1.0).clamp(0, 1)
        unrevealed = ((1 - noisy) * variances / self._local_variances).clamp_max(1).sqrt()
        from_shape = (1 - noisy).square() * unrevealed / _SHAPE_DEGREES
        return 1 / (from_shape + noisy.square() / self._noise_degrees).clamp_min(1 / _MOST_DEGREES)

    def block_effects(self) -> Tensor:
        """(blocks,): their posterior means, up to a constant."""
        levels = torch.stack([component.block_levels() for component in self._components])
        return self.observations.block_means + self.observations.scale * levels.mean(0)

    def _prior_and_weighted(
        self, points: Tensor, others: Tensor, components: list[Component], weights: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The points' prior covariances with `others`, and with weighted sums of the values."""
        priors = []
        weighted = []
        for some, to_cells in self._in_pieces(points):
            between = Kernel(some, others, self.observations.are_ranked)
            priors.append(torch.stack([each.prior_covariance(between) for each in components]))
            pairs = zip(components, weights, strict=True)
            weighted.append(torch.stack([each.weighted(to_cells, own) for each, own in pairs]))
        return torch.cat(priors, dim=1), torch.cat(weighted, dim=1)

    def _to_cells(self, points: Tensor) -> Kernel:
        return Kernel(points, self.observations.points, self.observations.are_ranked)

    def _in_pieces(self, points: Tensor) -> Iterator[tuple[Tensor, Kernel]]:
        size = max(_ENTRIES_AT_ONCE // len(self.observations), _FEWEST_POINTS_AT_ONCE)
        return ((some, self._to_cells(some)) for some in points.split(size))
