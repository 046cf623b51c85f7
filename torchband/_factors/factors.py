"""Factors and their levels.

A *setting* gives each factor a value. Settings are held as rows of float64: a numeric factor's
value itself, or the index of a category's level.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

Level = str | bool | int | float

_LISTED = 8
# A number counts as a level if float32 could have moved it there, and no other level is near.
_ROUNDING = 1e-6
_SHARE_OF_GAP = 1e-3


@dataclass(frozen=True, eq=False)
class Factor:
    """`levels` are sorted. They are numbers for a numeric factor, and objects for a category."""

    name: Hashable
    levels: np.ndarray

    @classmethod
    def of(cls, column: pd.Series) -> Self:
        """Numbers make a numeric factor, unless their type is categorical."""
        require_filled(column)
        if column.dtype.kind in "iuf":
            return cls(column.name, np.unique(column.to_numpy()))
        levels = [_plain_level(column.name, level) for level in column.unique()]
        if column.dtype == object and all(type(level) in (int, float) for level in levels):
            return cls(column.name, np.unique(levels))
        return cls(column.name, np.array(sorted(levels, key=_order), dtype=object))

    @property
    def is_numeric(self) -> bool:
        return self.levels.dtype != object

    def indicator_name(self, level: int) -> str:
        return f"{self.name}[{self.levels[level]}]"

    def encode(self, column: pd.Series) -> np.ndarray:
        """(n,): this factor's part of n settings. A number need not be one of the levels."""
        if self.is_numeric:
            return as_numbers(column)
        require_filled(column)
        index_of = {level: index for index, level in enumerate(self.levels)}
        codes, found = pd.factorize(column)
        indices = np.array([index_of.get(level, -1) for level in found], dtype=float)[codes]
        if (indices < 0).any():
            row = int(indices.argmin())
            raise ValueError(
                f"{_place(column, row)} must be one of {listed(self.levels)}, "
                f"got {_cell(column, row)!r}"
            )
        return indices

    def decode(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `encode`."""
        if not self.is_numeric:
            return self.levels[values.astype(int)]
        indices = self.level_index(values)
        return self.levels[indices] if (indices >= 0).all() else values

    def level_index(self, values: np.ndarray) -> np.ndarray:
        """(n,): which level each encoded value is, or -1 for a number that is none of them."""
        if not self.is_numeric:
            return values.astype(int)
        levels = self.levels.astype(float)
        gaps = np.diff(levels)
        nearest = np.searchsorted(levels[:-1] + gaps / 2, values)
        slack = min(_ROUNDING * np.abs(levels).max(), _SHARE_OF_GAP * gaps.min(initial=math.inf))
        return np.where(np.abs(values - levels[nearest]) <= slack, nearest, -1)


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


def _plain_level(name: Hashable, level: Any) -> Level:
    if isinstance(level, np.generic):
        level = level.item()
    if type(level) not in (str, bool, int, float):
        raise TypeError(
            f"the levels of {name!r} must be words, numbers or booleans, got {level!r}; "
            "convert them with str"
        )
    return level


def _order(level: Level) -> tuple[float, str, str]:
    """Numbers by size, even as text, then words alphabetically, whatever their case."""
    try:
        size = float(level)
    except ValueError:
        size = math.inf
    return size if math.isfinite(size) else math.inf, str(level).casefold(), repr(level)


def _place(column: pd.Series, row: int) -> str:
    return f"{column.name!r} in row {column.index[row]}"


def _cell(column: pd.Series, row: int) -> Any:
    return column.iloc[row : row + 1].tolist()[0]
