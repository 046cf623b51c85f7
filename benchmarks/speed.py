"""Time torchband against the baselines in one run. docs/performance.md holds the output."""

import argparse
import json
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import describe_machine, report, seconds
from speed_arms import arms, lingape, studies
from speed_ball import BALL, dimensions, paper, policies, vectorised
from speed_common import ROUNDS, TRIALS, Row, Work, fastest, python, simulation, unit_arms

import torchband as tb


def stop_rules(options: Namespace) -> None:
    """On the ball ε is such that trials stop near the end. Among arms the noise lets none stop."""
    estimate = tb.EstimateWithin(0.029, 0.05)
    cases = [
        {},
        {"stop": estimate},
        {"stop": tb.BestAction(0.013, 0.05)},
        {"stop": estimate, "known_noise": False},
    ]
    few, many = (tb.LinearBandit(arms=unit_arms(count, 5), noise_std=100.0) for count in (10, 300))
    settings = [
        ("fused", BALL, tb.Orthogonal(), 30_000),
        ("fused", BALL, tb.GreedyOFU(), 16_384),
        ("fused", BALL, tb.Thompson(), 16_384),
        ("fused", few, tb.OFUL(), 4096),
        ("fused", many, tb.Uniform(), 4096),
        ("torch", BALL, tb.GreedyOFU(), 2048),
    ]

    def rows() -> Iterator[Row]:
        for engine, bandit, policy, trials in settings:
            shared = {
                "rounds": ROUNDS,
                "trials": trials,
                "engine": engine,
                "device": options.device,
            }
            works = {str(case): simulation(bandit, policy, **shared, **case) for case in cases}
            plain, *others = fastest(works, repeats=2).values()
            actions = "ball" if bandit.arms is None else f"{len(bandit.arms)} arms"
            yield [engine, actions, type(policy).__name__, *(taken / plain for taken in others)]

    rules = ["EstimateWithin", "BestAction", "EstimateWithin, σ unknown"]
    report(
        "Time with a stop rule over time without", ["Engine", "Actions", "Policy", *rules], rows()
    )


def scaling(options: Namespace) -> None:
    settings = [
        ("fused", tb.GreedyOFU(), {"arms": 0, "trials": 16_384, "rounds": 600}),
        ("fused", tb.OFUL(), {"arms": 100, "trials": 2048, "rounds": 300}),
        ("fused", tb.LinGapE(), {"arms": 100, "trials": 512, "rounds": 50}),
        ("torch", tb.GreedyOFU(), {"arms": 0, "trials": 50_000, "rounds": 128}),
        ("torch", tb.OFUL(), {"arms": 100, "trials": 1000, "rounds": 50}),
    ]

    def work(engine: str, policy: tb.Policy, arms: int, **size: int) -> Work:
        bandit = tb.LinearBandit(arms=unit_arms(arms, 10)) if arms else BALL
        return simulation(bandit, policy, engine=engine, device=options.device, **size)

    def rows() -> Iterator[Row]:
        for engine, policy, size in settings:
            sizes = {name: size | {name: 10 * count} for name, count in size.items() if count}
            works = {name: work(engine, policy, **each) for name, each in sizes.items()}
            # As long as the others, since a short run more often falls in a quiet spell.
            works["ten runs"] = partial(_ten_times, work(engine, policy, **size))
            times = fastest(works, repeats=2)
            growth = [
                10 * times[name] / times["ten runs"] if name in times else "" for name in size
            ]
            start = ", ".join(f"{count:,} {name}" for name, count in size.items() if count)
            yield [engine, type(policy).__name__, start, *growth]

    header = ["Engine", "Policy", "From", "10× arms", "10× trials", "10× rounds"]
    report("Ten times the work: time over the first size's", header, rows())


def _ten_times(work: Work) -> None:
    for _ in range(10):
        work()


def memory(options: Namespace) -> None:
    peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"

    def rows() -> Iterator[Row]:
        for engine, rounds, trials in ("fused", ROUNDS, TRIALS), ("fused", 300, 10 * TRIALS):
            call = (
                f"tb.simulate(tb.LinearBandit(5), tb.GreedyOFU(), {rounds=}, {trials=}, {engine=})"
            )
            kilobytes = int(python("-c", f"import torchband as tb; {call}; {peak}"))
            yield [engine, f"{rounds:,}", f"{trials:,}", kilobytes / 1000]

    report("Peak memory of the process", ["Engine", "Rounds", "Trials", "MB"], rows())


def command(options: Namespace) -> None:
    """`torchband simulate --out DIR`, from an empty cache of kernels and then from a full one."""
    checkouts = {"this checkout": None}
    if options.against is not None:
        checkouts["the other"] = options.against
    with tempfile.TemporaryDirectory() as folder:
        works = {
            name: partial(
                python,
                *("-m", "torchband", "simulate", "--out", f"{folder}/{name}"),
                checkout=checkout,
                NUMBA_CACHE_DIR=f"{folder}/{name}/cache",
            )
            for name, checkout in checkouts.items()
        }
        first = {name: seconds(work) for name, work in works.items()}
        later = fastest(works, repeats=2)
        errors = {name: _errors(Path(folder, name, "results.json")) for name in works}
    differences = {name: np.abs(errors[name] / errors["this checkout"] - 1).max() for name in works}
    report(
        "The paper's experiment as a whole process",
        ["", "First run, s", "Later runs, s", "Relative difference of the MSE curves"],
        ([name, first[name], later[name], float(differences[name])] for name in works),
    )


def _errors(path: Path) -> np.ndarray:
    results = json.loads(path.read_text(encoding="utf-8"))
    return np.array([policy["mse"] for policy in results["policies"].values()])


SECTIONS = [
    paper,
    arms,
    lingape,
    studies,
    policies,
    dimensions,
    stop_rules,
    scaling,
    memory,
    command,
    vectorised,
]

if __name__ == "__main__":
    names = [section.__name__ for section in SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--device", default="cpu", help="for all that runs on torch, such as cuda")
    parser.add_argument("--against", help="a checkout of another version, to time beside this one")
    chosen = parser.parse_args()
    if chosen.device.startswith("cuda") and not torch.cuda.is_available():
        print("Skipped: --device cuda needs a CUDA device")
        raise SystemExit
    describe_machine()
    for section in SECTIONS:
        if section.__name__ in chosen.only:
            section(chosen)
