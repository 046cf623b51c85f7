"""Pulls and wrong answers of studies with blocks, with 0/1 results, and with an ideal."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import torchband as tb

RECIPES = np.array([10, 11, 12, 13, 14, 16.0])
DAYS: dict[str, Callable[[int, np.random.Generator], float]] = {
    "all alike": lambda day, random: 0.0,
    "each shifted by N(0, 9)": lambda day, random: random.normal(0, 3),
    "each 1 lower than the last": lambda day, random: -float(day),
}

Measure = Callable[[tb.Study, pd.DataFrame, np.random.Generator], np.ndarray]


def report(
    name: str, means: np.ndarray, measure: Measure, studies: int, batch: int, **options: Any
) -> None:
    pulls = []
    wrong = 0
    for seed in range(studies):
        random = np.random.default_rng(seed)
        study = tb.Study({"arm": pd.Categorical(range(len(means)))}, "y", seed=seed, **options)
        study.run(
            lambda rows, study=study, random=random: measure(study, rows, random), batch=batch
        )
        pulls.append(study.count)
        enough = min(means.max(), options.get("ideal", np.inf)) - options["epsilon"]
        wrong += means[study.best["arm"]] < enough
    print(f"{name}: {np.mean(pulls):.1f} pulls, {wrong} of {studies} wrong", flush=True)


def blocks(studies: int) -> None:
    for name, shift in DAYS.items():

        def measure(study: tb.Study, rows: pd.DataFrame, random: Any, shift: Any = shift) -> Any:
            return random.normal(RECIPES[rows["arm"]]) + shift(study.count // 4, random)

        report(f"Days {name}", RECIPES, measure, studies, 4, epsilon=1, block="day")


def rates(studies: int) -> None:
    means = np.array([0.02, 0.03, 0.04])

    def measure(study: tb.Study, rows: pd.DataFrame, random: np.random.Generator) -> np.ndarray:
        return random.binomial(1, means[rows["arm"]])

    with warnings.catch_warnings(action="ignore", category=tb.MisfitWarning):
        report("Rates of 2, 3 and 4%", means, measure, studies, 150, epsilon=0.005)


def ideal(studies: int) -> None:
    means = np.array([1.0] + [0.49] * 4)

    def measure(study: tb.Study, rows: pd.DataFrame, random: np.random.Generator) -> np.ndarray:
        return random.normal(means[rows["arm"]], 0.5)

    for stop in "probably-best", "model-free":
        options = {"epsilon": 0.5, "ideal": 1, "noise_std": 0.5, "stop": stop}
        report(f"Every rival just too poor, {stop}", means, measure, studies, 5, **options)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (blocks, rates, ideal)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--studies", type=int, default=100)
    arguments = parser.parse_args()
    for name, part in parts.items():
        if arguments.only in (None, name):
            part(arguments.studies)
