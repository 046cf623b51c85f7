"""Shares the tiles of one job among the ranks of a process group."""

import hashlib
import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchband._base import checks
from torchband._simulation.job import Job
from torchband._simulation.protocol import Engine
from torchband._simulation.runner import run_tiles, tile_spans
from torchband._simulation.totals import Totals

# No rank waits in a collective for much longer than this, however uneven the work.
_HEARTBEAT_SECONDS = 0.2


class _Ranks:
    """A process group, and the device on which this rank takes part in it."""

    def __init__(self, group: Any, job_device: torch.device) -> None:
        self._group = group
        self.rank = dist.get_rank(group)
        self.count = dist.get_world_size(group)
        self._device = torch.device("cpu")
        backend = dist.get_backend(group)
        if "nccl" in backend and job_device.type == "cuda":
            self._device = job_device
        elif backend == "nccl":
            self._device = torch.device("cuda", torch.cuda.current_device())

    def exchange(self, value: object) -> list[Any]:
        values: list[Any] = [None] * self.count
        with self._on_device():
            dist.all_gather_object(values, value, self._group)
        return values

    def add_up(self, tensor: Tensor) -> None:
        with self._on_device():
            total = tensor.to(self._device)
            dist.all_reduce(total, group=self._group)
            tensor.copy_(total)

    def _on_device(self) -> AbstractContextManager[object]:
        return torch.cuda.device(self._device) if self._device.type == "cuda" else nullcontext()


@contextmanager
def process_group(device_name: str) -> Iterator[tuple[Any, torch.device]]:
    """Join torchrun's processes. Yields their group, or None outside it, and our own device."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        yield None, checks.available_device(device_name)
        return
    if device_name == "cuda":
        device_name = f"cuda:{os.environ['LOCAL_RANK']}"
    device = checks.available_device(device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield dist.group.WORLD, device
    finally:
        # Gloo's threads need the interpreter's lock to free their last tensors. On torch 2.6,
        # shutting down holds that lock and waits for them, so let them finish first.
        time.sleep(0.2)
        dist.destroy_process_group()


def run_sharded(job: Job, engine: Engine, group: Any, progress: bool | None) -> Totals:
    """Every rank returns the totals of all trials, or every rank raises."""
    ranks = _Ranks(group, job.device)
    _require_same_settings(ranks, _settings(job, engine))
    size = min(ranks.exchange(engine.tile_size))  # devices differ in their free memory
    spans = tile_spans(job, size)[ranks.rank :: ranks.count]
    with _heartbeat(ranks) as cancelled:
        totals = run_tiles(job, engine, spans, progress if ranks.rank == 0 else False, cancelled)
    for tensor in totals:
        if tensor is not None:
            ranks.add_up(tensor)
    return totals


@contextmanager
def _heartbeat(ranks: _Ranks) -> Iterator[threading.Event]:
    """Wait, after the body, until every rank has ended its own, and raise if any failed or died.

    Meanwhile all ranks keep meeting in collectives, so that none of those times out. The event
    is set as soon as the body's work is in vain.
    """
    ended = threading.Event()
    cancelled = threading.Event()
    failure = None

    def keep_meeting() -> list[str | None]:
        try:
            while True:
                has_ended = ended.wait(_HEARTBEAT_SECONDS)
                endings, failures = zip(*ranks.exchange((has_ended, failure)), strict=True)
                if all(endings) or any(failures):
                    return list(failures)
        finally:
            cancelled.set()

    with ThreadPoolExecutor(1) as pool:
        meetings = pool.submit(keep_meeting)
        try:
            yield cancelled
        except BaseException as error:
            failure = repr(error)
            raise
        finally:
            ended.set()
        try:
            failures = meetings.result()
        except KeyboardInterrupt as error:
            failure = repr(error)
            raise
    for rank, theirs in enumerate(failures):
        if theirs is not None:
            raise RuntimeError(f"rank {rank} failed: {theirs}")


def _require_same_settings(ranks: _Ranks, settings: dict[str, object]) -> None:
    for other, theirs in enumerate(ranks.exchange(settings)):
        for name, value in settings.items():
            if theirs[name] != value:
                raise ValueError(
                    f"{name} must be the same on all ranks, got {value} on rank {ranks.rank} and "
                    f"{theirs[name]} on rank {other}"
                )


def _settings(job: Job, engine: Engine) -> dict[str, object]:
    return {
        "policy": _fingerprint(job.policy) if job.builtin_policy else type(job.policy).__name__,
        "bandit": _fingerprint(job.bandit),
        "stop": _fingerprint(job.stop),
        "regularizer": _fingerprint(job.regularizer.matrix),
        **{name: getattr(job, name) for name in ("rounds", "trials", "seed", "dtype")},
        "known_noise": job.known_noise,
        "engine": engine.name,
        "the type of device": job.device.type,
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
