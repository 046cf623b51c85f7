"""What the parts of speed.py share."""

import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import torch
from common import seconds

import torchband as tb

ROUNDS = 3000
TRIALS = 100_000
Row = list[object]
Work = Callable[[], object]


def fastest(works: dict[str, Work], repeats: int = 3) -> dict[str, float]:
    """The least seconds of each. They take turns, so that a slow spell hits all alike."""
    times = [{name: seconds(work) for name, work in works.items()} for _ in range(repeats)]
    return {name: min(turn[name] for turn in times) for name in works}


def simulation(bandit: tb.Bandit, policy: tb.Policy, **options: Any) -> Callable[[], tb.Run]:
    """Ready to be timed: its kernels are compiled. The fused engine ignores `device`."""
    options["progress"] = False
    if options.get("engine") == "fused":
        options.pop("device", None)
    # A kernel is chosen by the size of the job, so only a whole fused run is sure to compile it.
    is_large = options.get("engine") == "fused" and options["rounds"] * options["trials"] >= 10**8
    tb.simulate(bandit, policy, **options | ({} if is_large else {"rounds": 2}))
    return lambda: tb.simulate(bandit, policy, **options)


def unit_arms(count: int, dim: int) -> torch.Tensor:
    generator = torch.Generator().manual_seed(0)
    arms = torch.randn(count, dim, generator=generator, dtype=torch.float64)
    return arms / arms.norm(dim=-1, keepdim=True)


def python(*arguments: str, **environment: str) -> str:
    """What a new process prints."""
    return subprocess.check_output(
        [sys.executable, *arguments], env=os.environ | environment, text=True
    )


def require_agreement(name: str, mse: float, reference: tb.Run, round: int, trials: int) -> None:
    """End the benchmark unless a peer's MSE after `round` is within sampling error."""
    expected = float(reference.mse[round - 1])
    stderr = float(reference.mse_stderr[round - 1]) * (1 + len(reference.theta) / trials) ** 0.5
    if abs(mse - expected) > 5 * stderr:
        raise SystemExit(f"{name} disagrees: an MSE of {mse} against {expected}")
