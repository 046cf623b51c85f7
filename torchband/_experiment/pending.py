"""Asks that wait for a reward."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

NO_ARM = -1


class Pending(NamedTuple):
    vectors: np.ndarray
    """(n, d), oldest first."""
    arms: tuple[int, ...]
    """Which of the experiment's own arms each is, or `NO_ARM`."""
    offered: tuple[int, ...]
    """Which of the arms that were offered for that one ask each is, or `NO_ARM`."""

    @classmethod
    def none(cls, dim: int) -> "Pending":
        return cls(np.empty((0, dim)), (), ())

    def with_ask(self, vector: np.ndarray, arm: int, offered: int) -> "Pending":
        vectors = np.concatenate([self.vectors, vector])
        return Pending(vectors, (*self.arms, arm), (*self.offered, offered))

    def offered_arms_of(self, rows: np.ndarray) -> list[int]:
        """For each row, `offered` of the oldest ask with its features, or else `NO_ARM`."""
        places = [place for place, arm in enumerate(self.offered) if arm != NO_ARM]
        vectors = torch.from_numpy(self.vectors).float()
        arms = []
        for row in torch.from_numpy(rows).float():
            place = next((place for place in places if vectors[place].equal(row)), None)
            arms.append(NO_ARM if place is None else self.offered[place])
            places = [other for other in places if other != place]
        return arms

    def without_nearest(self, rows: np.ndarray) -> "Pending":
        """Each of the rows (n, d) settles the ask nearest to it, while any is left."""
        if len(rows) >= len(self.arms):
            return Pending.none(rows.shape[1])
        left = self
        for row in torch.from_numpy(rows):
            distances = (torch.from_numpy(left.vectors) - row).norm(dim=-1)
            left = left._without(int(distances.argmin()))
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
        arms = np.array([arm for arm in self.arms if arm != NO_ARM], dtype=np.int64)
        return torch.from_numpy(np.bincount(arms, minlength=arm_count)[None].astype(np.float64))

    def _without(self, place: int) -> "Pending":
        return Pending(
            np.delete(self.vectors, place, axis=0),
            self.arms[:place] + self.arms[place + 1 :],
            self.offered[:place] + self.offered[place + 1 :],
        )
