"""Factors and their levels.

A *setting* gives each factor a value. Settings are held as rows of float64: a numeric factor's
value itself, or the index of a category's level.
"""

import math
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

Level = str | bool | int | float | None

_LISTED = 8
# A number counts as a level if float32 could have moved it there, and no other level is near.
_ROUNDING = 1e-6
_SHARE_OF_GAP = 1e-3
# A reading counts as a level within this share both of the level's size, unless that is 0, and of
# the distance to its nearest neighbour.
_READING_SHARE = 0.1
# A factor with one level has no neighbour, and takes this share of the level's size.
_READING_SHARE_OF_LONE_LEVEL = 0.01
# Two levels that differ by less than this share are one number, computed in two ways.
_SAME_NUMBER = 1e-13


@dataclass(frozen=True, eq=False)
class Factor:
    """`levels` are sorted. They are numbers for a numeric factor, and objects for a category."""

    name: Hashable
    levels: np.ndarray

    @classmethod
    def of(cls, column: pd.Series, *, allow_none: bool = False) -> Self:
        """Numbers make a numeric factor, unless their type is categorical.

        With `allow_none`, None in a column of objects is a level, and not a missing value.
        """
        has_none = allow_none and column.dtype == object and any(cell is None for cell in column)
        if not has_none:
            require_filled(column)
        if column.dtype.kind in "iuf":
            return cls(column.name, _distinct_numbers(column.to_numpy()))
        levels = [plain_level(column.name, level) for level in column.dropna().unique()]
        if column.dtype == object:
            are_numbers = not has_none and all(map(_is_number, column))
            if are_numbers:
                return cls(column.name, _distinct_numbers(np.array(levels)))
            require_distinguishable(column)
        levels = [None, *levels] if has_none else levels
        return cls(column.name, np.array(sorted(levels, key=_order), dtype=object))

    @property
    def is_numeric(self) -> bool:
        return self.levels.dtype != object

    @property
    def has_none(self) -> bool:
        return not self.is_numeric and None in self._index_of

    def indicator_name(self, level: int) -> str:
        return f"{self.name}[{self.levels[level]}]"

    def encode(self, column: pd.Series) -> np.ndarray:
        """(n,): this factor's part of n settings. A number need not be one of the levels."""
        if self.is_numeric:
            return as_numbers(column)
        indices = self._category_indices(column)
        if (indices < 0).any():
            row = int(indices.argmin())
            raise ValueError(
                f"{_place(column, row)} must be one of {listed(self.levels)}, "
                f"got {_cell(column, row)!r}"
            )
        return indices

    def with_levels_of(self, column: pd.Series) -> "Factor":
        """With the column's unknown levels added after its own, which keep their indices."""
        if self.is_numeric:
            return self
        unknown = column[self._category_indices(column) < 0]
        if not len(unknown):
            return self
        added = [plain_level(self.name, level) for level in unknown.unique()]
        return Factor(self.name, np.array([*self.levels, *added], dtype=object))

    def decode(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `encode`."""
        if not self.is_numeric:
            return self.levels[values.astype(int)]
        indices = self.level_index(values)
        return self.levels[indices] if (indices >= 0).all() else values

    def level_index(self, values: np.ndarray, *, as_readings: bool = False) -> np.ndarray:
        """(n,): which level each encoded value is, or -1 for a number that is none of them.

        A number may differ from its level by rounding, and `as_readings` by a little more.
        """
        if not self.is_numeric:
            return values.astype(int)
        levels = self.levels.astype(float)
        gaps = np.diff(levels)
        nearest = np.searchsorted(levels[:-1] + gaps / 2, values)
        if not as_readings:
            least_gap = gaps.min(initial=math.inf)
            slack = min(_ROUNDING * np.abs(levels).max(), _SHARE_OF_GAP * least_gap)
        elif len(gaps):
            to_neighbour = np.minimum(np.append(gaps, math.inf), np.append(math.inf, gaps))
            room = np.where(levels == 0, to_neighbour, np.minimum(to_neighbour, np.abs(levels)))
            slack = _READING_SHARE * (1 - _ROUNDING) * room[nearest]
        else:
            slack = _READING_SHARE_OF_LONE_LEVEL * abs(levels[0])
        return np.where(np.abs(values - levels[nearest]) <= slack, nearest, -1)

    def _category_indices(self, column: pd.Series) -> np.ndarray:
        """(n,), with -1 for an unknown level. Where None is a level, any missing value is it."""
        if not self.has_none:
            require_filled(column)
        codes, found = pd.factorize(column)
        levels = [float(level) if isinstance(level, Decimal) else level for level in found]
        # pandas codes a missing value as -1, which picks the last of these.
        indices = [self._index_of.get(level, -1) for level in [*levels, None]]
        return np.array(indices, dtype=float)[codes]

    @cached_property
    def _index_of(self) -> dict[Level, int]:
        return {level: index for index, level in enumerate(self.levels)}


def encode(factors: Sequence[Factor], frame: pd.DataFrame) -> np.ndarray:
    """(n, len(factors)): the frame's settings, with columns matched by name."""
    return np.array([factor.encode(column_of(frame, factor.name)) for factor in factors]).T


def column_of(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    if name not in frame.columns:
        raise ValueError(f"rows must have a column {name!r}, got {listed(frame.columns)}")
    return frame[name]


def as_numbers(column: pd.Series) -> np.ndarray:
    """(n,) finite floats. Text is refused, even where it spells a number."""
    require_filled(column)
    if column.dtype.kind not in "biuf":
        for row, cell in enumerate(column):
            if isinstance(cell, str | bytes) or not hasattr(cell, "__float__"):
                raise ValueError(f"{_place(column, row)} must be a number, got {cell!r}")
    values = column.to_numpy(dtype=float)
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise ValueError(f"{_place(column, row)} must be finite, got {values[row]}")
    return values


def require_filled(column: pd.Series) -> None:
    missing = column.isna().to_numpy()
    if missing.any():
        row = int(missing.argmax())
        raise ValueError(f"{_place(column, row)} is missing: got {_cell(column, row)!r}")


def listed(values: Any) -> str:
    """The first few of an array or a list, for a message."""
    shown = ", ".join(map(repr, np.array(values[:_LISTED], dtype=object).tolist()))
    return shown if len(values) <= _LISTED else f"{shown} and {len(values) - _LISTED:,} more"


def plain_level(name: Hashable, level: Any) -> Level:
    """As one of Python's own types, which is all that a saved study can hold."""
    if isinstance(level, np.generic):
        level = level.item()
    if _is_number(level):
        return int(level) if isinstance(level, numbers.Integral) else float(level)
    if type(level) not in (str, bool):
        raise TypeError(
            f"the levels of {name!r} must be words, numbers or booleans, got {level!r}; "
            "convert them with str"
        )
    return level


def require_distinguishable(column: pd.Series) -> None:
    """Refuse levels that Python calls equal, such as 1, 1.0 and True, as rows could be either."""
    if pd.api.types.infer_dtype(column) in ("string", "boolean"):
        return
    first_of: dict[Level, Level] = {}
    for cell in column.dropna():
        level = plain_level(column.name, cell)
        first = first_of.setdefault(level, level)
        if type(first) is not type(level):
            raise ValueError(
                f"the levels {first!r} and {level!r} of {column.name!r} are equal in Python, so "
                "rows could not tell them apart; give them as words, or list only one"
            )


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def _distinct_numbers(values: np.ndarray) -> np.ndarray:
    """Sorted. Of numbers such as 0.3 and 0.1 + 0.2, the one with the fewest digits is kept."""
    levels = np.unique(values)
    if levels.dtype.kind != "f" or not np.isfinite(levels).all():
        return levels
    gaps = np.diff(levels)
    # What should have cancelled to 0 has no size of its own, so the gaps beside it give one.
    beside = np.minimum(np.append(gaps[1:], math.inf), np.append(math.inf, gaps[:-1]))
    sizes = np.maximum(np.abs(levels[1:]), np.where(np.isfinite(beside), beside, 0.0))
    is_whole = levels == levels.round()
    is_repeat = (gaps <= _SAME_NUMBER * sizes) & ~(is_whole[1:] & is_whole[:-1])
    if not is_repeat.any():
        return levels
    groups = np.split(levels, np.flatnonzero(~is_repeat) + 1)
    return np.array([min(group, key=lambda level: len(str(level))) for group in groups])


def _order(level: Level) -> tuple[float, str, str]:
    """Numbers by size, even as text, then words alphabetically, whatever their case."""
    try:
        size = float(str(level) if level is None else level)
    except ValueError:
        size = math.inf
    return size if math.isfinite(size) else math.inf, str(level).casefold(), repr(level)


def _place(column: pd.Series, row: int) -> str:
    return f"{column.name!r} in row {column.index[row]}"


def _cell(column: pd.Series, row: int) -> Any:
    return column.iloc[row : row + 1].tolist()[0]
