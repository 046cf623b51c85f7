"""Values whose entries have names: frames, labelled rows and arrays, dicts and named tuples."""

import sys
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

_ARRAYS = (Tensor, np.ndarray)
_UNLABELLED = (*_ARRAYS, np.generic, float, int, list, tuple, str, type(None))
_PACKAGE = str(Path(__file__).parents[1])


def column_names(value: Any) -> tuple[str, ...] | None:
    """The names of a frame's columns, or of a labelled row's entries, or of a list of such rows.

    It is None for anything else, and for pandas' default labels 0, 1, 2, which only count.
    """
    if isinstance(value, _ARRAYS):
        return None
    if is_list_of_rows(value):
        return next(filter(None, map(column_names, value)), None)
    labels = [label for label, _ in columns(value) or ()]
    is_default = all(type(label) is int and label == place for place, label in enumerate(labels))
    if not labels or (is_default and not isinstance(value, Mapping)):
        return None
    return tuple(map(str, labels))


def in_order(name: str, value: Any, names: Sequence[str] | None) -> Any:
    """`value` with its columns in the order of `names`, for `checks.real_tensor` to read.

    Where either side has no names, columns go by position. A list of labelled rows is then put in
    the order of its first.
    """
    if isinstance(value, _ARRAYS):
        return value
    if is_list_of_rows(value):
        names = names or column_names(value)
        return [in_order(name, row, names) for row in value]
    if names is None:
        return value
    if _is_named_tuple(value):
        return _fields_in_order(name, value, names)
    labelled = columns(value) or []
    given = tuple(str(label) for label, _ in labelled)
    if given == tuple(names) or (set(given) != set(names) and column_names(value) is None):
        return value
    _require_same_names(name, given, names)
    by_name = {str(label): column for label, column in labelled}
    return {label: by_name[label] for label in names}


def positions(
    name: str, given: Sequence[str] | None, names: Sequence[str] | None
) -> list[int] | None:
    """Where each of `names` is among `given`. None where columns stay in their places."""
    if given is None or names is None or tuple(given) == tuple(names):
        return None
    _require_same_names(name, given, names)
    return [given.index(label) for label in names]


def columns(value: Any) -> list[tuple[Any, Any]] | None:
    """Each label with its column, or with its entry for a row. None if `value` has no labels."""
    if isinstance(value, Mapping):
        return list(value.items())
    if _is_named_tuple(value):
        # `itertuples` makes up fields such as _1 for the labels that are no identifiers.
        is_made_up = any(field.startswith("_") for field in value._fields)
        return None if is_made_up else list(zip(value._fields, value, strict=True))
    if isinstance(value, _UNLABELLED):
        return None
    import narwhals

    dependencies = narwhals.dependencies
    if dependencies.is_pandas_like_dataframe(value) or dependencies.is_pandas_like_series(value):
        return list(value.items())  # narwhals refuses the repeated labels that pandas allows
    frame = narwhals.from_native(value, eager_only=True, pass_through=True)
    if isinstance(frame, narwhals.DataFrame):
        return [(column.name, column.to_numpy()) for column in frame.iter_columns()]
    return _columns_of_other_library(value)


def is_list_of_rows(value: Any) -> bool:
    """Whether `value` is a list that holds labelled rows, such as `frame.to_dict("records")`."""
    if not isinstance(value, list | tuple) or _is_named_tuple(value):
        return False
    one_of_each_type = dict(zip(map(type, value), value, strict=True)).values()
    return any(
        _is_named_tuple(entry) or columns(entry) is not None or _is_nested(entry)
        for entry in one_of_each_type
    )


def has_row_labels(value: Any) -> bool:
    return not isinstance(value, _UNLABELLED) and hasattr(getattr(value, "index", None), "equals")


def is_column(value: Any) -> bool:
    """Whether `value` is a pandas Series with no text in its labels, as a column of data is."""
    return has_row_labels(value) and value.ndim == 1 and value.index.dtype.kind not in "OUS"


def warn_of_reordered_rows(**values: Any) -> None:
    """Rows are paired by position. That is likely a slip if pandas labels them in two orders."""
    indexes = {name: value.index for name, value in values.items() if has_row_labels(value)}
    for (first, index), (name, other) in pairwise(indexes.items()):
        if len(other) == len(index) and not other.equals(index) and set(other) == set(index):
            _warn(
                f"{first} and {name} have the same index in different orders, and their rows are "
                f"paired by position; pass {name}.loc[{first}.index] to pair them by label, or "
                f"{name}.to_numpy() to keep this order"
            )


def _columns_of_other_library(value: Any) -> list[tuple[Any, Any]] | None:
    if hasattr(value, "dims") and hasattr(value, "indexes") and hasattr(value, "isel"):  # xarray
        axis = value.dims[-1] if isinstance(value.dims, tuple) and value.dims else None
        labels = value.indexes.get(axis, ())
        return [(label, value.values[..., place]) for place, label in enumerate(labels)] or None
    # Such as Arrow's record batches, and the rows of a database.
    labels = getattr(value, "column_names", None) or getattr(value, "_fields", None)
    if labels is not None:
        is_row = hasattr(value, "_fields")
        return list(zip(labels, value if is_row else [value[key] for key in labels], strict=True))
    if callable(getattr(value, "keys", None)):
        return [(label, value[label]) for label in value.keys()]  # noqa: SIM118
    return None


def _is_nested(entry: Any) -> bool:
    """Whether the first entry of a nested list is a labelled row, at any depth."""
    return isinstance(entry, list | tuple) and is_list_of_rows(entry[:1])


def _is_named_tuple(value: Any) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_fields")


def _fields_in_order(name: str, value: Any, names: Sequence[str]) -> list[Any]:
    """By name if the fields are the features. Otherwise by position, as any tuple."""
    if set(value._fields) == set(names):
        return [value[value._fields.index(label)] for label in names]
    pairs = zip(value._fields, names, strict=False)
    if len(value) == len(names) and any(f != n and not f.startswith("_") for f, n in pairs):
        _warn(
            f"{name} has the fields {list(value._fields)}, and is matched to the features "
            f"{list(names)} by position; pass a dict to match by name, or a plain tuple"
        )
    return list(value)


def _warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _require_same_names(name: str, given: Sequence[str], names: Sequence[str]) -> None:
    faults = {
        "unknown": [label for label in given if label not in names],
        "missing": [label for label in names if label not in given],
        "repeated": list(_repeated(given) | _repeated(names)),
    }
    found = [f"{kind} {', '.join(map(repr, labels))}" for kind, labels in faults.items() if labels]
    if found:
        raise ValueError(
            f"{name} must have the columns {list(names)}, in any order, got {' and '.join(found)}"
        )


def _repeated(labels: Sequence[str]) -> Counter[str]:
    return Counter(labels) - Counter(set(labels))
