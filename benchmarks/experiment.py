"""Time one `ask` and `tell` of an `Experiment`. docs/experiments.md holds the output."""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import torch
from common import describe_machine, report

import torchband as tb

WARM_UP = 60
STEPS = 200
TURNS = 3


def milliseconds(experiment: tb.Experiment, means: torch.Tensor, noise_std: float) -> float:
    """The median for one ask, one tell and one look at `done`."""
    noise = noise_std * torch.randn(WARM_UP + STEPS, generator=torch.Generator().manual_seed(0))
    times = []
    for eta in noise.tolist():
        started = time.perf_counter()
        x = experiment.ask()
        experiment.tell(x, float(means[experiment.arm]) + eta)
        assert not experiment.done
        times.append(time.perf_counter() - started)
    return 1000 * statistics.median(times[WARM_UP:])


def linear_rule() -> float:
    generator = torch.Generator().manual_seed(0)
    arms = torch.nn.functional.normalize(torch.randn(50, 8, generator=generator).double())
    experiment = tb.Experiment(tb.LinGapE(), arms=arms, stop=tb.BestAction(0.001, 0.05))
    return milliseconds(experiment, arms.sum(-1) / 8, 1.0)


def against(checkout: Path) -> None:
    """The two versions take turns, each in a process of its own."""
    folders = {"this version": Path(tb.__file__).parents[1], checkout.name: checkout}
    times: dict[str, list[float]] = {name: [] for name in folders}
    for _ in range(TURNS):
        for name, folder in folders.items():
            environment = os.environ | {"PYTHONPATH": str(folder)}
            printed = subprocess.check_output([sys.executable, __file__, "--bare"], env=environment)
            times[name].append(float(printed))
    ours, theirs = map(statistics.median, times.values())
    header = ["This version, ms", "The other, ms", "Ratio"]
    report("50 arms, d = 8, LinGapE with BestAction", header, [[ours, theirs, ours / theirs]])


def posterior_rule(grids: Path) -> None:
    from worlds import arylation

    bandit = arylation(grids).bandit
    rows = []
    for copies in (1, 10):
        arms = bandit.arms.repeat(copies, 1)
        experiment = tb.Experiment(tb.TopTwo(), arms=arms, stop=tb.ProbablyBest(5, 0.05))
        rows.append([len(arms), milliseconds(experiment, bandit.means.repeat(copies), 5.0)])
    report("The arylation grid, TopTwo with ProbablyBest", ["Arms", "ms"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a checkout of another version")
    parser.add_argument("--grids", type=Path, help="the folder of arylation.csv")
    parser.add_argument("--bare", action="store_true", help="print only the linear rule's time")
    options = parser.parse_args()
    if options.bare:
        print(linear_rule())
        sys.exit()
    describe_machine()
    if options.against is None:
        report("50 arms, d = 8, LinGapE with BestAction", ["ms"], [[linear_rule()]])
    else:
        against(options.against)
    if options.grids is not None:
        posterior_rule(options.grids)
