"""Runs tiles on an engine, on threads where that helps, and adds up what they return."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchband._actions.arms import Arms
from torchband._linalg.batched import full_precision
from torchband._progress import progress_bar
from torchband._simulation import memory
from torchband._simulation.job import Engine, Job, Outcome
from torchband._simulation.streams import Streams


class Totals(NamedTuple):
    """Results over all trials. Zero where a process ran none, so that processes add up."""

    sums: Tensor
    """(rounds, 3), as from `Tile.advance`."""
    theta: Tensor
    error: Tensor
    stop_time: Tensor
    answer: Tensor | None
    pulls: Tensor | None

    @classmethod
    def zeros(cls, job: Job) -> "Totals":
        theta = torch.zeros(job.trials, job.actions.dim, dtype=job.dtype, device=job.device)
        sums = theta.new_zeros(job.rounds, 3, dtype=torch.float64)
        answer = None
        if job.stop is not None:
            one = job.stop._guess(theta[:1], job.actions)
            answer = one.new_zeros(job.trials, *one.shape[1:])
        pulls = sums.new_zeros(len(job.actions)) if isinstance(job.actions, Arms) else None
        stop_time = theta.new_zeros(job.trials, dtype=torch.int64)
        return cls(sums, theta, torch.zeros_like(theta), stop_time, answer, pulls)

    def add(self, span: range, sums: Tensor, theta: Tensor, outcome: Outcome) -> None:
        self.sums[: len(sums)] += sums
        per_trial = (self.theta, self.error, self.stop_time, self.answer)
        for whole, part in zip(per_trial, (theta, *outcome[:3]), strict=True):
            if whole is not None and part is not None:
                rows = whole[span.start : span.stop]
                rows.copy_(part[: len(rows)])
        if self.pulls is not None and outcome.pulls is not None:
            self.pulls.add_(outcome.pulls)


def tile_spans(job: Job, engine: Engine) -> list[range]:
    """All of one size, so the last may run past the final trial."""
    size = engine.tile_size
    return [range(first, first + size) for first in range(0, job.trials, size)]


def worker_count(engine: Engine) -> int:
    return torch.get_num_threads() if engine.threaded else 1


def run_tiles(job: Job, engine: Engine, spans: list[range], progress: bool | None) -> Totals:
    totals, cancelled, lock = Totals.zeros(job), threading.Event(), threading.Lock()
    bar = progress_bar(type(job.policy).__name__, len(spans) * job.rounds, progress)

    def report(rounds: int) -> None:
        with lock:
            bar.update(rounds)

    def run_tile(span: range) -> tuple[range, Tensor, Tensor, Outcome]:
        with torch.no_grad(), full_precision(job.device):
            streams = Streams(job, span)
            theta = streams.theta()
            tile = engine.start(
                theta, torch.arange(span.start, span.stop, device=job.device) < job.trials
            )
            sums, played = torch.empty_like(totals.sums), 0
            for start, noise, normals in streams.rounds(engine.stride):
                played = start + len(noise)
                sums[start:played] = tile.advance(start, noise, normals)
                report(len(noise))
                if cancelled.is_set() or tile.finished():
                    break
            report(job.rounds - played)
            return span, sums[:played], theta, tile.outcome()

    memory.keep_heap_warm()
    with bar, _workers(engine, cancelled) as map_in_order:
        # Adding in tile order keeps the sums the same from run to run.
        for result in map_in_order(run_tile, spans):
            totals.add(*result)
    return totals


@contextmanager
def _workers(engine: Engine, cancelled: threading.Event) -> Iterator[Any]:
    """A `map` with one tile on each thread: splitting every small torch call costs far more."""
    if not engine.threaded:
        yield map
        return
    count = worker_count(engine)
    with one_thread():  # which also restores the default for new threads, set by the workers
        pool = ThreadPoolExecutor(count, initializer=_use_one_thread)
        try:
            yield pool.map
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch's own operations on the calling thread for a while."""
    count = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(count)


def _use_one_thread() -> None:
    torch.get_num_threads()  # or torch would initialise this thread later, and undo the next line
    torch.set_num_threads(1)
