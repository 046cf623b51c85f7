"""`Ridge.update` with an index, which sends each row to one problem of the batch."""

from dataclasses import replace

import torch
from torch import Tensor

from torchband._base import arrays, checks
from torchband._estimation import one_row
from torchband._estimation.rows import NewRows, require_valid_values
from torchband._estimation.settings import Settings
from torchband._estimation.statistics import SufficientStatistics
from torchband._estimation.updating import updated


def update_in_place(
    statistics: SufficientStatistics,
    settings: Settings,
    x: checks.ArrayLike,
    y: checks.ArrayLike,
    weight: checks.ArrayLike | None,
    index: checks.ArrayLike,
) -> None:
    """Write to the indexed problems of contiguous `statistics`, or raise and write nothing."""
    is_simple = len(settings.batch_shape) == 1 and settings.forgetting == 1
    if is_simple and one_row.update_in_place(statistics, x, y, weight, index, settings.dtype):
        return
    rows = NewRows.read(x, y, weight, (), settings.dim)
    problems = _flat_problems(index, settings.batch_shape, tuple(rows.y.shape))
    require_valid_values(x, y, weight, settings.dtype)
    if rows.size == 0:
        return
    device = statistics.count.device
    whole = rows.chunk(0, rows.size, device)
    fields = [field.flatten(end_dim=len(settings.batch_shape) - 1) for field in statistics]
    results = []
    for members, places in _groups_of_equal_size(problems):
        members, places = members.to(device), places.to(device)
        after = updated(
            SufficientStatistics(*(field[members] for field in fields)),
            replace(settings, batch_shape=members.shape),
            whole.x[places],
            whole.y[places, 0],
            None if whole.weight is None else whole.weight[places],
        )
        results.append((members, after))
    for members, after in results:
        for field, values in zip(fields, after, strict=True):
            field.index_copy_(0, members, values)


def _groups_of_equal_size(problems: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Problems (m,) that get equally many rows, with the places (m, size) of those rows.

    Each group is an ordinary batch, and n rows make at most √(2n) groups.
    """
    ordered, places = problems.sort(stable=True)
    distinct, sizes = ordered.unique_consecutive(return_counts=True)
    starts = sizes.cumsum(0) - sizes
    groups = []
    for size in sizes.unique().tolist():
        offsets = torch.arange(size, device=problems.device)
        groups.append((distinct[sizes == size], places[starts[sizes == size, None] + offsets]))
    return groups


def _flat_problems(index: checks.ArrayLike, batch: torch.Size, row_axis: tuple[int, ...]) -> Tensor:
    """(n,), on the CPU: the place of each row's problem in the flattened batch."""
    if not batch:
        raise ValueError(
            "index needs a batch of problems, got batch_shape=(); for a model of each of K arms, "
            "pass batch_shape=K"
        )
    given = arrays.as_tensor("index", index)
    if given.is_meta:  # it has no values, and any will give the same shapes
        given = torch.zeros_like(given, device="cpu")
    is_integer = not (given.is_floating_point() or given.is_complex() or given.dtype == torch.bool)
    if given.numel() and not is_integer:
        raise TypeError(f"index must hold integers, got {given.dtype}")
    one = () if len(batch) == 1 else (len(batch),)
    if given.shape not in (row_axis + one, one):
        raise ValueError(
            f"index must have shape {row_axis + one} to match y {row_axis} and batch_shape="
            f"{tuple(batch)}, got {tuple(given.shape)}"
        )
    coordinates = given.cpu().long().expand(row_axis + one).reshape(-1, len(batch))
    flat = coordinates.new_zeros(len(coordinates))
    for along_axis, size in zip(coordinates.T, batch, strict=True):
        outside = along_axis[(along_axis < 0) | (along_axis >= size)]
        if len(outside):
            raise ValueError(
                f"index must lie between 0 and {size - 1} for batch_shape={tuple(batch)}, "
                f"got {outside[0].item()}"
            )
        flat = flat * size + along_axis
    return flat
