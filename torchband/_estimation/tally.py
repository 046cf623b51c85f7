"""Each arm's count, mean and squares: all that can be known of it without a model."""

from typing import NamedTuple

import torch
from torch import Tensor

# Sums of the squares of larger rewards could overflow.
LARGEST_REWARD = 1e100


class Tally(NamedTuple):
    """The rewards of each arm. Every field is (trials, K) in float64.

    Attributes:
        counts: how many.
        means: their mean, and 0 for an arm that has none.
        squares: the sum of their squared distances from that mean.
    """

    counts: Tensor
    means: Tensor
    squares: Tensor

    @classmethod
    def zeros(cls, trials: int, arms: int, device: torch.device) -> "Tally":
        zeros = torch.zeros(trials, arms, dtype=torch.float64, device=device)
        return cls(zeros, zeros.clone(), zeros.clone())

    def merged(self, other: "Tally") -> "Tally":
        """The tally of both, by the update of Chan, Golub and LeVeque (1979), which is stable."""
        counts = self.counts + other.counts
        share = other.counts / (counts.clamp_min(1) if isinstance(counts, Tensor) else counts)
        shift = other.means - self.means
        between = self.counts * share * (shift * shift)
        return Tally(counts, self.means + share * shift, self.squares + other.squares + between)

    def with_pulls(self, choice: Tensor, rewards: Tensor) -> "Tally":
        """After one reward (trials,) for each trial's choice (trials,)."""
        place = choice.unsqueeze(-1)
        latest = rewards.unsqueeze(-1)
        before = Tally(*(field.gather(-1, place) for field in self))
        after = before.merged(Tally(torch.ones_like(latest), latest, torch.zeros_like(latest)))
        return Tally(
            self.counts.scatter(-1, place, after.counts),
            self.means.scatter(-1, place, after.means),
            self.squares.scatter(-1, place, after.squares),
        )

    def with_row(self, arm: int, reward: float) -> "Tally":
        """After one reward in a single trial on the CPU. It uses Python's floats, for speed."""
        fields = [field.numpy().copy() for field in self]
        before = Tally(*(field.item(arm) for field in fields))
        after = before.merged(Tally(1.0, reward, 0.0))  # type: ignore[arg-type]
        for field, value in zip(fields, after, strict=True):
            field[0, arm] = value
        return Tally(*map(torch.from_numpy, fields))

    def with_rows(self, arms: Tensor, rewards: Tensor) -> "Tally":
        """For a single trial, after rewards (n,) of the arms (n,)."""
        zeros = torch.zeros_like(self.counts[0])
        counts = zeros.index_add(0, arms, torch.ones_like(rewards))
        means = zeros.index_add(0, arms, rewards) / counts.clamp_min(1)
        squares = zeros.index_add(0, arms, (rewards - means[arms]).square())
        return self.merged(Tally(counts[None], means[None], squares[None]))

    def select(self, trials: Tensor) -> "Tally":
        return Tally(*(field.index_select(0, trials) for field in self))
