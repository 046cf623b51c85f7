"""Race BayBE on published grids, for docs/model.md. It needs the extra `bench`."""

import argparse
import statistics
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from baybe import Campaign, Settings
from baybe.parameters import CategoricalParameter, NumericalDiscreteParameter
from baybe.searchspace import SearchSpace
from baybe.targets import NumericalTarget
from common import describe_machine, report
from grids import EARLY, Grid, replay

BATCH = 5
OPENING = 10
TIMED_ROWS = 50


def campaign_on(grid: Grid) -> Campaign:
    """With BayBE's defaults. The search space holds the listed candidates only."""
    parameters = [
        (NumericalDiscreteParameter if column.dtype.kind in "if" else CategoricalParameter)(
            name, tuple(column.unique().tolist())
        )
        for name, column in grid.candidates.items()
    ]
    space = SearchSpace.from_dataframe(grid.candidates, parameters)
    return Campaign(space, NumericalTarget(grid.target, minimize=grid.minimize))


def baybe_shortfalls(grid: Grid, seed: int) -> list[float]:
    """Its leader is the measured candidate with the best posterior mean."""
    Settings(random_seed=seed).activate()
    random = np.random.default_rng(seed)
    campaign = campaign_on(grid)
    campaign.add_measurements(
        grid.measured(grid.candidates.sample(OPENING, random_state=seed), random)
    )
    shortfalls = []
    while len(campaign.measurements) < max(EARLY):
        campaign.add_measurements(grid.measured(campaign.recommend(BATCH), random))
        if len(campaign.measurements) in EARLY:
            settings = campaign.measurements[list(grid.candidates)]
            means = campaign.posterior_stats(settings, ["mean"]).iloc[:, 0]
            leader = settings.loc[means.idxmin() if grid.minimize else means.idxmax()]
            shortfalls.append(grid.shortfall(leader.to_dict()))
    return shortfalls


def shortfalls(grids: list[Grid], seeds: int) -> None:
    def row(grid: Grid) -> list[object]:
        ours = [replay(grid, seed, max(EARLY)).early_shortfalls for seed in range(seeds)]
        theirs = [baybe_shortfalls(grid, seed) for seed in range(seeds)]
        return [grid.name, *np.mean(ours, axis=0), *np.mean(theirs, axis=0)]

    header = [f"{name}, after {pulls}" for name in ("torchband", "BayBE") for pulls in EARLY]
    report("Shortfall of the leader, in units of ε", ["Grid", *header], map(row, grids))


def step_seconds(grid: Grid, rows: pd.DataFrame) -> tuple[float, float]:
    """CPU time of each to take the last batch of these rows, and choose the next."""
    study = grid.study(0)
    study.tell(rows[:-BATCH])
    campaign = campaign_on(grid)
    campaign.add_measurements(rows[:-BATCH])
    started = time.process_time()
    study.tell(rows[-BATCH:])
    study.ask(BATCH)
    between = time.process_time()
    campaign.add_measurements(rows[-BATCH:])
    campaign.recommend(BATCH)
    return between - started, time.process_time() - between


def times(grids: list[Grid], seeds: int) -> None:
    def rows() -> Iterator[list[object]]:
        for grid in grids:
            logs = [grid.candidates.sample(TIMED_ROWS, random_state=seed) for seed in range(seeds)]
            random = np.random.default_rng(0)
            taken = [step_seconds(grid, grid.measured(log, random)) for log in logs]
            ours, theirs = map(statistics.median, zip(*taken, strict=True))
            yield [grid.name, ours, theirs, ours / theirs]

    header = ["Grid", "torchband", "BayBE", "Ratio"]
    report(f"CPU seconds for a tell and an ask of {BATCH}, at {TIMED_ROWS} rows", header, rows())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (times, shortfalls)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--only", nargs="+", default=["arylation", "barrel", "perovskites", "svm"])
    parser.add_argument("--seeds", type=int, default=3)
    chosen = parser.parse_args()
    describe_machine()
    warnings.filterwarnings("ignore", module="baybe|botorch|gpytorch|linear_operator")
    parts[chosen.part]([Grid(chosen.folder, name) for name in chosen.only], chosen.seeds)
