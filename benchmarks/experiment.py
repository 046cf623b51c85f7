"""Time one `ask` and `tell` of an `Experiment`. docs/experiments.md holds the output."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import torch
from common import describe_machine, report
from torch import Tensor

import torchband as tb

WARM_UP = 60
STEPS = 200


def step_times(experiment: tb.Experiment, means: Tensor, noise_std: float) -> Iterator[float]:
    """The milliseconds of each ask, tell and look at `done`, after the warm-up."""
    noise = noise_std * torch.randn(WARM_UP + STEPS, generator=torch.Generator().manual_seed(0))
    rewards = means.tolist()
    for step, eta in enumerate(noise.tolist()):
        started = time.perf_counter()
        x = experiment.ask()
        experiment.tell(x, rewards[experiment.arm] + eta)
        assert not experiment.done
        if step >= WARM_UP:
            yield 1000 * (time.perf_counter() - started)


def linear_rule() -> Iterator[float]:
    generator = torch.Generator().manual_seed(0)
    arms = torch.nn.functional.normalize(torch.randn(50, 8, generator=generator).double())
    experiment = tb.Experiment(tb.LinGapE(), arms=arms, stop=tb.BestAction(0.001, 0.05))
    return step_times(experiment, arms.sum(-1) / 8, 1.0)


def posterior_rule(grids: Path) -> None:
    from worlds import arylation

    bandit = arylation(grids).bandit
    rows = []
    for copies in (1, 10):
        arms = bandit.arms.repeat(copies, 1)
        experiment = tb.Experiment(tb.TopTwo(), arms=arms, stop=tb.ProbablyBest(5, 0.05))
        rows.append([len(arms), median(step_times(experiment, bandit.means.repeat(copies), 5.0))])
    report("The arylation grid, TopTwo with ProbablyBest", ["Arms", "ms"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", type=Path, help="the folder of arylation.csv")
    options = parser.parse_args()
    describe_machine()
    report("50 arms, d = 8, LinGapE with BestAction", ["ms"], [[median(linear_rule())]])
    if options.grids is not None:
        posterior_rule(options.grids)
