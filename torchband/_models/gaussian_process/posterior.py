"""What a fitted process says of a list of settings, in the terms of the protocol."""

import copy
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchband._estimation.tally import Tally
from torchband._models.gaussian_process.conditioning import PosteriorMoments
from torchband._models.gaussian_process.kernel import LEAST_VARIANCE
from torchband._models.gaussian_process.process import Process
from torchband._models.linear import variances_of_rates
from torchband._models.protocol import Differences, Posterior
from torchband._models.record import repeats_show_the_noise
from torchband._models.variance_components import CONFIRMATIONS, allowance_for_unequal_noise

# Draws are exact among so many contenders, or among fewer if the candidates are very many.
_MOST_JOINT = 256
_MOST_LOADINGS = 4 * 10**6
_NEGLIGIBLE_EIGENVALUE = 1e-10
# The presumed excess of noise, summed over the measured candidates, is that of so many.
_MOST_NOISY = 16


class Measured(NamedTuple):
    """What a posterior needs of the rows beside the process.

    Attributes:
        tally: of the listed settings, with the effects of blocks set aside.
        is_proper: whether the rows show any scale.
        are_rates: whether the results are 0 or 1, with the variances of their rates.
        has_blocks: whether pending asks will open a new block.
    """

    tally: Tally
    is_proper: bool
    are_rates: bool
    has_blocks: bool


class ProcessPosterior(Posterior):
    """At the coordinates `points` (K, F), as a batch of one trial."""

    degrees_of_freedom: Tensor
    _differences: dict[int, Differences]
    _loadings: dict[int, Tensor]

    def __init__(self, process: Process, points: Tensor, measured: Measured) -> None:
        self.process = process
        self._points = points
        self._measured = measured
        moments = process.moments(points)
        self.means = moments.means.unsqueeze(0)
        self._set_variances(moments)
        self.weights = torch.full_like(self.means[..., 0], 1 / len(moments.means))
        self.is_known = points.new_ones(1, len(points), dtype=torch.bool)
        self.is_proper = self.is_ready = self.is_known.new_tensor([measured.is_proper])

    def differences(self, leader: Tensor) -> Differences:
        index = int(leader)
        if index not in self._differences:
            own = torch.stack([self.variances[0], self._from_noise])
            shared = self.process.covariances_with(self._points, self._points[leader])
            variances, from_noise = (own + own[..., leader] - 2 * shared).clamp_min(0)
            variances = variances.maximum(from_noise)
            means = self.means - self.means[..., leader]
            means[..., index] = -torch.inf
            degrees = self.process.degrees_of_freedom(variances, from_noise)
            self._differences[index] = Differences(means, variances[None], degrees[None])
        return self._differences[index]

    def narrowed(self, pending: Tensor) -> Self:
        """With blocks, the pending rows share a new one."""
        asked = pending[0].nonzero().squeeze(-1)
        narrowed = copy.copy(self)
        narrowed.process = self.process.with_planned(
            self._points[asked],
            self._noise_shares[asked] / pending[0, asked],
            in_new_block=self._measured.has_blocks,
        )
        narrowed._set_variances(narrowed.process.moments(self._points))
        return narrowed

    def draw(self, component: int, count: int, generator: np.random.Generator) -> np.ndarray:
        """Jointly among the contenders. Given those, the other candidates are independent."""
        if component not in self._loadings:
            self._loadings = {component: self._loadings_on_contenders(component)}
        loadings = self._loadings[component]
        own = (self.variances[0, component] - loadings.square().sum(-1)).clamp_min(0).sqrt()
        errors = generator.standard_normal((count, loadings.shape[1])) @ loadings.numpy().T
        errors += own.numpy() * generator.standard_normal(errors.shape)
        # χ²/ν is nearly the cube of a normal (Wilson and Hilferty, 1931). So one normal for each
        # draw gives every candidate the tails of its own degrees of freedom.
        spread = 2 / (9 * self.degrees_of_freedom[0, component].numpy())
        root = np.abs(1 - spread + np.sqrt(spread) * generator.standard_normal((count, 1)))
        return self.means[0, component].numpy() + errors / (root * np.sqrt(root))

    def covariance(self, chosen: Tensor) -> Tensor:
        """(components, m, m), among the chosen candidates (m,)."""
        return self.process.covariance(self._points[chosen], self._points[chosen])

    def is_confirmed(self, leader: Tensor) -> Tensor:
        tally = self._measured.tally
        count = tally.counts[:, int(leader)]
        if not self.learns_noise:
            return count > 0
        return (count >= CONFIRMATIONS) & repeats_show_the_noise(tally)

    def unequal_noise_allowance(self, leader: Tensor) -> Tensor | None:
        """As in the linear model, but among many settings only a few are presumed to be noisy."""
        if not self.learns_noise:
            return None
        tally = self._measured.tally
        warped = tally._replace(squares=tally.squares * self._noise_shares)
        ordinary_rows = max(int(tally.counts.count_nonzero()) / _MOST_NOISY - 1, 0)
        noise = self.noise_variances
        return allowance_for_unequal_noise(warped, self.variances, noise, leader, ordinary_rows)

    def to_rewards(self, values: Tensor) -> Tensor:
        return self.process.observations.warp.inverse(values)

    @property
    def learns_noise(self) -> bool:
        return self.process.observations.known_noise is None

    @property
    def noise_variances(self) -> Tensor:
        """(1, components, K): of one more result at each candidate."""
        least = LEAST_VARIANCE * self.process.observations.scale**2
        return self.process.noise_variances[None, :, None] * self._noise_shares + least

    @property
    def _noise_shares(self) -> Tensor:
        """(K,): the variance of a warped result at each candidate, over that of a good one."""
        tally = self._measured.tally
        if self._measured.are_rates:
            return variances_of_rates(tally)[0]
        slopes = self.process.observations.warp.slopes(tally.means[0])
        return torch.where(tally.counts[0] > 0, slopes.square(), 1.0)

    def _set_variances(self, moments: PosteriorMoments) -> None:
        self.variances = moments.variances.unsqueeze(0)
        self._from_noise = moments.from_noise
        self.degrees_of_freedom = self.process.degrees_of_freedom(self.variances, self._from_noise)
        self._differences = {}
        self._loadings = {}

    def _loadings_on_contenders(self, component: int) -> Tensor:
        """(K, r): the covariances with r independent normals that determine the contenders."""
        upper_bounds = self.means[0, component] + 2 * self.variances[0, component].sqrt()
        count = min(len(upper_bounds), _MOST_JOINT, _MOST_LOADINGS // len(upper_bounds))
        contenders = upper_bounds.topk(count).indices
        (covariance,) = self.process.covariance(self._points, self._points[contenders], component)
        # By correlations, so that a precise candidate is not lost beside a vague one.
        covariance /= self.variances[0, component, contenders].sqrt()
        correlation = covariance[contenders] / self.variances[0, component, contenders, None].sqrt()
        eigenvalues, axes = torch.linalg.eigh(correlation)
        kept = eigenvalues > _NEGLIGIBLE_EIGENVALUE * eigenvalues[-1]
        return covariance @ (axes[:, kept] / eigenvalues[kept].sqrt())
