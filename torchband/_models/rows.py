"""A study's measurements, one by one."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch

from torchband._estimation.tally import Tally

NO_CANDIDATE = -1


@dataclass(frozen=True, eq=False)
class Rows:
    """What a model is fitted to. Every field has one entry for each of the n rows.

    Attributes:
        settings: (n, factors), as they were told. A row that has a candidate counts as measured
            at that candidate's own setting, even if it was told a little off.
        candidates: the index of each row's candidate, or `NO_CANDIDATE`.
        rewards: the results, negated if lower is better.
        items: the index of each row's item, in a study that has items.
        blocks: a number for each row's block, in a study that has blocks.
    """

    settings: np.ndarray
    candidates: np.ndarray
    rewards: np.ndarray
    items: np.ndarray | None = None
    blocks: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rewards)

    def followed_by(self, later: "Rows") -> Self:
        pairs = self._columns().items()
        return type(self)(**{k: np.concatenate([v, getattr(later, k)]) for k, v in pairs})

    def select(self, kept: np.ndarray) -> Self:
        return type(self)(**{name: column[kept] for name, column in self._columns().items()})

    def tally(self, candidate_count: int) -> Tally:
        """Of the rows that have a candidate, as a batch of one trial."""
        has_candidate = self.candidates != NO_CANDIDATE
        return tally_of(
            self.candidates[has_candidate], self.rewards[has_candidate], candidate_count
        )

    @property
    def are_binary(self) -> bool:
        """Whether there are rows, and every result is 0 or 1. Minimising negates those."""
        is_zero = self.rewards == 0
        return len(self) > 0 and any((is_zero | (self.rewards == one)).all() for one in (1, -1))

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: column for name, column in columns.items() if column is not None}


def tally_of(groups: np.ndarray, rewards: np.ndarray, group_count: int) -> Tally:
    """Each group's count, mean and sum of squares, as a batch of one trial."""
    empty = Tally.zeros(1, group_count, torch.device("cpu"))
    return empty.with_rows(torch.from_numpy(groups), torch.from_numpy(rewards))
