"""A test of linearity that may be read after every row. docs/guarantees.md has the proof."""

import math
from typing import NamedTuple

import numpy as np

FALSE_ALARM_RATE = 0.01
_TILTS = 2.0 ** np.arange(-5, 11)


class Scatter(NamedTuple):
    """How rows scatter about the linear fit, in groups of one setting each."""

    between: float
    """Σ n(ȳ − fit)², over the groups."""
    within: float
    """The squares about each group's own mean."""
    counts: np.ndarray
    """The n of each tallied group, at least 1."""
    singles: int
    """The other rows, each a group of its own."""


def contradicts_linearity(scatter: Scatter, noise_std: float | None) -> bool:
    """For linear means this ever comes true with probability at most `FALSE_ALARM_RATE`."""
    if scatter.between <= 0:
        return False
    if noise_std is not None:
        # between > 2σ²(Σ log(1 + n) + 2 log(1/α))
        growth = np.log1p(scatter.counts).sum() + scatter.singles * math.log(2)
        level = growth - 2 * math.log(FALSE_ALARM_RATE)
        return bool(scatter.between > 2 * noise_std**2 * level)
    # For some λ with between ≥ 2λ·within: Σ [n log(1 + λ) − log(1 + n(1 + 2λ))] ≥ 2 log(16/α)
    needed = 2 * math.log(len(_TILTS) / FALSE_ALARM_RATE)
    rows = float(scatter.counts.sum()) + scatter.singles
    # Most logs are cleared at once: log(1 + λ) < λ, and each group takes away over log 2.
    least_growth = (len(scatter.counts) + scatter.singles) * math.log(2)
    if rows * scatter.between < 2 * scatter.within * (needed + least_growth):
        return False
    tilts = _TILTS[2 * _TILTS * scatter.within <= scatter.between]
    growth = np.log1p((1 + 2 * tilts)[:, None] * scatter.counts).sum(-1)
    growth += scatter.singles * np.log(2 + 2 * tilts)
    evidence = rows * np.log1p(tilts) - growth
    return bool((evidence >= needed).any())
