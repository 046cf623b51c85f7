"""Timing and reporting, shared by the benchmarks."""

import math
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import torch


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - started


def medians(works: dict[str, Callable[[], object]], repeats: int = 3) -> dict[str, float]:
    """Seconds for each. They take turns, so that a slow spell of the machine hits all alike."""
    times = [{name: seconds(work) for name, work in works.items()} for _ in range(repeats)]
    return {name: statistics.median(turn[name] for turn in times) for name in works}


def report(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, printed row by row."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def describe_machine() -> None:
    processor, details = platform.processor(), Path("/proc/cpuinfo")
    if details.exists():
        names = [line for line in details.read_text().splitlines() if "model name" in line]
        processor = names[0].partition(":")[2].strip() if names else processor
    simd = torch.backends.cpu.get_cpu_capability()
    print(f"{processor}, {torch.get_num_threads()} threads, {simd}")
    print(
        f"Python {platform.python_version()}, torch {torch.__version__}, Numba {version('numba')}"
    )


def soare(dim: int, angle: float = 0.1) -> tuple[torch.Tensor, torch.Tensor]:
    """The arms and θ of Soare, Lazaric and Munos (2014): a basis, and a near twin of e₁."""
    arms = torch.eye(dim + 1, dim, dtype=torch.float64)
    arms[-1, 0], arms[-1, 1] = math.cos(angle), math.sin(angle)
    return arms, 2 * arms[0]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)
