"""Shares the tiles of one job among the ranks of a process group."""

import hashlib
from typing import Any

import torch.distributed as dist
from torch import Tensor

from torchband._simulation.job import Engine, Job
from torchband._simulation.runner import run_tiles, tile_spans
from torchband._simulation.totals import Totals


def run_sharded(job: Job, engine: Engine, group: Any, progress: bool | None) -> Totals:
    """Every rank returns the totals of all trials, or every rank raises."""
    rank = dist.get_rank(group)
    settings = _settings(job, engine)
    for other, theirs in enumerate(_exchange(settings, group)):
        for name, value in settings.items():
            if theirs[name] != value:
                raise ValueError(
                    f"{name} must be the same on all ranks, got {value} on rank {rank} and "
                    f"{theirs[name]} on rank {other}"
                )
    spans = tile_spans(job, engine)[rank :: dist.get_world_size(group)]
    try:
        totals = run_tiles(job, engine, spans, progress if rank == 0 else False)
    except Exception as error:
        _exchange(repr(error), group)  # or the others would wait until the group's timeout
        raise
    for other, failure in enumerate(_exchange(None, group)):
        if failure is not None:
            raise RuntimeError(f"rank {other} failed: {failure}")
    for tensor in totals:
        if tensor is not None:
            dist.all_reduce(tensor, group=group)
    return totals


def _exchange(value: object, group: Any) -> list[Any]:
    values: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group)
    return values


def _settings(job: Job, engine: Engine) -> dict[str, object]:
    return {
        "policy": type(job.policy).__name__,
        "bandit": _fingerprint(job.bandit),
        "stop": _fingerprint(job.stop),
        "regularizer": _fingerprint(job.regularizer.matrix),
        **{name: getattr(job, name) for name in ("rounds", "trials", "seed", "dtype")},
        "known_noise": job.known_noise,
        "engine": engine.name,
        "the tile size": engine.tile_size,
    }


def _fingerprint(item: object) -> str:
    """Its class, and a checksum of its tensors and plain values. A repr may hold an address."""
    digest = hashlib.blake2s(digest_size=4)
    for part in (item, *getattr(item, "__dict__", {}).values()):
        if isinstance(part, Tensor):
            digest.update(part.detach().cpu().double().numpy().tobytes())
        elif isinstance(part, str | int | float):
            digest.update(repr(part).encode())
    return f"{type(item).__name__} (checksum {digest.hexdigest()})"
