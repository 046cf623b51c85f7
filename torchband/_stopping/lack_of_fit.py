"""A test of linearity that may be read after every row. docs/guarantees.md has the proof."""

import math
from typing import NamedTuple

import numpy as np

FALSE_ALARM_RATE = 0.01
_TILTS = 2.0 ** np.arange(-5, 11)


class SumsOfSquares(NamedTuple):
    """The residual sum of squares, split over groups of rows that have one setting each."""

    between: float
    """The lack of fit: Σ n(ȳ − fit)², over the groups."""
    within: float
    """The pure error: the squares about each group's own mean."""
    counts: np.ndarray
    """The n of each tallied group, at least 1."""
    singles: int
    """The other rows, each a group of its own."""


def contradicts_linearity(squares: SumsOfSquares, noise_std: float | None) -> bool:
    """For linear means this ever comes true with probability at most `FALSE_ALARM_RATE`."""
    if squares.between <= 0:
        return False
    if noise_std is not None:
        # between > 2σ²(Σ log(1 + n) + 2 log(1/α))
        growth = np.log1p(squares.counts).sum() + squares.singles * math.log(2)
        level = growth - 2 * math.log(FALSE_ALARM_RATE)
        return bool(squares.between > 2 * noise_std**2 * level)
    # For some λ with between ≥ 2λ·within: Σ [n log(1 + λ) − log(1 + n(1 + 2λ))] ≥ 2 log(16/α)
    needed = 2 * math.log(len(_TILTS) / FALSE_ALARM_RATE)
    rows = float(squares.counts.sum()) + squares.singles
    # A quick bound settles most cases, as log(1 + λ) < λ and each group takes away over log 2.
    least_growth = (len(squares.counts) + squares.singles) * math.log(2)
    if rows * squares.between < 2 * squares.within * (needed + least_growth):
        return False
    tilts = _TILTS[2 * _TILTS * squares.within <= squares.between]
    growth = np.log1p((1 + 2 * tilts)[:, None] * squares.counts).sum(-1)
    growth += squares.singles * np.log(2 + 2 * tilts)
    evidence = rows * np.log1p(tilts) - growth
    return bool((evidence >= needed).any())
