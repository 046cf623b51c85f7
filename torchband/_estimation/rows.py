"""The shapes that `Ridge.update` accepts."""

import torch
from torch import Tensor

from torchband import _checks


def checked_rows(
    x: _checks.ArrayLike, y: _checks.ArrayLike, weight: _checks.ArrayLike | None, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Rows [x y] (*batch, n, d + 1) and weights (*batch, n). The rank of y tells n from batch."""
    batch, dim = tuple(like.shape[:-2]), like.shape[-1] - 1
    weight = like.new_ones(()) if weight is None else weight
    x, y, weight = (
        _checks.real_tensor(name, value, dtype=like.dtype, device=like.device).detach()
        for name, value in (("x", x), ("y", y), ("weight", weight))
    )
    row_axis = tuple(y.shape[len(batch) :])
    if (
        y.ndim < len(batch)
        or len(row_axis) > 1
        or not _checks.broadcasts_to(y.shape, batch + row_axis)
    ):
        raise ValueError(
            f"y must have shape {batch} for one row or ({', '.join([*map(str, batch), 'n'])}"
            f"{'' if batch else ','}) for n rows, got {tuple(y.shape)}{_checks.column_hint(y)}"
        )
    for name, value, tail in (("x", x, (*row_axis, dim)), ("weight", weight, row_axis)):
        lead = value.ndim - len(tail)
        fits = value.shape[lead:] == tail and _checks.broadcasts_to(value.shape[:lead], batch)
        if not (fits and lead in (0, len(batch))) and (name, value.ndim) != ("weight", 0):
            raise ValueError(
                f"{name} must have shape {batch + tail}{f' or {tail}' if batch else ''} to match "
                f"y {tuple(y.shape)} and dim={dim}, got {tuple(value.shape)}"
            )
    if not _checks.holds(weight >= 0):
        raise ValueError(f"weight must not be negative, got {weight.min().item()}")
    shape = batch + row_axis
    rows = torch.cat([x.expand(*shape, dim), y.expand(shape).unsqueeze(-1)], dim=-1)
    weight = weight.expand(shape)
    return (rows, weight) if row_axis else (rows.unsqueeze(-2), weight.unsqueeze(-1))
