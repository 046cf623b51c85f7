"""Asks that wait for a reward."""

from typing import NamedTuple

import torch
from torch import Tensor

NO_ARM = -1


class Pending(NamedTuple):
    vectors: Tensor
    """(n, d), oldest first."""
    arms: tuple[int, ...]
    """Which of the experiment's own arms each is, or `NO_ARM`."""

    def with_ask(self, vector: Tensor, arm: int) -> "Pending":
        return Pending(torch.cat([self.vectors, vector]), (*self.arms, arm))

    def without_nearest(self, rows: Tensor) -> "Pending":
        """Each of the rows (n, d) settles the ask nearest to it, while any is left."""
        left = self
        for row in rows[: len(self.arms)]:
            left = left._without(int((left.vectors - row).norm(dim=-1).argmin()))
        return left

    def without_arms(self, arms: list[int]) -> "Pending":
        """Each of `arms` settles the oldest ask for that arm, if there is one."""
        left = self
        for arm in arms:
            if arm != NO_ARM and arm in left.arms:
                left = left._without(left.arms.index(arm))
        return left

    def counts(self, arm_count: int) -> Tensor:
        """(1, K): how many wait for each arm."""
        arms = self.vectors.new_tensor([a for a in self.arms if a != NO_ARM], dtype=torch.int64)
        return arms.bincount(minlength=arm_count).double().unsqueeze(0)

    def _without(self, place: int) -> "Pending":
        vectors = torch.cat([self.vectors[:place], self.vectors[place + 1 :]])
        return Pending(vectors, self.arms[:place] + self.arms[place + 1 :])
