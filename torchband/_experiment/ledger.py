"""Works out which arm each told row is, and keeps the arms' tally."""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchband._actions.arms import Arms
from torchband._base import checks
from torchband._estimation.tally import Tally
from torchband._experiment.pending import NO_ARM, Pending
from torchband._models.record import OtherRows

# A difference in a feature is rounding below these shares of its range and size among the arms.
_SHARE_OF_RANGE = 1e-5
_SHARE_OF_SIZE = 1e-14
_ROWS_AT_ONCE = 4096


class Ledger:
    """`keeps_others` tallies the settings that are no arm too, in memory that grows with them."""

    def __init__(self, arms: Arms, keeps_others: bool, are_arms_single: bool) -> None:
        self._are_arms_single = are_arms_single
        self._arms = arms
        self._keeps_others = keeps_others
        self.tally = Tally.zeros(1, len(arms), arms.vectors.device)
        self._other_rows = arms.vectors[:0]
        self._other_tally = Tally.zeros(1, 0, arms.vectors.device)
        self._other_places: dict[bytes, int] = {}

    def identify(self, rows: np.ndarray, pending: Pending, is_single: bool) -> list[int]:
        """The arm that has each row's features, or `NO_ARM`.

        Among arms with equal features it is the one that was asked for first, and failing that
        the one that has been measured least. `is_single` says that the rows came in float32.
        """
        candidates = self._copies(rows, is_single)
        if all(len(copies) == 1 for copies in candidates):
            return [copies[0] for copies in candidates]
        waiting = list(pending.arms)
        credited: Counter[int] = Counter()
        arms = []
        for copies in candidates:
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

    def checked_indices(self, arm: checks.ArrayLike) -> list[int]:
        """From a user's index or indices."""
        given = checks.real_tensor("arm", arm, dtype=torch.float64).cpu()
        indices = given.long()
        valid = (indices == given) & (indices >= NO_ARM) & (indices < len(self._arms))
        if given.ndim > 1 or not valid.all():
            raise ValueError(
                f"arm must be an index below {len(self._arms)}, or -1 for none of the arms, or a "
                f"list of those, got {given[~valid][0].item() if given.ndim < 2 else given.shape}"
            )
        return indices.reshape(-1).tolist()

    def require_features(self, rows: np.ndarray, arms: list[int]) -> None:
        if len(arms) != len(rows):
            raise ValueError(
                f"arm must have an index for each of {len(rows)} rows, got {len(arms)}"
            )
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            theirs = self._arms.vectors.numpy()[arms[part]]
            differs = (_single(theirs) != _single(rows[part])).any(-1)
            differs &= np.not_equal(arms[part], NO_ARM)
            if differs.any():
                place = first + int(differs.argmax())
                raise ValueError(
                    f"x must hold the features of the arm that it is said to be, got "
                    f"{rows[place].tolist()} for arm {arms[place]}"
                )

    def add(self, rows: np.ndarray, rewards: np.ndarray, arms: list[int]) -> None:
        if len(arms) == 1 and NO_ARM not in arms:
            self.tally = self.tally.with_row(arms[0], rewards.item())
            return
        indices = np.array(arms, dtype=np.int64)
        if NO_ARM in arms:
            listed = indices != NO_ARM
            if self._keeps_others:
                self._add_others(rows[~listed], rewards[~listed])
            indices = indices[listed]
            rewards = rewards[listed]
        self.tally = self.tally.with_rows(torch.from_numpy(indices), torch.from_numpy(rewards))

    @property
    def others(self) -> OtherRows | None:
        if not len(self._other_rows):
            return None
        return OtherRows(self._arms.basis.features(self._other_rows), self._other_tally)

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
        keys = _keys(self._other_rows.numpy())
        self._other_places = {key: place for place, key in enumerate(keys)}

    def _add_others(self, rows: np.ndarray, rewards: np.ndarray) -> None:
        places = []
        fresh = []
        for index, key in enumerate(_keys(rows)):
            if key not in self._other_places:
                self._other_places[key] = len(self._other_places)
                fresh.append(index)
            places.append(self._other_places[key])
        self._other_rows = torch.cat([self._other_rows, torch.from_numpy(rows[fresh])])
        grown = (torch.nn.functional.pad(field, (0, len(fresh))) for field in self._other_tally)
        cells = self._other_rows.new_tensor(places, dtype=torch.int64)
        self._other_tally = Tally(*grown).with_rows(cells, torch.from_numpy(rewards))

    def _copies(self, rows: np.ndarray, is_single: bool) -> list[list[int]]:
        """The arms that equal each row, exactly or else but for rounding."""
        found = [self._exactly.get(key) for key in _keys(rows)]
        if all(found):
            return [copies for copies in found if copies]
        return [
            copies or self._rounding_of(row, self._roughly.get(key, []), is_single) or [NO_ARM]
            for copies, row, key in zip(found, rows, _keys(_single(rows)), strict=True)
        ]

    def _rounding_of(self, row: np.ndarray, arms: list[int], is_single: bool) -> list[int]:
        """Of arms that equal the row in single precision, those that it cannot be told from."""
        if not arms or is_single or self._are_arms_single:
            return arms
        distances = np.abs(self._arms.vectors.numpy()[arms] - row)
        is_near = (distances <= self._tolerances).all(-1)
        return [arm for arm, near in zip(arms, is_near, strict=True) if near]

    @cached_property
    def _tolerances(self) -> np.ndarray:
        vectors = self._arms.vectors.numpy()
        return _SHARE_OF_RANGE * np.ptp(vectors, axis=0) + _SHARE_OF_SIZE * np.abs(vectors).max(0)

    @cached_property
    def _exactly(self) -> dict[bytes, list[int]]:
        return _grouped(self._arms.vectors.numpy())

    @cached_property
    def _roughly(self) -> dict[bytes, list[int]]:
        return _grouped(_single(self._arms.vectors.numpy()))


def _single(rows: np.ndarray) -> np.ndarray:
    """In single precision. By torch, as NumPy warns of an overflow."""
    return torch.from_numpy(rows).float().numpy()


def _grouped(rows: np.ndarray) -> dict[bytes, list[int]]:
    groups: dict[bytes, list[int]] = {}
    for index, key in enumerate(_keys(rows)):
        groups.setdefault(key, []).append(index)
    return groups


def _keys(rows: np.ndarray) -> list[bytes]:
    array = np.ascontiguousarray(rows + 0.0)  # which turns −0 into 0
    return array.view(f"V{array.shape[1] * array.itemsize}").ravel().tolist()
