"""Works out which arm each told row is, and keeps the arms' tally."""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchband import _checks
from torchband._actions.arms import Arms
from torchband._estimation.tally import Tally
from torchband._experiment.pending import NO_ARM, Pending
from torchband._stopping.evidence import OtherRows


class Ledger:
    """`keeps_others` tallies the settings that are no arm too, in memory that grows with them."""

    def __init__(self, arms: Arms, keeps_others: bool) -> None:
        self._arms = arms
        self._keeps_others = keeps_others
        self.tally = Tally.zeros(1, len(arms), arms.vectors.device)
        self._other_rows = arms.vectors[:0]
        self._other_tally = Tally.zeros(1, 0, arms.vectors.device)
        self._other_places: dict[bytes, int] = {}

    def identify(self, rows: Tensor, pending: Pending) -> list[int]:
        """The arm that has each row's features, or `NO_ARM`.

        Among arms with equal features it is the one that was asked for first, and failing that
        the one that has been measured least.
        """
        waiting = list(pending.arms)
        credited: Counter[int] = Counter()
        arms = []
        for copies in self._copies(rows):
            if len(copies) == 1:
                arms.append(copies[0])
                continue
            arm = next((arm for arm in waiting if arm in copies), None)
            if arm is None:
                counts = self.tally.counts[0, copies].tolist()
                arm = copies[int(np.argmin(np.add(counts, [credited[copy] for copy in copies])))]
            else:
                waiting.remove(arm)
            credited[arm] += 1
            arms.append(arm)
        return arms

    def checked_indices(self, arm: _checks.ArrayLike) -> Tensor:
        """(n,), from a user's index or indices."""
        given = _checks.real_tensor("arm", arm, dtype=torch.float64).cpu()
        indices = given.long()
        valid = (indices == given) & (indices >= NO_ARM) & (indices < len(self._arms))
        if given.ndim > 1 or not valid.all():
            raise ValueError(
                f"arm must be an index below {len(self._arms)}, or -1 for none of the arms, or a "
                f"list of those, got {given[~valid][0].item() if given.ndim < 2 else given.shape}"
            )
        return indices.reshape(-1)

    def require_features(self, rows: Tensor, arms: Tensor) -> None:
        if len(arms) != len(rows):
            raise ValueError(
                f"arm must have an index for each of {len(rows)} rows, got {len(arms)}"
            )
        differs = (self._arms.vectors[arms].float() != rows.float()).any(-1) & (arms != NO_ARM)
        if differs.any():
            place = int(differs.nonzero()[0])
            raise ValueError(
                f"x must hold the features of the arm that it is said to be, got "
                f"{rows[place].tolist()} for arm {int(arms[place])}"
            )

    def add(self, rows: Tensor, rewards: Tensor, arms: list[int]) -> None:
        indices = rows.new_tensor(arms, dtype=torch.int64)
        if NO_ARM in arms:
            listed = indices != NO_ARM
            if self._keeps_others:
                self._add_others(rows[~listed], rewards[~listed])
            indices = indices[listed]
            rewards = rewards[listed]
        self.tally = self.tally.with_rows(indices, rewards)

    @property
    def others(self) -> OtherRows | None:
        if not len(self._other_rows):
            return None
        return OtherRows(self._arms.frame.features(self._other_rows), self._other_tally)

    def state(self) -> dict[str, Any]:
        return {
            "tally": self.tally._asdict(),
            "other_rows": self._other_rows,
            "other_tally": self._other_tally._asdict(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.tally = Tally(**state["tally"])
        self._other_rows = state["other_rows"]
        self._other_tally = Tally(**state["other_tally"])
        self._other_places = {key: place for place, key in enumerate(_keys(self._other_rows))}

    def _add_others(self, rows: Tensor, rewards: Tensor) -> None:
        places = []
        fresh = []
        for index, key in enumerate(_keys(rows)):
            if key not in self._other_places:
                self._other_places[key] = len(self._other_places)
                fresh.append(index)
            places.append(self._other_places[key])
        self._other_rows = torch.cat([self._other_rows, rows[fresh]])
        grown = (torch.nn.functional.pad(field, (0, len(fresh))) for field in self._other_tally)
        cells = rows.new_tensor(places, dtype=torch.int64)
        self._other_tally = Tally(*grown).with_rows(cells, rewards)

    def _copies(self, rows: Tensor) -> list[list[int]]:
        """The arms that equal each row, exactly or else in single precision."""
        found = [self._exactly.get(key) for key in _keys(rows)]
        if all(found):
            return [copies for copies in found if copies]
        return [
            copies or self._roughly.get(key) or [NO_ARM]
            for copies, key in zip(found, _keys(rows.float()), strict=True)
        ]

    @cached_property
    def _exactly(self) -> dict[bytes, list[int]]:
        return _grouped(self._arms.vectors)

    @cached_property
    def _roughly(self) -> dict[bytes, list[int]]:
        return _grouped(self._arms.vectors.float())


def _grouped(rows: Tensor) -> dict[bytes, list[int]]:
    groups: dict[bytes, list[int]] = {}
    for index, key in enumerate(_keys(rows)):
        groups.setdefault(key, []).append(index)
    return groups


def _keys(rows: Tensor) -> list[bytes]:
    array = np.ascontiguousarray(rows.numpy() + 0.0)  # which turns −0 into 0
    return array.view(f"V{array.shape[1] * array.itemsize}").ravel().tolist()
