"""A transform that squeezes poor results, so that a cliff far below the best misleads no fit.

A Gaussian process of transformed results is called warped (Snelson, Rasmussen and Ghahramani,
2003). This transform is not learnt, and leaves the better half in its own units.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

# The width, in units of the distance from the median to the best.
_WIDTH = 3.0


class Warp(NamedTuple):
    """A reward y below `pivot` becomes pivot − width·log(1 + (pivot − y)/width).

    Attributes:
        depth: that logarithm at the worst mean. The inverse goes on in a straight line from there,
            so that the lower end of an interval does not grow exponentially.
    """

    pivot: float = -math.inf
    width: float = 1.0
    depth: float = 0.0

    @classmethod
    def of(cls, means: Tensor, noise_std: float) -> Self:
        """For the measured settings' means."""
        median, best = float(means.quantile(0.5)), float(means.max())
        poor = float(means.quantile(0.25, interpolation="higher"))
        # The other two keep the width from vanishing where half of the means tie for the best.
        width = max(_WIDTH * (best - median), _WIDTH * noise_std, (median - poor) / 10)
        if width == 0:
            return cls()
        return cls(median, width, math.log1p((median - float(means.min())) / width))

    def forward(self, rewards: Tensor) -> Tensor:
        squeezed = self.pivot - self.width * self._drops(rewards).log1p()
        return torch.where(rewards < self.pivot, squeezed, rewards)

    def slopes(self, rewards: Tensor) -> Tensor:
        return 1 / (1 + self._drops(rewards))

    def inverse(self, values: Tensor) -> Tensor:
        drops = self._drops(values)
        curved = drops.clamp_max(self.depth)
        stretched = self.pivot - self.width * (curved.expm1() + (drops - curved) * curved.exp())
        return torch.where(values < self.pivot, stretched, values)

    def _drops(self, values: Tensor) -> Tensor:
        return (self.pivot - values).clamp_min(0) / self.width
