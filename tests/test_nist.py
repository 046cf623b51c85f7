"""NIST's Statistical Reference Datasets, where a copy lies beside the checkout."""

import re
from pathlib import Path

import numpy as np
import pytest

import torchband as tb

FOLDER = Path(__file__).parents[2] / "shared" / "nist"
# The order of the rows, or another BLAS, moves each figure by about 0.4 of a digit.
DIGITS = {"Norris": 11.5, "Pontius": 11, "Longley": 10.3, "Filip": 6.5}
DIGITS |= {"Wampler1": 8.5, "Wampler2": 12, "Wampler3": 8.5, "Wampler4": 7, "Wampler5": 5}


def load(name):
    lines = (FOLDER / f"{name}.dat").read_text().splitlines()
    certified = [float(line.split()[1]) for line in lines[30:60] if re.match(r"\s*B\d", line)]
    y, *features = np.loadtxt(lines[60:]).T
    if len(features) == 1:
        features = [features[0] ** power for power in range(1, len(certified))]
    return np.column_stack([np.ones_like(y), *features]), y, np.array(certified)


def row_by_row(x, y):
    ridge = tb.Ridge(x.shape[1], 0.0)
    for row, target in zip(x, y, strict=True):
        ridge.update(row, target)
    return ridge.estimate


FITS = {
    "block": lambda x, y: tb.Ridge(x.shape[1], 0.0).update(x, y).estimate,
    "rows": row_by_row,
    "function": lambda x, y: tb.ridge_estimate(x, y, 0.0),
}


@pytest.mark.skipif(not FOLDER.is_dir(), reason="the NIST files are not beside this checkout")
@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("name", DIGITS)
def test_certified_digits(name, fit):
    x, y, certified = load(name)
    digits = -np.log10(np.abs(FITS[fit](x, y).numpy() / certified - 1).max())
    print(f"{name} {fit}: {digits:.1f} digits")
    assert digits >= DIGITS[name]
