"""What the values of the rewards say of a noise whose size is unknown."""

from typing import NamedTuple

import torch
from torch import Tensor

# Half the range, by Hoeffding's lemma.
BINARY_NOISE_STD = 0.5
# Fewer rewards than this can all be 0 or 1 on any scale of whole numbers.
FEWEST_BINARY_ROWS = 10


class RewardRange(NamedTuple):
    """Every field is (trials,)."""

    low: Tensor
    high: Tensor
    unit: Tensor
    """Whether every reward has been 0 or ±1."""

    @classmethod
    def empty(cls, like: Tensor) -> "RewardRange":
        infinity = torch.full_like(like, torch.inf)
        return cls(infinity, -infinity, torch.ones_like(like, dtype=torch.bool))

    def with_rewards(self, rewards: Tensor) -> "RewardRange":
        """After rewards (trials, n), with n at least 1."""
        unit = ((rewards == 0) | (rewards.abs() == 1)).all(-1)
        low = self.low.minimum(rewards.amin(-1))
        high = self.high.maximum(rewards.amax(-1))
        return RewardRange(low, high, self.unit & unit)

    def covers(self, reward: float) -> bool:
        """For a single trial, a quick test that `with_rewards` would change nothing."""
        return not self.unit.item() and self.low.item() <= reward <= self.high.item()

    @property
    def binary(self) -> Tensor:
        """Whether every reward has been 0 or 1, or else 0 or −1, as when a rate is minimised."""
        return self.unit & (self.high - self.low <= 1)

    @property
    def scattered(self) -> Tensor:
        """Whether two rewards have differed."""
        return self.high > self.low

    def for_policies(self, estimate: Tensor, round: Tensor) -> Tensor:
        """A size for the noise that keeps a policy exploring where `estimate` would be about 0."""
        repeating = ~self.scattered & (round > 1)
        estimate = torch.where(repeating, self.high.abs(), estimate)
        return torch.where(self.binary & (round > 0), BINARY_NOISE_STD, estimate)
