"""The shapes that `Ridge.update` accepts, and its input in chunks of bounded size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchband._base import arrays, checks
from torchband._linalg.blocks import rows_per_step

Values = Tensor | np.ndarray | arrays.Columns
_ENTRIES_IN_A_CHUNK = 2**20


class Chunk(NamedTuple):
    """Some rows, in float64. They may be views of the input."""

    x: Tensor
    """(*batch, k, d)."""
    y: Tensor
    """(*batch, k, 1)."""
    weight: Tensor | None
    """(*batch, k), or None for all ones."""

    def scaled(self, forgetting: float = 1.0) -> tuple[Tensor, Tensor]:
        """x and y, times the square root of the weight that each row has after the last."""
        scale = None if self.weight is None else self.weight.sqrt()
        if forgetting < 1:
            size = self.y.shape[-2]
            ages = torch.arange(size - 1, -1, -1, dtype=self.y.dtype, device=self.y.device)
            fading = forgetting ** (ages / 2)
            scale = fading if scale is None else scale * fading
        if scale is None:
            return self.x, self.y
        return self.x * scale.unsqueeze(-1), self.y * scale.unsqueeze(-1)

    def of_first_problem(self) -> "Chunk":
        """With the x (k, d) and the weights (k,) of the first problem, and the y of all."""
        first = (0,) * (self.y.ndim - 2)
        return Chunk(self.x[first], self.y, None if self.weight is None else self.weight[first])


@dataclass(frozen=True)
class NewRows:
    """Features, targets and weights whose shapes fit. Their values are not looked at."""

    x: Values
    y: Values
    weight: Values | None
    batch: tuple[int, ...]

    @classmethod
    def read(
        cls,
        x: checks.ArrayLike,
        y: checks.ArrayLike,
        weight: checks.ArrayLike | None,
        batch: tuple[int, ...],
        dim: int,
    ) -> "NewRows":
        """The rank of y tells rows from batch axes."""
        x, y, batch = arrays.uncopied("x", x), arrays.uncopied("y", y), tuple(batch)
        row_axis = _row_axis(y, batch)
        context = f"to match y {tuple(y.shape)} and dim={dim}"
        _require_shape("x", x, batch, (*row_axis, dim), context)
        if weight is not None:
            weight = arrays.uncopied("weight", weight)
            if weight.shape:
                _require_shape("weight", weight, batch, row_axis, context)
        return cls(x, y, weight, batch)

    @property
    def size(self) -> int:
        """The number of rows, n."""
        return self.y.shape[-1] if self._has_row_axis else 1

    @property
    def are_shared(self) -> bool:
        """Whether the batch has several problems, which differ in their targets alone."""
        is_x_shared = _is_shared(self.x, own_axes=1 + self._has_row_axis)
        is_weight_shared = self.weight is None or _is_shared(self.weight, self._has_row_axis)
        return math.prod(self.batch) > 1 and is_x_shared and is_weight_shared

    def chunks(self, device: torch.device) -> Iterator[Chunk]:
        """The rows in turn, oldest first, so that memory does not grow with their number."""
        columns = self.x.shape[-1] + 1
        step = rows_per_step(columns, _ENTRIES_IN_A_CHUNK // max(math.prod(self.batch), 1))
        for start in range(0, self.size, step):
            yield self.chunk(start, min(step, self.size - start), device)

    def chunk(self, start: int, size: int, device: torch.device) -> Chunk:
        part = slice(start, start + size) if self._has_row_axis else None
        x = _widened("x", _take(self.x, (..., part, slice(None))), device)
        y = _widened("y", _take(self.y, (..., part)), device)
        shape = (*self.batch, size)
        weight = None
        if self.weight is not None:
            weight = _widened("weight", _take(self.weight, (..., part)), device).expand(shape)
        return Chunk(x.expand(*shape, -1), y.expand(shape).unsqueeze(-1), weight)

    @property
    def _has_row_axis(self) -> bool:
        return len(self.y.shape) > len(self.batch)


def require_valid_values(
    x: checks.ArrayLike, y: checks.ArrayLike, weight: checks.ArrayLike | None, dtype: torch.dtype
) -> None:
    """Name the value, if there is one, that left the factors not finite."""
    checks.real_tensor("x", x, dtype=dtype)
    checks.real_tensor("y", y, dtype=dtype)
    if weight is not None:
        weight = checks.real_tensor("weight", weight, dtype=dtype)
        if not checks.holds(weight >= 0):
            raise ValueError(f"weight must not be negative, got {weight.min().item()}")


def _row_axis(y: Values, batch: tuple[int, ...]) -> tuple[int, ...]:
    shape = tuple(y.shape)
    row_axis = shape[len(batch) :]
    if len(shape) - len(batch) in (0, 1) and checks.broadcasts_to(shape, batch + row_axis):
        return row_axis
    many = f"({', '.join(map(str, batch))}, n)" if batch else "(n,)"
    raise ValueError(
        f"y must have shape {batch} for one row or {many} for n rows, "
        f"got {shape}{checks.column_hint(y)}"
    )


def _require_shape(
    name: str, value: Values, batch: tuple[int, ...], tail: tuple[int, ...], context: str
) -> None:
    """Either all batch axes lead `tail`, or none does."""
    shape = tuple(value.shape)
    lead, rest = shape[: len(batch)], shape[len(batch) :]
    if shape == tail:
        return
    if len(lead) == len(batch) and rest == tail and checks.broadcasts_to(lead, batch):
        return
    wanted = f"{batch + tail} or {tail}" if batch else tail
    raise ValueError(f"{name} must have shape {wanted} {context}, got {shape}")


def _is_shared(values: Values, own_axes: int) -> bool:
    """Whether every batch axis is missing, has one entry, or was made by `expand`."""
    steps = values.stride() if isinstance(values, Tensor) else getattr(values, "strides", ())
    batch_axes = range(len(values.shape) - own_axes)
    return all(values.shape[axis] == 1 or 0 in steps[axis : axis + 1] for axis in batch_axes)


def _take(values: Values, index: tuple[object, ...]) -> Tensor | np.ndarray:
    """`values[index]`, where a lone number stands for all rows."""
    return values[index] if values.shape else values[...]  # type: ignore[index]


def _widened(name: str, values: Tensor | np.ndarray, device: torch.device) -> Tensor:
    if isinstance(values, np.ndarray):
        values = arrays.shared_if_possible(values)
    # An expanded axis is cut to one entry, since a conversion would copy every repeat.
    values = values[tuple(slice(None if step else 1) for step in values.stride()[:-1])]
    return checks.unchecked_tensor(name, values, dtype=torch.float64).detach().to(device)
