"""Measure error rates and stopping times, for docs/guarantees.md, arms.md and stopping.md."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import real_responses
import torch
from common import report, soare

import torchband as tb

DIM = 5
DELTA = 0.05
TRIALS = 10_000
BUDGET = 40_000
POLICIES = [tb.Orthogonal(), tb.Uniform(), tb.OFUL(), tb.Thompson(), tb.GreedyOFU()]
OUTLIER = torch.tensor([0.0] * 19 + [1.0])  # one residual in twenty is large
# The noise, whether its size is known, and ‖θ‖.
SETTINGS = [
    *((noise, True, 1) for noise in ("gaussian", "uniform", "rademacher", OUTLIER)),
    *(("gaussian", known, norm) for known in (True, False) for norm in (0, 100)),
    ("gaussian", False, 1),
]
Row = list[object]


def simulate(
    policy: tb.Policy, rule: object, noise: object, known: bool, norm: float, trials: int
) -> tb.Run:
    directions = torch.randn(trials, DIM, generator=torch.Generator().manual_seed(trials))
    bandit = tb.LinearBandit(theta=norm * torch.nn.functional.normalize(directions), noise=noise)
    options = {"rounds": BUDGET, "trials": trials, "stop": rule, "known_noise": known}
    return tb.simulate(bandit, policy, seed=trials, progress=False, **options)


def cell(policy: tb.Policy, kind: type, *setting: object) -> str:
    """At the least ε of a grid for which a pilot run, on another seed, stops well in time."""
    for epsilon in (
        [0.1] if isinstance(policy, tb.GreedyOFU) else [0.1, 0.3, 1, 3, 10, 30, 100, 300]
    ):
        if simulate(policy, kind(epsilon, DELTA), *setting, 64).stop_time.max() < BUDGET / 2:
            break
    run = simulate(policy, kind(epsilon, DELTA), *setting, TRIALS)
    return f"{epsilon}: {run.stopped.double().mean():.0%}, {run.wrong.double().mean():.2%}"


def error_rates() -> None:
    for kind in tb.EstimateWithin, tb.BestAction:
        rows = (
            [
                (noise if isinstance(noise, str) else "outliers") + ", σ unknown" * (not known),
                norm,
                *(cell(policy, kind, noise, known, norm) for policy in POLICIES),
            ]
            for noise, known, norm in SETTINGS
        )
        report(kind.__name__, ["Noise", "‖θ‖", *(type(p).__name__ for p in POLICIES)], rows)


def stopping_times() -> None:
    def row(kind: type, known: bool, norm: float, unit: float = 1) -> Row:
        epsilon = 0.01 * (unit**2 if kind is tb.EstimateWithin else unit)
        bandit = tb.LinearBandit(theta=[norm * unit / DIM**0.5] * DIM, noise_std=unit)
        options = {"rounds": BUDGET, "trials": TRIALS, "known_noise": known}
        run = tb.simulate(bandit, tb.Orthogonal(), stop=kind(epsilon, DELTA), **options)
        times, wrong = run.stop_time.double().mean().item(), f"{run.wrong.double().mean():.2%}"
        return [kind.__name__, "known" if known else "unknown", norm, unit, times, wrong]

    cases = [
        (tb.EstimateWithin, True, 1),
        (tb.EstimateWithin, False, 1),
        (tb.EstimateWithin, False, 100),
    ]
    cases += [
        (tb.EstimateWithin, False, 1, 1000),
        (tb.BestAction, True, 1),
        (tb.BestAction, False, 1),
    ]
    header = ["Rule", "σ", "‖θ‖ / σ", "Unit of y", "Mean rounds", "Wrong"]
    report("Stopping times", header, (row(*case) for case in cases))
    rounds = tb.sample_size(DIM, 0.01, DELTA)
    run = tb.simulate(tb.LinearBandit(DIM), tb.Orthogonal(), rounds=rounds, trials=100_000)
    failed = ((run.estimate - run.theta).square().sum(-1) > 0.01).double().mean()
    print(f"\nThe plan of {rounds} rounds failed in {failed:.2%} of 100,000 trials.")


def best_arm() -> None:
    generator = torch.Generator().manual_seed(7)
    instances = {f"Soare({dim}, 0.1, 2)": soare(dim) for dim in (2, 6)}
    instances["Soare(4, 0.3, 2)"] = soare(4, 0.3)
    instances["e₁, e₂, e₃; θ = (0.9, 0.5, 0.5)"] = torch.eye(3), torch.tensor([0.9, 0.5, 0.5])
    instances["e₁, …, e₂₀; θ = 0.5e₁"] = torch.eye(20), 0.5 * torch.eye(20)[0]
    instances["e₁, …, e₂₀; θ = (0, 0.5, …, 9.5)"] = torch.eye(20), torch.arange(20) / 2
    for count, dim in (20, 4), (50, 8):
        arms, theta = torch.randn(count + 1, dim, generator=generator).split(count)
        instances[f"{count} random unit arms, d = {dim}"] = (
            torch.nn.functional.normalize(arms),
            theta[0],
        )

    def rows() -> Iterator[Row]:
        for name, (arms, theta) in instances.items():
            oracle = tb.theory.best_arm_complexity(arms, theta)
            bandit, bound = tb.LinearBandit(arms=arms, theta=theta), oracle.lower_bound(0.01)
            options = {"rounds": 10**5, "trials": 1000, "stop": tb.BestAction(0, 0.01)}
            policies = tb.LinGapE(), tb.FixedDesign(oracle.weights), tb.Uniform()
            runs = [tb.simulate(bandit, policy, progress=False, **options) for policy in policies]
            times = [run.stop_time.double().mean().item() for run in runs]
            yield [
                name,
                bound,
                times[0],
                times[0] / bound,
                f"{runs[0].wrong.double().mean():.1%}",
                *times[1:],
            ]

    header = [
        "Instance",
        "Lower bound",
        "LinGapE",
        "× bound",
        "Wrong",
        "Oracle's weights",
        "Uniform",
    ]
    report("Best arm, δ = 0.01", header, rows())


SECTIONS = [stopping_times, best_arm, error_rates]

if __name__ == "__main__":
    names = [section.__name__ for section in (*SECTIONS, *real_responses.SECTIONS)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--grids", type=Path, help="the folder of arylation.csv and buchwald.csv")
    options = parser.parse_args()
    works = [*SECTIONS, *(partial(section, options.grids) for section in real_responses.SECTIONS)]
    for name, work in zip(names, works, strict=True):
        if name in options.only:
            work()
