"""Studies with items: evaluations and errors on whole tables of scores, and time and memory.

    python benchmarks/items.py FOLDER [--only published hard time memory] [--runs 200]

FOLDER holds the published tables as CSV files, with a column `item` and the score last.
"""

import argparse
import resource
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import describe_machine, report

import torchband as tb

RULES = ("probably-best", "model-free")
# Each table's ε, the bounds of its scores, and the size of a batch.
PUBLISHED = {
    "gsm": (0.01, (0, 1), 64),
    "ucr": (0.005, (0, 1), 16),
    "amination": (2, (0, 100), 8),
    "fluorination": (2, (0, 110), 8),
    "soy": (50, (0, 5000), 8),
}


class Case(NamedTuple):
    scores: np.ndarray
    """(candidates, items)."""
    epsilon: float
    bounds: tuple[float, float]
    batch: int

    def finished_study(self, stop: str, seed: int) -> tb.Study:
        candidates, items = self.scores.shape
        study = tb.Study(
            {"candidate": range(candidates)},
            "score",
            epsilon=self.epsilon,
            items={"item": range(items)},
            stop=stop,
            bounds=self.bounds if stop == "model-free" else None,
            seed=seed,
        )
        while not study.done:
            rows = study.ask(self.batch)
            rows["score"] = self.scores[rows["candidate"].to_numpy(), rows["item"].to_numpy()]
            study.tell(rows)
        return study

    def outcome(self, stop: str, runs: int) -> tuple[int, str]:
        """The mean number of evaluations, and the share of wrong answers."""
        means = self.scores.mean(1)
        counts, wrong = [], []
        for seed in range(runs):
            study = self.finished_study(stop, seed)
            counts.append(study.count)
            wrong.append(means[study.best["candidate"]] < means.max() - self.epsilon - 1e-12)
        return round(np.mean(counts)), f"{np.mean(wrong):.1%}"


def published(folder: Path) -> dict[str, Case]:
    cases = {}
    for name, settings in PUBLISHED.items():
        rows = pd.read_csv(folder / f"{name}.csv")
        *factors, score = rows.columns.drop("item")
        table = rows.pivot(index=factors, columns="item", values=score)
        cases[name] = Case(table.to_numpy(float), *settings)
    return cases


def hard(folder: Path) -> dict[str, Case]:
    """Tables on which a wrong answer is as easy to give as it can be."""
    random = np.random.default_rng(0)

    def exactly(means: list[float], noise: np.ndarray, epsilon: float, batch: int) -> Case:
        scores = noise - noise.mean(1, keepdims=True) + np.array(means)[:, None]
        return Case(scores, epsilon, (scores.min(), scores.max()), batch)

    ucr = published(folder)["ucr"]
    rare = [random.permutation(2000) < wins for wins in (20, 30, 55)]
    jackpot = np.vstack([np.full(500, 0.03), np.arange(500) < 25]) + 0.02 * random.random((2, 500))
    return {
        "two, 1.1ε apart": exactly([0.11, 0], random.normal(size=(2, 2000)), 0.1, 32),
        "nine, all 1.1ε behind": exactly([0.22] + [0] * 9, random.normal(size=(10, 500)), 0.2, 32),
        "heavy tails": exactly([0, 0.3, 0.6, 0.9], random.standard_t(2, (4, 300)), 0.2, 16),
        "rare successes": Case(np.array(rare, dtype=float), 0.01, (0, 1), 64),
        "the best two of ucr": ucr._replace(scores=ucr.scores[ucr.scores.mean(1).argsort()[-2:]]),
        "rare jackpots": Case(jackpot, 0.01, (0, 1.02), 16),
    }


def outcomes(cases: dict[str, Case], options: argparse.Namespace) -> Iterator[list[Any]]:
    for name, case in cases.items():
        if not options.tables or name in options.tables:
            cells = [cell for stop in options.rules for cell in case.outcome(stop, options.runs)]
            yield [name, case.epsilon, case.batch, case.scores.size, *cells]


def whole_run(case: Case, stop: str) -> list[Any]:
    started = time.process_time()
    study = case.finished_study(stop, seed=0)
    study.ranking()
    return [stop, study.count, time.process_time() - started]


def large_table() -> Iterator[list[Any]]:
    """100 candidates on 10⁵ items. The peak is that of the whole process, with torch loaded."""
    random = np.random.default_rng(0)
    difficulty = random.normal(0, 2, 100_000)
    skills = np.linspace(0, 2, 100)
    scores = np.array([skill + random.logistic(size=100_000) > difficulty for skill in skills])
    case = Case(scores, 0.005, (0, 1), 20_000)
    for stop in RULES:
        yield [*whole_run(case, stop), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024]


def main() -> None:
    parts = ["memory", "time", "published", "hard"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES)
    parser.add_argument("--tables", nargs="+", help="only the tables of these names")
    options = parser.parse_args()
    describe_machine()
    if "memory" in options.only:
        report("100 × 10⁵", ["Rule", "Evaluations", "CPU seconds", "Peak MB"], large_table())
    if "time" in options.only:
        gsm = published(options.folder)["gsm"]
        rows = (whole_run(gsm, stop) for stop in RULES)
        report("A whole run on gsm", ["Rule", "Evaluations", "CPU seconds"], rows)
    header = ["Table", "ε", "Batch", "Cells"]
    header += [f"{stop}: {what}" for stop in options.rules for what in ("evaluations", "wrong")]
    for name, cases in {"published": published, "hard": hard}.items():
        if name in options.only:
            title = f"{name.capitalize()} tables, {options.runs} runs"
            report(title, header, outcomes(cases(options.folder), options))


if __name__ == "__main__":
    main()
