"""Time torchband against the baselines in one run. docs/performance.md holds the tables."""

import argparse
import io
import re
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import torch
from common import describe_machine, report, seconds
from speed_arms import arms, lingape, studies
from speed_ball import BALL, compiled, dimensions, paper, policies
from speed_common import ROUNDS, TRIALS, Row, fastest, python, simulation, unit_arms
from speed_contexts import contexts

import torchband as tb

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def stop_rules(options: Namespace) -> None:
    """On the ball ε is such that trials stop near the end. Among arms the noise lets none stop."""
    rules = {"none": None, "EstimateWithin": tb.EstimateWithin(0.029, 0.05)}
    rules["BestAction"] = tb.BestAction(0.013, 0.05)
    noisy_arms = tb.LinearBandit(arms=unit_arms(10, 5), noise_std=100.0)
    settings = [
        ("fused", BALL, tb.Orthogonal(), 16_384),
        ("fused", noisy_arms, tb.OFUL(), 4096),
        ("torch", BALL, tb.GreedyOFU(), 1024),
    ]

    def rows() -> Iterator[Row]:
        for engine, bandit, policy, trials in settings:
            shared = {"trials": trials, "engine": engine, "device": options.device}
            works = {
                name: simulation(bandit, policy, rounds=ROUNDS, stop=rule, **shared)
                for name, rule in rules.items()
            }
            plain, *others = fastest(works, repeats=2).values()
            actions = "ball" if bandit.arms is None else f"{len(bandit.arms)} arms"
            yield [engine, actions, type(policy).__name__, *(taken / plain for taken in others)]

    header = ["Engine", "Actions", "Policy", "With EstimateWithin", "With BestAction"]
    report("Time with a stop rule over time without", header, rows())


def memory(options: Namespace) -> None:
    peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"

    def rows() -> Iterator[Row]:
        for rounds, trials in (ROUNDS, TRIALS), (10 * ROUNDS, TRIALS // 2), (300, 10 * TRIALS):
            call = f"tb.simulate(tb.LinearBandit(5), tb.GreedyOFU(), {rounds=}, {trials=})"
            kilobytes = int(python("-c", f"import torchband as tb; {call}; {peak}"))
            yield [f"{rounds:,}", f"{trials:,}", kilobytes / 1000]

    report("Peak memory of the process", ["Rounds", "Trials", "Peak MB"], rows())


def command(options: Namespace) -> None:
    """`torchband simulate --out DIR`, from an empty cache of kernels and then from a full one."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ("-m", "torchband", "simulate", "--out", folder)
        work = partial(python, *flags, NUMBA_CACHE_DIR=f"{folder}/cache")
        times = [seconds(work), seconds(work)]
    report("The paper's experiment as a whole process", ["First run, s", "Later runs, s"], [times])


def write_tables(printed: str) -> None:
    """Put each printed table in the place of the page's table that has the same header."""
    page = PAGE.read_text(encoding="utf-8")
    for table in re.findall(r"(?:^\|.*\n)+", printed, re.MULTILINE):
        header = table.partition("\n")[0]
        old = re.search(rf"^{re.escape(header)}\n(?:\|.*\n)+", page, re.MULTILINE)
        if old is None:
            raise SystemExit(f"{PAGE} has no table with the header {header}")
        page = page.replace(old.group(), table)
    PAGE.write_text(page, encoding="utf-8")


SECTIONS = [
    paper,
    compiled,
    arms,
    contexts,
    lingape,
    studies,
    policies,
    dimensions,
    stop_rules,
    memory,
    command,
]

if __name__ == "__main__":
    names = [section.__name__ for section in SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--device", default="cpu", help="for all that runs on torch, such as cuda")
    parser.add_argument("--write", action="store_true", help="put the tables in performance.md")
    chosen = parser.parse_args()
    if chosen.device.startswith("cuda") and not torch.cuda.is_available():
        print("Skipped: --device cuda needs a CUDA device")
        raise SystemExit
    describe_machine()
    for section in SECTIONS:
        if section.__name__ in chosen.only:
            with redirect_stdout(io.StringIO()) as output:
                section(chosen)
            print(output.getvalue(), end="", flush=True)
            if chosen.write:
                write_tables(output.getvalue())
