"""The parts of speed.py on the unit ball."""

import re
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import baselines
import numpy as np
from common import report, seconds
from speed_common import ROUNDS, TRIALS, Row, fastest, require_agreement, simulation

import torchband as tb

BALL = tb.LinearBandit(5)
# Before rounding has moved greedy's curve.
_COMPARED_ROUND = 10


def paper(options: Namespace) -> None:
    """Short runs of every peer, and then the fastest ones at the paper's size."""
    greedy = partial(simulation, BALL, tb.GreedyOFU(), rounds=ROUNDS, trials=TRIALS)
    fused = greedy(engine="fused")
    layout = _short_runs(fused(), options.device)
    works = {
        "JAX, tiled": baselines.jax_scan(5, ROUNDS, TRIALS, "tiled"),
        "fused": fused,
        "torch, compiled": greedy(compile=True, device=options.device),
        "torch, eager": greedy(engine="torch", device=options.device),
        "JAX, untiled": baselines.jax_scan(5, ROUNDS, TRIALS, layout),
    }
    times = fastest(works, repeats=2)
    report(
        "The paper's greedy run",
        ["", "Seconds", "× JAX, tiled", "× JAX, untiled"],
        (
            [name, t, times["JAX, tiled"] / t, times["JAX, untiled"] / t]
            for name, t in times.items()
        ),
    )


def _short_runs(reference: tb.Run, device: str) -> str:
    """Returns the better of JAX's untiled layouts."""
    size = (100, TRIALS)
    peers = {
        f"JAX, {layout}": (size, baselines.jax_scan(5, *size, layout))
        for layout in ("tiled", "last", "first")
    }
    peers["torch loop"] = size, partial(baselines.torch_loop, baselines.greedy, 5, *size, device)
    peers["MABWiser"] = (20, 200), partial(baselines.library_loop, 5, 20, 200)
    costs = {}
    for name, ((rounds, trials), work) in peers.items():
        require_agreement(name, work()[_COMPARED_ROUND - 1], reference, _COMPARED_ROUND, trials)
        costs[name] = seconds(work) * 1e9 / (rounds * trials)
    report(
        "Short runs of the peers",
        ["", "Rounds", "Trials", "ns a round and trial"],
        ([name, *(f"{n:,}" for n in peers[name][0]), cost] for name, cost in costs.items()),
    )
    return min(("first", "last"), key=lambda layout: costs[f"JAX, {layout}"])


def policies(options: Namespace) -> None:
    size = {"rounds": 300, "trials": 20_000}

    def rows() -> Iterator[Row]:
        for policy in tb.Orthogonal(), tb.Uniform(), tb.Thompson(), tb.OFUL():
            work = simulation(BALL, policy, engine="fused", **size)
            yield [type(policy).__name__, fastest({"": work})[""] * 1e9 / (300 * 20_000)]
        curves = []
        loop = partial(baselines.torch_loop, baselines.oful, 5, 300, 1000, options.device)
        taken = seconds(lambda: curves.append(loop()))
        require_agreement("OFUL's torch loop", curves[0][-1], work(), 300, 1000)
        yield ["OFUL as a torch loop on `eigh`", taken * 1e9 / (300 * 1000)]

    report("Other policies, fused", ["", "ns a round and trial"], rows())


def dimensions(options: Namespace) -> None:
    def rows() -> Iterator[Row]:
        for dim in 2, 10, 50, 200:
            row: Row = [dim]
            for policy, budget in (tb.GreedyOFU(), 1e6 / dim**2), (tb.Orthogonal(), 1e6 / dim):
                size = {"rounds": 100, "trials": int(np.clip(budget, 128, 50_000))}
                for engine in "fused", "torch":
                    work = simulation(
                        tb.LinearBandit(dim), policy, engine=engine, device=options.device, **size
                    )
                    row.append(seconds(work) * 1e9 / (size["rounds"] * size["trials"]))
            yield row

    header = ["d", "Greedy, fused", "Greedy, torch", "Orthogonal, fused", "Orthogonal, torch"]
    report("Nanoseconds for one round of one trial", header, rows())


def vectorised(options: Namespace) -> None:
    """Count the multiply-adds in a freshly compiled kernel; Numba cannot show a cached one."""
    import numba

    from torchband._simulation.fused import kernel, lanes

    simulation(BALL, tb.GreedyOFU(), rounds=1, trials=1, engine="fused")
    cached = kernel.on_ball.compiled
    signature = cached.signatures[0]
    code = numba.njit(signature, **lanes.OPTIONS)(cached.py_func).inspect_asm(signature)
    found = re.findall(r"vfn?m(?:add|sub)\d+([ps])[sd]\s.*%([xyz]mm)", code)
    kinds = {
        "512-bit": ("p", "zmm"),
        "256-bit": ("p", "ymm"),
        "128-bit": ("p", "xmm"),
        "scalar": ("s", "xmm"),
    }
    counts = [found.count(kind) for kind in kinds.values()]
    report("Multiply-add instructions in the fused kernel (x86)", list(kinds), [counts])
