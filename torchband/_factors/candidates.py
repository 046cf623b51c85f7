"""The settings that a study chooses among."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchband._factors.dataframes import all_combinations, as_frame
from torchband._factors.factors import Factor, encode
from torchband._factors.limits import MOST_CANDIDATES


class Candidates:
    """Distinct settings. Factors and settings are sorted, so their given order changes nothing.

    Attributes:
        names: the factors' names, in the user's order.
        factors: sorted by name.
        settings: (K, len(factors)).
    """

    def __init__(self, given: Any, target: Hashable) -> None:
        frame = (
            all_combinations(given) if isinstance(given, Mapping) else as_frame("candidates", given)
        )
        self.names = [name for name in frame.columns.tolist() if name != target]
        _require_usable(self.names, len(frame))
        in_order = sorted(self.names, key=lambda name: (str(name).casefold(), str(name)))
        self.factors = [Factor.of(frame[name].rename(name)) for name in in_order]
        for factor in self.factors:
            _require_distinct_floats(factor)
        settings = encode(self.factors, frame)
        self._keys, first = np.unique(self._keys_of(settings), return_index=True)
        self.settings = settings[first]

    def __len__(self) -> int:
        return len(self.settings)

    def find(self, settings: np.ndarray) -> np.ndarray:
        """(n,): each setting's index among the candidates, or -1."""
        keys = self._keys_of(settings)
        indices = np.searchsorted(self._keys, keys).clip(max=len(self) - 1)
        return np.where(self._keys[indices] == keys, indices, -1)

    def frame(self, settings: np.ndarray) -> pd.DataFrame:
        """Settings under the user's names and levels."""
        pairs = zip(self.factors, settings.T, strict=True)
        columns = {factor.name: factor.decode(values) for factor, values in pairs}
        return pd.DataFrame({name: columns[name] for name in self.names}).infer_objects()

    def stored(self) -> list[dict[str, Any]]:
        """Plain values and tensors, from which `stored_frame` makes these candidates again."""
        columns = {
            factor.name: {
                "name": factor.name,
                "is_numeric": factor.is_numeric,
                "levels": factor.levels.tolist(),
                "indices": torch.from_numpy(factor.level_index(values)),
            }
            for factor, values in zip(self.factors, self.settings.T, strict=True)
        }
        return [columns[name] for name in self.names]

    def _keys_of(self, settings: np.ndarray) -> np.ndarray:
        """(n,) byte strings that sort as the settings do."""
        indices = np.empty(settings.shape, dtype=">i4")
        for column, factor in enumerate(self.factors):
            indices[:, column] = factor.level_index(settings[:, column])
        return indices.view(f"S{indices.itemsize * len(self.factors)}")[:, 0]


def stored_frame(stored: list[dict[str, Any]]) -> pd.DataFrame:
    columns = {}
    for factor in stored:
        levels = np.array(factor["levels"], dtype=None if factor["is_numeric"] else object)
        cells = levels[factor["indices"].numpy()]
        columns[factor["name"]] = cells if factor["is_numeric"] else pd.Categorical(cells)
    return pd.DataFrame(columns)


def _require_distinct_floats(factor: Factor) -> None:
    if factor.levels.dtype.kind in "iu" and not np.diff(factor.levels.astype(float)).all():
        raise ValueError(
            f"the levels of {factor.name!r} have too many digits to be told apart as numbers; "
            "if they are only names, convert them with str"
        )


def _require_usable(names: list[Hashable], count: int) -> None:
    if not names or not count:
        raise ValueError(
            "candidates must have at least one row, and a column beside the target, "
            f"got {count} rows of {len(names)} factors"
        )
    if count > MOST_CANDIDATES:
        raise ValueError(f"there may be {MOST_CANDIDATES:,} candidates, got {count:,}")
    for name in names:
        if not isinstance(name, str | int):
            raise TypeError(f"a factor's name must be text, got {name!r}")
