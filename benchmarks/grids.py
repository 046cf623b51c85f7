"""Replay studies on published grids, for docs/model.md.

The folder holds one CSV file for each grid, with a row for each candidate and the result last.
"""

import argparse
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import report

import torchband as tb

GRIDS = ["arylation", "barrel", "catalysts", "perovskites", "storm", "svm", "translation", "x264"]
LOWER_IS_BETTER = {"catalysts", "perovskites", "storm", "svm", "x264"}
EARLY = (25, 50)


class Grid:
    """A pull is the published result plus noise. Its σ and ε are a fifth of the results' spread."""

    def __init__(self, folder: Path, name: str) -> None:
        table = pd.read_csv(folder / f"{name}.csv")
        self.name = name
        self.target = table.columns[-1]
        self.candidates = table.drop(columns=self.target)
        self.minimize = name in LOWER_IS_BETTER
        self.epsilon = table[self.target].std() / 5
        self._means = table.groupby(list(self.candidates))[self.target].mean()

    def study(self, seed: int, **options: object) -> tb.Study:
        options |= {"epsilon": self.epsilon, "minimize": self.minimize, "seed": seed}
        return tb.Study(self.candidates, self.target, **options)

    def measured(self, settings: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
        noise = random.normal(0, self.epsilon, len(settings))
        return settings.assign(**{self.target: self._means_at(settings) + noise})

    def shortfall(self, setting: dict[str, object]) -> float:
        """In units of ε."""
        best = self._means.min() if self.minimize else self._means.max()
        return float(abs(best - self._means_at(pd.DataFrame([setting]))[0]) / self.epsilon)

    def _means_at(self, settings: pd.DataFrame) -> np.ndarray:
        return self._means[pd.MultiIndex.from_frame(settings[list(self.candidates)])].to_numpy()


class Outcome(NamedTuple):
    pulls: int
    is_done: bool
    is_wrong: bool
    early_shortfalls: list[float]


def replay(grid: Grid, seed: int, budget: int, **options: object) -> Outcome:
    """Batches start at 5, and grow with the pulls. A study that stops early keeps its answer."""
    study = grid.study(seed, **options)
    random = np.random.default_rng(seed)
    shortfalls = {}
    while not study.done and study.count < budget:
        study.tell(grid.measured(study.ask(5 * max(1, study.count // 50)), random))
        if study.count in EARLY:
            shortfalls[study.count] = grid.shortfall(study.best)
    last = grid.shortfall(study.best)
    early = [shortfalls.get(pulls, last) for pulls in EARLY]
    return Outcome(study.count, study.done, study.done and last > 1, early)


def rows(chosen: argparse.Namespace) -> Iterator[list[object]]:
    table = []
    for name in chosen.only:
        grid = Grid(chosen.folder, name)
        outcomes = []
        for seed in range(chosen.first_seed, chosen.first_seed + chosen.seeds):
            options = {"terms": chosen.terms, "ideal": chosen.ideal}
            outcomes.append(replay(grid, seed, chosen.budget, **options))
            print(name, seed, *outcomes[-1], file=sys.stderr)
        pulls, are_done, are_wrong, early = map(np.array, zip(*outcomes, strict=True))
        table.append([pulls.mean(), 100 * are_wrong.mean(), (~are_done).sum(), *early.mean(0)])
        yield [name, *table[-1]]
    pulls, wrong, cut_off, *early = zip(*table, strict=True)
    mean_pulls = statistics.geometric_mean(pulls)
    yield ["All", mean_pulls, np.mean(wrong), sum(cut_off), *map(np.mean, early)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=GRIDS, metavar="GRID")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--budget", type=int, default=1000, help="pulls, after which a run ends")
    parser.add_argument("--terms", default="auto")
    parser.add_argument("--ideal", type=float)
    chosen = parser.parse_args()
    header = ["Grid", "Pulls", "Wrong, %", "Cut off", *(f"Shortfall after {n}" for n in EARLY)]
    report(
        f"{chosen.seeds} seeds a grid; All has the geometric mean of pulls", header, rows(chosen)
    )


if __name__ == "__main__":
    main()
