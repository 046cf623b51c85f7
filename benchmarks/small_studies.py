"""Pulls and wrong answers of studies with blocks, with 0/1 results, and with an ideal."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import torchband as tb

RECIPES = np.array([10, 11, 12, 13, 14, 16.0])
RATES = np.array([0.02, 0.03, 0.04])
JUST_TOO_POOR = np.array([1.0, 0.49, 0.49, 0.49, 0.49])

Shift = Callable[[int, np.random.Generator], float]
DAYS: dict[str, Shift] = {
    "all alike": lambda day, random: 0.0,
    "each shifted by N(0, 9)": lambda day, random: random.normal(0, 3),
    "each 1 lower than the last": lambda day, random: -float(day),
}

Step = Callable[[tb.Study, np.random.Generator], pd.DataFrame]


def report(name: str, means: np.ndarray, step: Step, studies: int, **options: Any) -> None:
    enough = min(means.max(), options.get("ideal", np.inf)) - options["epsilon"]
    pulls = []
    wrong = 0
    for seed in range(studies):
        random = np.random.default_rng(seed)
        study = tb.Study({"arm": pd.Categorical(range(len(means)))}, "y", seed=seed, **options)
        while not study.done:
            study.tell(step(study, random))
        pulls.append(study.count)
        wrong += means[study.best["arm"]] < enough
    print(f"{name}: {np.mean(pulls):.1f} pulls, {wrong} of {studies} wrong", flush=True)


def one_day(shift: Shift, study: tb.Study, random: np.random.Generator) -> pd.DataFrame:
    day = study.count // 4
    rows = study.ask(4)
    return rows.assign(day=day, y=random.normal(RECIPES[rows["arm"]]) + shift(day, random))


def even_traffic(study: tb.Study, random: np.random.Generator) -> pd.DataFrame:
    arms = np.repeat(np.arange(len(RATES)), 100)
    return pd.DataFrame({"arm": arms, "y": random.binomial(1, RATES[arms])})


def five_asks(study: tb.Study, random: np.random.Generator) -> pd.DataFrame:
    rows = study.ask(5)
    return rows.assign(y=random.normal(JUST_TOO_POOR[rows["arm"]], 0.5))


def blocks(studies: int) -> None:
    for name, shift in DAYS.items():
        report(f"Days {name}", RECIPES, partial(one_day, shift), studies, epsilon=1, block="day")


def rates(studies: int) -> None:
    with warnings.catch_warnings(action="ignore", category=tb.MisfitWarning):
        report("Rates of 2, 3 and 4%", RATES, even_traffic, studies, epsilon=0.005)


def ideal(studies: int) -> None:
    for stop in "probably-best", "model-free":
        options = {"epsilon": 0.5, "ideal": 1, "noise_std": 0.5, "stop": stop}
        report(f"Every rival just too poor, {stop}", JUST_TOO_POOR, five_asks, studies, **options)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (blocks, rates, ideal)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--studies", type=int, default=100)
    arguments = parser.parse_args()
    for name, part in parts.items():
        if arguments.only in (None, name):
            part(arguments.studies)
