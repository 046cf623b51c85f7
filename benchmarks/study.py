"""How the time and memory of reading a table grow with its size."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
from common import describe_machine, medians, report


def reading(folder: str) -> Iterator[list[object]]:
    path = f"{folder}/data.csv"
    header = ",".join([*(f"x{index}" for index in range(19)), "y"])
    table = np.random.default_rng(0).normal(size=(10**6, 20))
    np.savetxt(path, table, fmt="%.17g", delimiter=",", header=header, comments="")
    line = [sys.executable, "-m", "torchband", "compare", path, "--target", "y"]
    work = partial(subprocess.run, line, stdout=subprocess.DEVNULL, check=True)
    yield ["`torchband compare`, 10⁶ rows × 20", medians({"": work})[""]]


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        report("Whole processes", ["", "Seconds"], reading(scratch))
