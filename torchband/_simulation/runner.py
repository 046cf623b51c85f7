"""Runs tiles on an engine, on threads where that helps, and adds up what they return."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

from torchband._base.progress import progress_bar
from torchband._linalg.batched import full_precision
from torchband._simulation import memory, threads
from torchband._simulation.job import Job
from torchband._simulation.protocol import Engine
from torchband._simulation.totals import Totals


def tile_spans(job: Job, size: int) -> list[range]:
    """All of one size, so the last may run past the final trial."""
    return [range(first, first + size) for first in range(0, job.trials, size)]


def worker_count(engine: Engine) -> int:
    return threads.own_count() if engine.threaded else 1


def run_tiles(
    job: Job,
    engine: Engine,
    spans: list[range],
    progress: bool | None,
    cancelled: threading.Event | None = None,
) -> Totals:
    """Play the tiles in `spans`. Setting `cancelled` ends that early, with unusable totals."""
    with torch.no_grad(), full_precision(job.device):
        engine.prepare()
    totals = Totals.zeros(job)
    cancelled = cancelled or threading.Event()
    lock = threading.Lock()
    bar = progress_bar(type(job.policy).__name__, len(spans) * job.rounds, progress)

    def report(rounds: int) -> None:
        with lock:
            bar.update(rounds)

    def run_tile(span: range) -> Totals | None:
        with torch.no_grad(), full_precision(job.device):
            streams = engine.streams(span)
            truth = streams.truth()
            tile = engine.start(truth, streams.live())
            sums = torch.empty_like(totals.sums)
            played = 0
            for start, noise, normals in streams.rounds(engine.stride):
                played = start + len(noise)
                sums[start:played] = tile.advance(start, noise, normals)
                report(len(noise))
                if cancelled.is_set():
                    return None
                if tile.finished():
                    break
            report(job.rounds - played)
            return Totals.of_tile(job, sums[:played], truth, tile.outcome())

    memory.raise_mmap_threshold()
    with bar, _workers(engine, cancelled) as map_in_order:
        # Adding in tile order keeps the sums the same from run to run.
        for span, result in zip(spans, map_in_order(run_tile, spans), strict=True):
            if result is None:
                break
            totals.add(span, result)
    return totals


@contextmanager
def _workers(engine: Engine, cancelled: threading.Event) -> Iterator[Any]:
    """A `map` with one tile on each thread, which beats sharing each small torch call out."""
    if not engine.threaded:
        yield map
        return
    count = worker_count(engine)
    pool = ThreadPoolExecutor(count, initializer=threads.set_own_count, initargs=(1,))
    try:
        yield pool.map
    except BaseException:
        cancelled.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
