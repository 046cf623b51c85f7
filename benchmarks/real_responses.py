"""The sections of guarantees.py on means that are not linear, for docs/stopping.md."""

import sys
from collections.abc import Iterator
from pathlib import Path

import torch
import worlds
from common import report
from worlds import Case

import torchband as tb

DELTA = 0.05
BUDGET = 200_000
Row = list[object]


def measure(cases: list[Case], policy: tb.Policy, rule: tb.StopRule, **options: object) -> str:
    """Mean pulls, and the wrong answers, over all the cases."""
    runs = [
        tb.simulate(
            case.bandit, policy, stop=rule, rounds=BUDGET, seed=seed, progress=False, **options
        )
        for seed, case in enumerate(cases, start=1)
    ]
    stopped = torch.cat([run.stopped for run in runs])
    pulls = torch.cat([run.stop_time for run in runs]).double().mean()
    wrong = [int(run.wrong.sum()) for run in runs]
    parts = [f"{pulls:,.0f} pulls", f"{sum(wrong):,} of {len(stopped):,} wrong"]
    if len(runs) > 1 and any(wrong):
        parts.append(f"{max(wrong)} of {len(runs[0].stopped)} on the worst table")
    if not stopped.all():
        parts.append(f"{int((~stopped).sum())} did not stop")
    return "; ".join(parts)


def nonlinear_worlds(grids: Path | None) -> list[tuple[list[Case], int]]:
    """Each with its number of trials."""
    small = [([worlds.parabola()], 2000), ([worlds.looms()], 1000)]
    if grids is None:
        print("Without --grids, the measured grids are left out.", file=sys.stderr)
        return small
    arylation = worlds.arylation(grids)
    measured = [([arylation], 40), ([worlds.linear_fit(arylation)], 40)]
    return [*measured, (worlds.buchwald(grids), 8), *small]


def linear_rule(grids: Path | None) -> None:
    rows = (
        [
            cases[0].name,
            measure(cases, tb.LinGapE(), tb.BestAction(cases[0].epsilon, DELTA), trials=trials),
        ]
        for cases, trials in nonlinear_worlds(grids)
    )
    report("LinGapE with BestAction", ["World", "σ known"], rows)


def rules_by_arm(grids: Path | None) -> None:
    def rows() -> Iterator[Row]:
        policy = tb.TopTwo()
        for cases, trials in nonlinear_worlds(grids):
            epsilon = cases[0].epsilon
            posterior = tb.ProbablyBest(epsilon, DELTA)
            yield [
                cases[0].name,
                measure(cases, policy, posterior, trials=trials, known_noise=False),
                measure(cases, policy, tb.ModelFreeBest(epsilon, DELTA), trials=trials),
            ]

    report("TopTwo", ["World", "ProbablyBest, σ unknown", "ModelFreeBest, σ known"], rows())


def other_settings(grids: Path | None) -> None:
    def rows() -> Iterator[Row]:
        policy = tb.TopTwo()
        case = worlds.rare_successes()
        rule: tb.StopRule = tb.ModelFreeBest(case.epsilon, DELTA, bounds=(0, 1))
        yield [case.name, rule, measure([case], policy, rule, trials=100)]
        case = worlds.looms()
        rule = tb.ModelFreeBest(case.epsilon, DELTA)
        yield [
            "Looms, σ unknown",
            rule,
            measure([case], policy, rule, trials=1000, known_noise=False),
        ]
        case = worlds.basis_under_the_prior(4000)
        for precision in (1, 0):
            rule = tb.ProbablyBest(case.epsilon, DELTA, prior_precision=precision, misfit=0)
            yield [case.name, rule, measure([case], policy, rule, trials=4000)]
        case = Case("Two arms 0.12 apart", tb.TableBandit(torch.eye(2), [0, 0.12]), 0.1)
        for rule in (tb.ProbablyBest(0.1, DELTA), tb.ModelFreeBest(0.1, DELTA)):
            yield [case.name, rule, measure([case], policy, rule, trials=1000)]
        case = Case("The ball at d = 5, σ unknown", tb.LinearBandit(5), 0.01)
        for rule in (tb.ProbablyWithin(0.01, DELTA), tb.ProbablyBest(0.01, DELTA)):
            found = measure([case], tb.Orthogonal(), rule, trials=10_000, known_noise=False)
            yield [case.name, rule, found]

    report("Other settings", ["World", "Rule", "Result"], rows())


def uneven_noise(grids: Path | None) -> None:
    groups = [
        ([worlds.noisy_good_cells(3, 4, good, seed) for seed in range(10, 16)], 300)
        for good in (1, 3)
    ]
    groups += [([case], 500) for case in worlds.real_tables()]

    def rows() -> Iterator[Row]:
        for cases, trials in groups:
            rule = tb.ProbablyBest(cases[0].epsilon, DELTA)
            found = measure(cases, tb.TopTwo(), rule, trials=trials, known_noise=False)
            yield [cases[0].name, rule.epsilon, found]

    report("Uneven and skewed noise", ["Table", "ε", "ProbablyBest, σ unknown"], rows())


SECTIONS = [linear_rule, rules_by_arm, other_settings, uneven_noise]
