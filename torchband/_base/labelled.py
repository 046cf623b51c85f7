"""Values whose columns have names: pandas, polars and Arrow frames, a pandas row, a dict."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

_ARRAYS = (Tensor, np.ndarray)
_UNLABELLED = (*_ARRAYS, np.generic, float, int, list, tuple, str, type(None))


def column_names(value: Any) -> tuple[str, ...] | None:
    """The names of a frame's columns, or of a labelled row's entries, or of a list of such rows.

    None for anything else, and for pandas' default labels 0, 1, 2, which only count the columns.
    """
    if isinstance(value, _ARRAYS):
        return None
    if is_list_of_rows(value):
        return column_names(value[0])
    labels = [label for label, _ in columns(value) or ()]
    is_default = all(type(label) is int and label == place for place, label in enumerate(labels))
    if not labels or (is_default and not isinstance(value, Mapping)):
        return None
    return tuple(map(str, labels))


def in_order(name: str, value: Any, names: Sequence[str] | None) -> Any:
    """`value` with its columns in the order of `names`, for `checks.real_tensor` to read.

    Where either side has no names, columns go by position and `value` comes back as it is.
    """
    if names is None or isinstance(value, _ARRAYS):
        return value
    if _has_fields(value, names):
        return [getattr(value, label) for label in names]
    if is_list_of_rows(value) or (
        isinstance(value, list) and value and _has_fields(value[0], names)
    ):
        return [in_order(name, row, names) for row in value]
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
    if isinstance(value, _UNLABELLED):
        return None
    import narwhals

    if narwhals.dependencies.is_pandas_like_dataframe(value):
        return list(value.items())  # narwhals refuses the repeated labels that pandas allows
    if narwhals.dependencies.is_pandas_like_series(value):
        # A column of data has the numbers of its rows for labels.
        return list(value.items()) if value.index.dtype.kind == "O" else None
    frame = narwhals.from_native(value, eager_only=True, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame):
        return None
    return [(column.name, column.to_numpy()) for column in frame.iter_columns()]


def is_list_of_rows(value: Any) -> bool:
    """Whether `value` is a list of labelled rows, such as `frame.to_dict("records")`."""
    return isinstance(value, list | tuple) and len(value) > 0 and columns(value[0]) is not None


def _has_fields(value: Any, names: Sequence[str]) -> bool:
    """Whether a named tuple has just these names. Others may be made up, as by `itertuples`."""
    return isinstance(value, tuple) and set(getattr(value, "_fields", ())) == set(names)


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
