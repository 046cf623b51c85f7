"""One estimator on each of several ranks: adding up their rows, and keeping them apart."""

import secrets
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torchband._estimation.settings import Settings
from torchband._estimation.statistics import SufficientStatistics

_MARK_BITS = 48  # float64 holds them exactly
_SEVERAL = -1


class Reduction(NamedTuple):
    """Random marks that tell which ranks hold the same rows. Both are 0 before `all_reduce`."""

    latest: float = 0
    first: float = 0
    """The mark of the earliest `all_reduce` whose rows this one holds, or `_SEVERAL`."""


class _Report(NamedTuple):
    settings: dict[str, Any]
    feature_names: tuple[str, ...] | None
    reduction: Reduction
    unshared_rows: Tensor
    new_mark: int


def reduced(
    whole: SufficientStatistics,
    unshared: SufficientStatistics,
    reduction: Reduction,
    settings: Settings,
    group: "dist.ProcessGroup | None",
) -> tuple[SufficientStatistics, Reduction, tuple[str, ...] | None]:
    """Every row of the group once, with its marks and feature names, the same on each rank.

    `unshared` holds the rows of `whole` that came after the last `all_reduce`.
    """
    new_mark = 1 + secrets.randbits(_MARK_BITS)
    unshared_rows = unshared.count.cpu()
    own = _Report(settings.shared(), settings.feature_names, reduction, unshared_rows, new_mark)
    reports: list[Any] = [None] * dist.get_world_size(group)
    device = whole.count.device
    # NCCL sends objects through the current device.
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        dist.all_gather_object(reports, own, group)
    for rank, report in enumerate(reports):
        settings.require_same(f"the estimator on rank {rank}", report.settings)
    names = _common_names(reports)
    next_reduction = _next_reduction(reports)
    sends_whole = _sends_whole(dist.get_rank(group), reports).to(device)
    sent = SufficientStatistics(
        *(_where(sends_whole, *pair) for pair in zip(whole, unshared, strict=True))
    )
    first, *others = _gathered(sent, len(reports), group)
    return first.merged(others, settings.regularizer), next_reduction, names


def _common_names(reports: list[_Report]) -> tuple[str, ...] | None:
    named = sorted({report.feature_names for report in reports if report.feature_names})
    if len(named) > 1:
        raise ValueError(
            f"all ranks must have the same feature_names, in one order, got {named[0]} and "
            f"{named[1]}; pass feature_names to each Ridge"
        )
    return named[0] if named else None


def _next_reduction(reports: list[_Report]) -> Reduction:
    mark = reports[0].new_mark
    firsts = [earlier.first for earlier in {r.reduction for r in reports} if earlier.latest]
    if len(firsts) < 2:
        return Reduction(mark, firsts[0] if firsts else mark)
    if _SEVERAL in firsts or len(set(firsts)) < len(firsts):
        raise ValueError(
            "the ranks last reduced in different groups, whose rows may overlap and would be "
            "counted twice; call all_reduce on one and the same group each time"
        )
    return Reduction(mark, _SEVERAL)


def _sends_whole(rank: int, reports: list[_Report]) -> Tensor:
    """(*batch,). Of ranks that share rows, the one on which they have aged the most sends them."""
    reduction = reports[rank].reduction
    peers = [rank]
    if reduction.latest:
        peers = [peer for peer, report in enumerate(reports) if report.reduction == reduction]
    ages = torch.stack([reports[peer].unshared_rows for peer in peers])
    return ages.argmax(0) == peers.index(rank)


def _where(problems: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return chosen.where(problems.view(problems.shape + (1,) * (chosen.ndim - problems.ndim)), other)


def _gathered(
    statistics: SufficientStatistics, world: int, group: "dist.ProcessGroup | None"
) -> list[SufficientStatistics]:
    by_field = []
    for tensor in map(Tensor.contiguous, statistics):
        by_field.append([torch.empty_like(tensor) for _ in range(world)])
        dist.all_gather(by_field[-1], tensor, group)
    return [SufficientStatistics(*fields) for fields in zip(*by_field, strict=True)]


def rank_among_several() -> int | None:
    """This process's rank, or None if it works alone."""
    if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        return dist.get_rank()
    return None


def is_own(buffers: Mapping[str, Tensor], kept: Mapping[str, Tensor]) -> Tensor:
    """Whether the buffers still come from this rank. Weight averaging may round the stamp."""
    return buffers["owner"].round() == kept["owner"]
