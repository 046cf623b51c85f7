"""The parts of speed.py among arms."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from itertools import product

import baselines
from common import report, soare
from speed_common import Row, fastest, require_agreement, simulation, unit_arms

import torchband as tb

_JAX_TILES = (250, 1000)
_ENGINES = ("fused", "torch")


def arms(options: Namespace) -> None:
    def rows() -> Iterator[Row]:
        sizes = [(12, 4, 1000, 8000), (100, 10, 300, 2000)]
        for (count, dim, rounds, trials), policy in product(sizes, (tb.OFUL(), tb.Thompson())):
            name = type(policy).__name__
            vectors = unit_arms(count, dim)
            bandit = tb.LinearBandit(arms=vectors)
            fused = simulation(bandit, policy, rounds=rounds, trials=trials, engine="fused")
            peers = {
                f"JAX {tile}": baselines.jax_among_arms(name, vectors, rounds, trials, tile)
                for tile in _JAX_TILES
            }
            for label, peer in peers.items():
                require_agreement(label, peer()[-1], fused(), rounds, trials)
            ours, *theirs = fastest({"fused": fused} | peers, repeats=2).values()
            scale = 1e9 / (rounds * trials)
            yield [name, count, dim, min(theirs) * scale, ours * scale, min(theirs) / ours]

    header = ["Policy", "K", "d", "JAX, tiled, ns", "Fused, ns", "Times as fast"]
    report("Among arms: ns a round and trial", header, rows())


def lingape(options: Namespace) -> None:
    bandit = tb.LinearBandit(arms=unit_arms(40, 8))
    size = {"rounds": 150, "trials": 1024, "device": options.device}
    works = {name: simulation(bandit, tb.LinGapE(), engine=name, **size) for name in _ENGINES}
    fused, eager = (taken * 1e9 / (150 * 1024) for taken in fastest(works, repeats=2).values())
    header = ["Torch engine, ns", "Fused, ns", "Times as fast"]
    report("LinGapE, K = 40, d = 8", header, [[eager, fused, eager / fused]])


def studies(options: Namespace) -> None:
    vectors, theta = soare(6)
    works = {
        "LinGapE with BestAction, 1,000 trials of Soare(6, 0.1, 2)": simulation(
            tb.LinearBandit(arms=vectors, theta=theta),
            tb.LinGapE(),
            rounds=10**5,
            trials=1000,
            stop=tb.BestAction(0, 0.01),
            device=options.device,
        ),
        "TopTwo with ProbablyBest, 200 trials, K = 20, d = 5": simulation(
            tb.LinearBandit(arms=unit_arms(20, 5), noise_std=0.5),
            tb.TopTwo(),
            rounds=1000,
            trials=200,
            stop=tb.ProbablyBest(0.1, 0.05),
            device=options.device,
        ),
        "D-optimal design, 10⁵ arms, d = 10": partial(tb.optimal_design, unit_arms(100_000, 10)),
    }
    report("Whole studies", ["Whole study", "Seconds"], fastest(works, repeats=2).items())
