"""Works out which of an experiment's arms each told row is."""

from collections import Counter
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchband._base import checks
from torchband._experiment.pending import NO_ARM, Pending

# A difference in a feature counts as rounding if it is below these shares of the feature's range
# and of its size among the arms.
_SHARE_OF_RANGE = 1e-5
_SHARE_OF_SIZE = 1e-14
_ROWS_AT_ONCE = 4096


class ArmMatcher:
    """For arms (K, d). Arms and rows keep the precision that they were given in."""

    def __init__(self, arms: Tensor) -> None:
        self._are_arms_float32 = arms.dtype == torch.float32
        self._vectors = arms.double().numpy()

    def identify(self, rows: np.ndarray, pending: Pending, counts: Tensor) -> list[int]:
        """The arm that has each row's features, or `NO_ARM`.

        Among arms with equal features it is the one that was asked for first, and failing that
        the one with the least of `counts` (K,).
        """
        candidates = self._copies(rows)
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
                totals = np.add(counts[copies].tolist(), [credited[copy] for copy in copies])
                arm = copies[int(totals.argmin())]
            else:
                waiting.remove(arm)
            credited[arm] += 1
            arms.append(arm)
        return arms

    def checked_indices(self, arm: checks.ArrayLike) -> list[int]:
        """The index or indices that a user gave as `arm`, as a list."""
        given = checks.real_tensor("arm", arm, dtype=torch.float64).cpu()
        indices = given.long()
        valid = (indices == given) & (indices >= NO_ARM) & (indices < len(self._vectors))
        if given.ndim > 1 or not valid.all():
            fault = given[~valid][0].item() if given.ndim < 2 else given.shape
            raise ValueError(
                f"arm must be an index below {len(self._vectors)}, or -1 for none of the arms, or "
                f"a list of those, got {fault}"
            )
        return indices.reshape(-1).tolist()

    def require_features(self, rows: np.ndarray, arms: list[int]) -> None:
        if len(arms) != len(rows):
            raise ValueError(
                f"arm must have an index for each of {len(rows)} rows, got {len(arms)}"
            )
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            theirs = self._vectors[arms[part]]
            differs = (_in_float32(theirs) != _in_float32(rows[part])).any(-1)
            differs &= np.not_equal(arms[part], NO_ARM)
            if differs.any():
                place = first + int(differs.argmax())
                raise ValueError(
                    f"x must hold the features of the arm that it is said to be, got "
                    f"{rows[place].tolist()} for arm {arms[place]}"
                )

    def _copies(self, rows: np.ndarray) -> list[list[int]]:
        """The arms that equal each row, exactly or else but for rounding."""
        is_float32 = rows.dtype == np.float32
        rows = rows.astype(np.float64, copy=False)
        found = [self._exactly.get(key) for key in row_keys(rows)]
        if all(found):
            return [copies for copies in found if copies]
        return [
            copies or self._rounding_of(row, self._roughly.get(key, []), is_float32) or [NO_ARM]
            for copies, row, key in zip(found, rows, row_keys(_in_float32(rows)), strict=True)
        ]

    def _rounding_of(self, row: np.ndarray, arms: list[int], is_float32: bool) -> list[int]:
        """Of arms that equal the row in single precision, those that it cannot be told from."""
        if not arms or is_float32 or self._are_arms_float32:
            return arms
        distances = np.abs(self._vectors[arms] - row)
        is_near = (distances <= self._tolerances).all(-1)
        return [arm for arm, near in zip(arms, is_near, strict=True) if near]

    @cached_property
    def _tolerances(self) -> np.ndarray:
        vectors = self._vectors
        return _SHARE_OF_RANGE * np.ptp(vectors, axis=0) + _SHARE_OF_SIZE * np.abs(vectors).max(0)

    @cached_property
    def _exactly(self) -> dict[bytes, list[int]]:
        return _grouped(self._vectors)

    @cached_property
    def _roughly(self) -> dict[bytes, list[int]]:
        return _grouped(_in_float32(self._vectors))


def _in_float32(rows: np.ndarray) -> np.ndarray:
    """Torch converts them, since NumPy would warn of an overflow."""
    return torch.from_numpy(rows).float().numpy()


def _grouped(rows: np.ndarray) -> dict[bytes, list[int]]:
    groups: dict[bytes, list[int]] = {}
    for index, key in enumerate(row_keys(rows)):
        groups.setdefault(key, []).append(index)
    return groups


def row_keys(rows: np.ndarray) -> list[bytes]:
    """The bytes of each row, for use as a key in a dict."""
    array = np.ascontiguousarray(rows + 0.0)  # which turns −0 into 0
    return array.view(f"V{array.shape[1] * array.itemsize}").ravel().tolist()
