"""Users' lists, arrays and frames as tensors."""

import numbers
import sys
from decimal import Decimal
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchband._base import labelled


def as_tensor(name: str, value: Any) -> Tensor:
    """`value` as a tensor of its own type. Only a tensor shares memory with the result."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided:
            raise TypeError(f"{name} must be dense, got {value.layout}; call .to_dense()")
        return value
    if labelled.is_list_of_rows(value):
        # The targets of a batch may come as columns, whose labels number different rows.
        are_columns = all(map(labelled.is_column, value))
        rows = value if are_columns else labelled.in_order(name, value, None)
        return _stack(name, [as_tensor(name, row) for row in rows], axis=0)
    if isinstance(value, list | tuple) and _holds_tensors(value):
        # NumPy cannot read a tensor that is on another device, or that has a gradient.
        parts = [_entry(name, entry) for entry in value]
        is_mixed = not all(isinstance(entry, Tensor) for entry in value)
        return as_tensor(name, _stack(name, _widened(parts) if is_mixed else parts, axis=0))
    columns = None if _is_series(value) else labelled.columns(value)
    if not columns:
        return from_numpy(as_array(name, value))
    parts = [_column(f"{name}[{label!r}]", column) for label, column in columns]
    return _stack(name, _widened(parts), axis=-1)


class Columns:
    """Columns that are put side by side only as their rows are asked for."""

    def __init__(self, columns: list[np.ndarray]) -> None:
        self.columns = columns
        self.shape = (len(columns[0]), len(columns))

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        """`table[..., rows, :]`."""
        return np.stack([column[index[-2]] for column in self.columns]).T


def uncopied(name: str, value: Any) -> Tensor | np.ndarray | Columns:
    """`value` with a shape and slices. An array, or a frame's columns, stay where they are."""
    if isinstance(value, np.ndarray) or _is_series(value):
        return as_array(name, value)
    columns = labelled.columns(value)
    if not columns or not all(_is_series(column) for _, column in columns):
        return as_tensor(name, value)
    arrays = [as_array(f"{name}[{label!r}]", column) for label, column in columns]
    return Columns(arrays) if len(set(map(len, arrays))) == 1 else as_tensor(name, value)


def as_array(name: str, value: Any) -> np.ndarray:
    """`value` as an array of numbers, with NaN for a missing one. An array is not copied."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} must have no masked entries, got {np.ma.count_masked(value)}")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "O" and array.ndim > 0:
        return np.array([_number(name, entry) for entry in array.flat]).reshape(array.shape)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__} of {array.dtype}")
    return array


def from_numpy(array: np.ndarray) -> Tensor:
    """A copy, because torch refuses read-only, reversed and byte-swapped arrays."""
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def shared_if_possible(array: np.ndarray) -> Tensor:
    """`from_numpy`, for a caller that only reads."""
    is_forward = all(step >= 0 and step % array.itemsize == 0 for step in array.strides)
    if array.flags.behaved and array.dtype.isnative and is_forward:
        return torch.from_numpy(array)
    return from_numpy(array)


def _holds_tensors(entries: list[Any] | tuple[Any, ...]) -> bool:
    kinds = set(map(type, entries))
    if any(issubclass(kind, Tensor) for kind in kinds):
        return True
    is_nested = any(issubclass(kind, list | tuple) for kind in kinds)
    return is_nested and _holds_tensors(
        [entry for row in entries if isinstance(row, list | tuple) for entry in row]
    )


def _entry(name: str, entry: Any) -> Tensor:
    is_number = _is_missing(entry) or isinstance(entry, Decimal)
    return as_tensor(name, _number(name, entry) if is_number else entry)


def _column(name: str, column: Any) -> Tensor:
    """A column of data is read by position, whatever the labels of its rows."""
    is_array = hasattr(column, "shape") and not isinstance(column, Tensor)
    return from_numpy(as_array(name, column)) if is_array else _entry(name, column)


def _widened(parts: list[Tensor]) -> list[Tensor]:
    """In float64 if any part holds integers, which float32 could round."""
    if all(part.is_floating_point() or part.is_complex() for part in parts):
        return parts
    parts = [part.cpu() if part.is_mps else part for part in parts]
    return [part.to(torch.promote_types(part.dtype, torch.float64)) for part in parts]


def _number(name: str, entry: Any) -> float:
    if _is_missing(entry):
        return np.nan
    if not isinstance(entry, numbers.Real | Decimal | np.bool_):
        raise TypeError(f"{name} must hold numbers, got {entry!r}")
    return float(entry)


def _is_series(value: Any) -> bool:
    return not isinstance(value, Tensor) and len(getattr(value, "shape", ())) == 1


def _is_missing(entry: Any) -> bool:
    return entry is None or entry is getattr(sys.modules.get("pandas"), "NA", None)


def _stack(name: str, parts: list[Tensor], axis: int) -> Tensor:
    shapes = {tuple(part.shape) for part in parts}
    if len(shapes) > 1:
        kind = "rows" if axis == 0 else "columns"
        raise ValueError(f"{name} must be rectangular, got {kind} of shapes {sorted(shapes)}")
    if len({part.device for part in parts}) > 1:
        # Numbers join the tensors on their device, unless it is Apple's, which has no float64.
        device = next(part.device for part in parts if not part.is_cpu)
        parts = [part.cpu() if device.type == "mps" else part.to(device) for part in parts]
    return torch.stack(parts, dim=axis)
