"""How a study's time and memory grow with its rows and its candidates."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from common import describe_machine, report, seconds
from pyarrow import csv

import torchband as tb
from torchband._cli.main import main

Row = list[object]
HEADER = ["", "Size", "Seconds", "Time ratio", "Peak MB", "MB beyond a tiny run", "Ratio"]


def grid(factors: int) -> dict[str, list[object]]:
    """Ten levels each: two categories, and the rest numbers."""
    return {f"f{i}": list("ABCDEFGHIJ") if i < 2 else list(range(10)) for i in range(factors)}


def log(factors: int, rows: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    frame = pd.DataFrame({f: random.choice(levels, rows) for f, levels in grid(factors).items()})
    return frame.assign(y=0.01 * frame["f2"] + random.normal(size=rows))


def whole_study(factors: int) -> None:
    study = tb.Study(grid(factors), "y", epsilon=0.1)
    study.tell(log(factors, 200))
    study.ask(4)
    study.ranking()


def work(task: str) -> None:
    """A number of factors for a study, or else a command line."""
    if task.isdigit():
        whole_study(int(task))
    elif main(json.loads(task)) != 0:
        raise SystemExit(f"{task} failed")


def peak_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def measure(warm_up: str, task: str) -> None:
    """The warm-up loads the libraries, whose time and memory do not grow."""
    work(warm_up)
    before = peak_megabytes()
    print(seconds(lambda: work(task)), peak_megabytes(), peak_megabytes() - before)


def growth(name: str, warm_up: str, tasks: dict[str, str]) -> Iterator[Row]:
    """Each ratio is to the row above."""
    previous = None
    for size, task in tasks.items():
        line = [sys.executable, __file__, "--measure", warm_up, task]
        output = subprocess.run(line, capture_output=True, check=True).stdout
        taken, peak, added = map(float, output.split()[-3:])
        ratios = ["", ""] if previous is None else [taken / previous[0], added / previous[1]]
        yield [name, size, taken, ratios[0], round(peak), round(added), ratios[1]]
        previous = taken, added


def command_growth(name: str, tables: Iterator[pd.DataFrame], flags: list[str]) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        tasks = {}
        for table in tables:
            path = f"{folder}/{len(table)}.csv"
            unquoted = csv.WriteOptions(quoting_style="none")
            csv.write_csv(pyarrow.Table.from_pandas(table), path, unquoted)
            tasks[f"{len(table):,} rows"] = json.dumps([*flags, path, "--target", "y"])
        warm_up = tasks.pop(next(iter(tasks)))
        yield from growth(name, warm_up, tasks)


def candidates() -> Iterator[Row]:
    tasks = {f"{10**factors:,} candidates": str(factors) for factors in (4, 5)}
    return growth("`Study`: build, tell 200 rows, ask 4, rank", "3", tasks)


def rows() -> Iterator[Row]:
    tables = (log(3, count) for count in (2000, 5 * 10**5, 5 * 10**6))
    return command_growth("`torchband next`, 1,000 candidates", tables, ["next", "--epsilon", "0"])


def numbers() -> Iterator[Row]:
    random = np.random.default_rng(0)
    names = [*(f"x{index}" for index in range(19)), "y"]
    tables = (
        pd.DataFrame(random.normal(size=(n, 20)), columns=names) for n in (2000, 10**5, 10**6)
    )
    return command_growth("`torchband compare`, 20 columns", tables, ["compare"])


SECTIONS = {section.__name__: section for section in (candidates, rows, numbers)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.measure:
        measure(*chosen.measure)
    else:
        describe_machine()
        report("Ten times the size", HEADER, (r for name in chosen.only for r in SECTIONS[name]()))
