"""The default study beside the linear one, in worlds of docs/stopping.md, for docs/model.md."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import worlds
from common import report
from worlds import Case

import torchband as tb

BUDGET = 1000


def replay(case: Case, terms: str, seed: int) -> tuple[int, bool]:
    """The pulls, and whether the answer is wrong. A batch has 2 pulls, or a tenth of all so far."""
    means = case.bandit.means.numpy()
    noise_std = np.broadcast_to(case.bandit.noise_std, means.shape)
    places = pd.MultiIndex.from_frame(case.settings)
    random = np.random.default_rng(seed)
    study = tb.Study(case.settings, "y", epsilon=case.epsilon, terms=terms, seed=seed)
    while not study.done and study.count < BUDGET:
        rows = study.ask(max(2, study.count // 10))
        arms = places.get_indexer(pd.MultiIndex.from_frame(rows))
        study.tell(rows.assign(y=random.normal(means[arms], noise_std[arms])))
    best = places.get_loc(tuple(study.best.values()))
    return study.count, means[best] < means.max() - case.epsilon


def row(cases: list[Case], studies: int) -> list[object]:
    cells: list[object] = [cases[0].name, studies]
    for terms in "auto", "linear":
        outcomes = [replay(cases[seed % len(cases)], terms, seed) for seed in range(studies)]
        pulls, are_wrong = zip(*outcomes, strict=True)
        cells += [float(np.mean(pulls)), sum(are_wrong)]
    return cells


def main() -> None:
    groups = {
        "parabola": lambda: [worlds.parabola()],
        "one-noisy": lambda: [worlds.noisy_good_cells(3, 4, 1, seed) for seed in range(10, 16)],
        "three-noisy": lambda: [worlds.noisy_good_cells(3, 4, 3, seed) for seed in range(10, 16)],
        "buchwald": lambda: worlds.buchwald(chosen.folder),
        "plane": lambda: [worlds.linear_fit(worlds.arylation(chosen.folder))],
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of arylation.csv and buchwald.csv")
    parser.add_argument("--only", nargs="+", choices=groups, default=list(groups))
    parser.add_argument("--studies", type=int, default=60)
    chosen = parser.parse_args()
    header = ["World", "Studies", "Pulls", "Wrong", "Pulls, linear", "Wrong, linear"]
    report("Through a study", header, (row(groups[name](), chosen.studies) for name in chosen.only))


if __name__ == "__main__":
    main()
