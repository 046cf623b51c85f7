"""The rows as the process sees them: one standardised mean for each setting in each block."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchband._estimation.tally import Tally
from torchband._models.gaussian_process.kernel import LEAST_VARIANCE
from torchband._models.gaussian_process.warp import Warp
from torchband._models.linear import variances_of_rates
from torchband._models.rows import Rows, tally_of

# The prior variance of each block's level, which is as good as flat for standardised results.
# Rows without blocks are one block, whose level is the constant of the model.
BLOCK_VARIANCE = 100.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations:
    """For n cells, each of which is a setting in a block.

    A reward is `warp.inverse(center + scale * value)` in an average block.

    Attributes:
        points: (n, F), the cells' coordinates.
        are_ranked: (F,), which coordinates have an order.
        blocks: (n,), numbered from 0.
        values: (n,), the warped means, less the average of their block, over `scale`.
        noise_shares: (n,), the variance of each value over that of one result.
        known_noise: the variance of one result, or None if it is to be learnt.
        repeats: the degrees of freedom within cells.
        squares: the sum of squares within cells, over scale².
        block_means: (blocks,), the averages that were taken from the values.
    """

    points: Tensor
    are_ranked: Tensor
    blocks: Tensor
    values: Tensor
    noise_shares: Tensor
    known_noise: float | None
    repeats: float
    squares: float
    warp: Warp
    block_means: Tensor
    scale: float

    def __len__(self) -> int:
        return len(self.values)

    @property
    def center(self) -> float:
        return float(self.block_means.mean())

    def noise_variances(self, noise: Tensor) -> Tensor:
        """(n,): of the values, if one result has the variance `noise`."""
        return noise * self.noise_shares + LEAST_VARIANCE

    def covariance(self, of_settings: Tensor, noise: Tensor) -> Tensor:
        """(n, n): of the values, from the kernel of their settings, which is overwritten."""
        of_settings.add_(self.blocks.unsqueeze(-1) == self.blocks, alpha=BLOCK_VARIANCE)
        of_settings.diagonal().add_(self.noise_variances(noise))
        return of_settings

    def thinned(self, size: int) -> Self:
        """At most `size` cells, evenly spread over the order of their values.

        Equal values are ordered by the sums of the values that share their levels, so that no
        name of a level or a block decides which are kept.
        """
        if len(self) <= size:
            return self
        labels = [*self.points.T, self.blocks]
        level_sums = torch.stack([_group_means(column, self.values) for column in labels]).sum(0)
        order = np.lexsort([level_sums.numpy(), self.values.round(decimals=9).numpy()])
        kept = order[np.linspace(0, len(self) - 1, size).round().astype(int)]
        return replace(
            self,
            points=self.points[kept],
            blocks=self.blocks[kept],
            values=self.values[kept],
            noise_shares=self.noise_shares[kept],
        )

    def with_planned(self, points: Tensor, noise_shares: Tensor, block: int) -> Self:
        """With cells whose values are not known yet, and stand as 0."""
        return replace(
            self,
            points=torch.cat([self.points, points]),
            blocks=torch.cat([self.blocks, self.blocks.new_full((len(points),), block)]),
            values=torch.cat([self.values, torch.zeros_like(noise_shares)]),
            noise_shares=torch.cat([self.noise_shares, noise_shares]),
        )


def observe(
    rows: Rows,
    cells: np.ndarray,
    points: Tensor,
    are_ranked: Tensor,
    blocks: Tensor,
    noise_std: float | None,
) -> Observations:
    """`cells` gives each row's index into `points` (n, F) and `blocks` (n,)."""
    tally = Tally(*(field[0] for field in tally_of(cells, rows.rewards, len(points))))
    repeats = float((tally.counts - 1).sum())
    squares = float(tally.squares.sum())
    noise = squares / max(repeats, 1) if noise_std is None else noise_std**2
    noise_shares = 1 / tally.counts
    are_rates = noise_std is None and rows.are_binary
    if are_rates:
        noise = 1.0
        noise_shares *= variances_of_rates(tally)

    # With several blocks, a low mean may only show a poor day.
    warp = Warp() if are_rates or blocks.any() else Warp.of(tally.means, noise**0.5)
    means = warp.forward(tally.means)
    noise_shares *= warp.slopes(tally.means).square()
    block_means = blocks.bincount(means) / blocks.bincount()
    deviations = means - block_means[blocks]
    spread = deviations.square().sum() / max(len(means) - len(block_means), 1)
    scale = float(spread + noise * noise_shares.mean()) ** 0.5 or 1.0
    return Observations(
        points=points,
        are_ranked=are_ranked,
        blocks=blocks,
        values=deviations / scale,
        noise_shares=noise_shares,
        known_noise=noise / scale**2 if are_rates or noise_std is not None else None,
        repeats=repeats,
        squares=squares / scale**2,
        warp=warp,
        block_means=block_means,
        scale=scale,
    )


def _group_means(labels: Tensor, values: Tensor) -> Tensor:
    """(n,): for each value, the mean of those with the same label."""
    _, groups, sizes = labels.unique(return_inverse=True, return_counts=True)
    return (groups.bincount(values) / sizes)[groups]
