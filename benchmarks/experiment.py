"""Time one `ask` and `tell` of an `Experiment`. docs/experiments.md holds the output."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from statistics import median
from subprocess import PIPE

import torch
from common import describe_machine, report
from torch import Tensor

import torchband as tb

WARM_UP = 60
STEPS = 200
STEPS_IN_A_TURN = 20
# Torch's threads spin for a while after their work is done.
PAUSE = 0.05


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


def take_turns() -> None:
    """For each line that comes in, print the times of one turn."""
    times = linear_rule()
    for _ in sys.stdin:
        print(*islice(times, STEPS_IN_A_TURN), flush=True)


def player(checkout: Path) -> subprocess.Popen[str]:
    command = [sys.executable, __file__, "--take-turns"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return subprocess.Popen(command, env=environment, stdin=PIPE, stdout=PIPE, text=True)


def turn(process: subprocess.Popen[str]) -> list[float]:
    time.sleep(PAUSE)
    print(file=process.stdin, flush=True)
    return [float(word) for word in process.stdout.readline().split()]


def against(checkout: Path) -> None:
    """Each version has a process. They take short turns, as a machine's speed drifts."""
    our_times, their_times = [], []
    with player(Path(tb.__file__).parents[1]) as this, player(checkout) as other:
        for _ in range(STEPS // STEPS_IN_A_TURN):
            our_times += turn(this)
            their_times += turn(other)
    ours, theirs = median(our_times), median(their_times)
    header = ["This version, ms", "The other, ms", "Ratio"]
    report("50 arms, d = 8, LinGapE with BestAction", header, [[ours, theirs, ours / theirs]])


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
    parser.add_argument("--against", type=Path, help="a checkout of another version")
    parser.add_argument("--grids", type=Path, help="the folder of arylation.csv")
    parser.add_argument("--take-turns", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.take_turns:
        take_turns()
        sys.exit()
    describe_machine()
    if options.against is None:
        report("50 arms, d = 8, LinGapE with BestAction", ["ms"], [[median(linear_rule())]])
    else:
        against(options.against)
    if options.grids is not None:
        posterior_rule(options.grids)
