"""The parts of speed.py on the unit ball."""

import math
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
    """Slower programs play fewer trials or rounds. Each must agree with the fused engine."""
    greedy = partial(simulation, BALL, tb.GreedyOFU())
    fused = greedy(rounds=ROUNDS, trials=TRIALS, engine="fused")
    reference = fused()
    sizes = {
        "torchband, fused": (ROUNDS, TRIALS),
        "torchband, torch engine": (500, 65_536),
        "JAX, tiled": (ROUNDS, 20_000),
        "JAX, untiled": (100, TRIALS),
        "torch loop": (50, TRIALS),
        "MABWiser": (20, 100),
    }
    peers = {
        "JAX, tiled": baselines.jax_scan(5, *sizes["JAX, tiled"], tile=2000),
        "JAX, untiled": baselines.jax_scan(5, *sizes["JAX, untiled"], tile=TRIALS),
        "torch loop": partial(
            baselines.torch_loop, baselines.greedy, 5, *sizes["torch loop"], options.device
        ),
        "MABWiser": partial(baselines.library_loop, 5, *sizes["MABWiser"]),
    }
    for name, work in peers.items():
        mse = work()[_COMPARED_ROUND - 1]
        require_agreement(name, mse, reference, _COMPARED_ROUND, sizes[name][1])
    rounds, trials = sizes["torchband, torch engine"]
    eager = greedy(rounds=rounds, trials=trials, engine="torch", device=options.device)
    times = fastest({"torchband, fused": fused, "torchband, torch engine": eager} | peers, 2)
    costs = {name: taken * 1e9 / math.prod(sizes[name]) for name, taken in times.items()}
    report(
        "The paper's greedy run",
        ["Program", "Rounds", "Trials", "ns", "Time over the fused engine's"],
        (
            [name, *(f"{n:,}" for n in sizes[name]), cost, cost / costs["torchband, fused"]]
            for name, cost in costs.items()
        ),
    )


def compiled(options: Namespace) -> None:
    shared = {"rounds": 512, "trials": 65_536, "engine": "torch", "device": options.device}
    works = {
        str(flag): simulation(BALL, tb.GreedyOFU(), compile=flag, **shared)
        for flag in (False, True)
    }
    eager, traced = fastest(works, repeats=2).values()
    report("The torch engine", ["Times as fast with `compile=True`"], [[eager / traced]])


def policies(options: Namespace) -> None:
    size = {"rounds": 300, "trials": 20_480}

    def rows() -> Iterator[Row]:
        for policy in tb.Orthogonal(), tb.Uniform(), tb.Thompson(), tb.OFUL():
            work = simulation(BALL, policy, engine="fused", **size)
            yield [type(policy).__name__, fastest({"": work})[""] * 1e9 / (300 * 20_480)]
        curves = []
        loop = partial(baselines.torch_loop, baselines.oful, 5, 300, 500, options.device)
        taken = seconds(lambda: curves.append(loop()))
        require_agreement("OFUL's torch loop", curves[0][-1], work(), 300, 500)
        yield ["OFUL as a torch loop on `eigh`", taken * 1e9 / (300 * 500)]

    report("Other policies, fused", ["Policy", "ns"], rows())


def dimensions(options: Namespace) -> None:
    def rows() -> Iterator[Row]:
        for dim in 10, 50, 200:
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
