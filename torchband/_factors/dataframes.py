"""What users pass as candidates and as rows, as pandas frames."""

import math
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import narwhals
import numpy as np
import pandas as pd

from torchband._factors.factors import require_distinguishable
from torchband._factors.limits import MOST_CANDIDATES

_LISTED_FACTORS = 8


def as_frame(name: str, value: Any) -> pd.DataFrame:
    """Any library's frame, a dict of columns, a list of dicts, or one row as a dict or Series."""
    if isinstance(value, pd.Series):
        value = value.to_dict()
    if isinstance(value, pd.DataFrame):
        frame = value
    elif isinstance(value, Mapping):
        columns = {key: _as_python(column) for key, column in value.items()}
        lengths = {key: len(cells) for key, cells in columns.items() if isinstance(cells, list)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"{name} must have columns of one length, got {lengths}")
        frame = pd.DataFrame(columns if lengths else [columns])
    elif isinstance(value, list | tuple) and all(isinstance(row, Mapping) for row in value):
        frame = pd.DataFrame([{key: _as_python(row[key]) for key in row} for row in value])
    else:
        foreign = narwhals.from_native(value, eager_only=True, pass_through=True)
        if not isinstance(foreign, narwhals.DataFrame):
            raise TypeError(
                f"{name} must be a pandas or polars DataFrame, or a dict by column name, "
                f"got {type(value).__name__}"
            )
        frame = foreign.to_pandas()
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{name} must not repeat a column, got {repeated!r} twice")
    return frame


def all_combinations(levels: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: _levels(name, given) for name, given in levels.items()}
    sizes = [len(column) for column in columns.values()]
    if math.prod(sizes) > MOST_CANDIDATES:
        raise ValueError(
            f"there may be {MOST_CANDIDATES:,} candidates, got {_product_in_words(columns)}; "
            "use fewer levels, or list the candidates in a table"
        )
    indices = np.unravel_index(np.arange(math.prod(sizes)), sizes) if sizes else ()
    pairs = zip(columns.items(), indices, strict=True)
    taken = {name: column.take(index).reset_index(drop=True) for (name, column), index in pairs}
    return pd.DataFrame(taken)


def _product_in_words(columns: dict[Hashable, pd.Series]) -> str:
    count = math.prod(map(len, columns.values()))
    total = f"{count:,}" if count < 10**15 else f"about 10^{round(math.log10(count))}"
    largest = sorted(columns, key=lambda name: -len(columns[name]))[:_LISTED_FACTORS]
    parts = [f"{len(columns[name]):,} of {name!r}" for name in columns if name in largest]
    rest = " × …" if len(columns) > _LISTED_FACTORS else ""
    return f"{total} ({' × '.join(parts)}{rest})"


def _levels(name: Hashable, given: Any) -> pd.Series:
    if isinstance(given, range) and len(given) > MOST_CANDIDATES:
        raise ValueError(
            f"there may be {MOST_CANDIDATES:,} candidates, got {len(given):,} {name!r}"
        )
    is_categorical = isinstance(getattr(given, "dtype", None), pd.CategoricalDtype)
    levels = _as_python(given)
    if not isinstance(levels, list) or any(isinstance(level, list) for level in levels):
        raise TypeError(f"the levels of {name!r} must come in a flat list, got {given!r}")
    if not levels:
        raise ValueError(f"{name!r} must have at least one level, got none")
    # pandas would turn None into NaN, which is a missing value.
    dtype = object if any(level is None for level in levels) else None
    column = pd.Series(levels, dtype="category" if is_categorical else dtype, name=name)
    if column.dtype == object:
        require_distinguishable(column)
    elif len({(type(level), level) for level in levels}) > column.nunique(dropna=False):
        warnings.warn(
            f"{name!r} lists one number in two types, such as 1 and 1.0, and they count as one "
            "level; if they mean different things, give them as words",
            stacklevel=6,
        )
    return column.drop_duplicates()


def _as_python(value: Any) -> Any:
    """Tensors, arrays and other sequences as lists, so that no index is aligned in silence."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [_as_python(item) for item in value]
    return value
