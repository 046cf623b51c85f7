"""The settings that a study chooses among."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchband._factors.dataframes import all_combinations, as_frame
from torchband._factors.factors import Factor, encode
from torchband._factors.limits import MOST_CANDIDATES, require_columns


class Candidates:
    """Distinct settings. Factors and settings are sorted, so their given order changes nothing.

    Attributes:
        names: the factors' names, in the user's order.
        factors: sorted by name. They may have levels that no candidate has.
        settings: (K, len(factors)).
    """

    def __init__(
        self, names: Sequence[Hashable], factors: Sequence[Factor], settings: np.ndarray
    ) -> None:
        self.names = names
        self.factors = factors
        self._keys, first = np.unique(self._keys_of(settings), return_index=True)
        self.settings = settings[first]
        for factor, values in zip(factors, self.settings.T, strict=True):
            if factor.is_numeric:
                values[:] = factor.levels[factor.level_index(values)]

    @classmethod
    def of(cls, given: Any, target: Hashable) -> Self:
        """From a frame with a row for each, or from a dict of levels for all combinations."""
        is_grid = isinstance(given, Mapping)
        frame = all_combinations(given) if is_grid else as_frame("candidates", given)
        names = [plain_name(name) for name in frame.columns.tolist() if name != target]
        _require_usable(names, len(frame))
        in_order = sorted(names, key=_alphabetical)
        factors = [Factor.of(frame[name].rename(name), allow_none=True) for name in in_order]
        for factor in factors:
            _require_distinct_floats(factor)
        return cls(names, factors, encode(factors, frame))

    def __len__(self) -> int:
        return len(self.settings)

    def find(self, settings: np.ndarray, *, as_readings: bool = False) -> np.ndarray:
        """(n,): each setting's index among the candidates, or -1. See `Factor.level_index`."""
        keys = self._keys_of(settings, as_readings)
        indices = np.searchsorted(self._keys, keys).clip(max=len(self) - 1)
        return np.where(self._keys[indices] == keys, indices, -1)

    def frame(self, settings: np.ndarray) -> pd.DataFrame:
        """Settings under the user's names and levels."""
        columns = {}
        for factor, values in zip(self.factors, settings.T, strict=True):
            cells = factor.decode(values)
            column = pd.Series(cells, dtype=cells.dtype)
            # With any other type, pandas would turn None into NaN.
            columns[factor.name] = column if factor.has_none else column.infer_objects()
        return pd.DataFrame({name: columns[name] for name in self.names})

    def stored(self) -> list[dict[str, Any]]:
        """Plain values and tensors, for `restored`."""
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

    @classmethod
    def restored(cls, stored: list[dict[str, Any]]) -> Self:
        factors = []
        columns = []
        for column in sorted(stored, key=lambda column: _alphabetical(column["name"])):
            levels = np.array(column["levels"], dtype=None if column["is_numeric"] else object)
            indices = column["indices"].numpy()
            factors.append(Factor(column["name"], levels))
            columns.append(levels[indices] if column["is_numeric"] else indices)
        names = [column["name"] for column in stored]
        return cls(names, factors, np.array(columns, dtype=float).T)

    def _keys_of(self, settings: np.ndarray, as_readings: bool = False) -> np.ndarray:
        """(n,) byte strings that sort as the settings do."""
        indices = np.empty(settings.shape, dtype=">i4")
        for column, factor in enumerate(self.factors):
            indices[:, column] = factor.level_index(settings[:, column], as_readings=as_readings)
        return indices.view(f"S{indices.itemsize * len(self.factors)}")[:, 0]


def plain_name(name: Any, role: str = "a factor's name") -> str | int:
    """A column's name as one of Python's own types, which is all that a saved study can hold."""
    if isinstance(name, str):
        return str.__str__(name)  # the text alone, of a NumPy string or an enum too
    if isinstance(name, int | np.integer):
        return int(name)
    raise TypeError(f"{role} must be text, got {name!r}")


def _alphabetical(name: Hashable) -> tuple[str, str]:
    return str(name).casefold(), str(name)


def _require_distinct_floats(factor: Factor) -> None:
    if factor.levels.dtype.kind in "iu" and not np.diff(factor.levels.astype(float)).all():
        raise ValueError(
            f"the levels of {factor.name!r} have too many digits to be told apart as numbers; "
            "if they are only names, convert them with str"
        )


def _require_usable(names: Sequence[Hashable], count: int) -> None:
    if not names or not count:
        raise ValueError(
            "candidates must have at least one row, and a column beside the target, "
            f"got {count} rows of {len(names)} factors"
        )
    require_columns(len(names))
    if count > MOST_CANDIDATES:
        raise ValueError(f"there may be {MOST_CANDIDATES:,} candidates, got {count:,}")
