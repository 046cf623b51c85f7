"""Candidates in order of merit, as a frame and in words."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchband._models.summaries import ArmPosterior

STATISTICS = ("mean", "low", "high", "chance_best", "count")
DIFFERENCES = ("difference", "difference_low", "difference_high")


class Objective(NamedTuple):
    target: Hashable
    minimize: bool

    @property
    def sign(self) -> float:
        """Rewards are results times this."""
        return -1.0 if self.minimize else 1.0

    def __str__(self) -> str:
        return f"{'Lower' if self.minimize else 'Higher'} {self.target} is better"


def in_results(
    mean: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    goal: Objective,
    bounds: tuple[float, float],
) -> dict[str, np.ndarray]:
    """Estimates of rewards in the target's own sign, and within its bounds."""
    if goal.minimize:
        mean, low, high = -mean + 0.0, -high + 0.0, -low + 0.0  # + 0.0 turns −0 into 0
    return {"mean": mean.clip(*bounds), "low": low.clip(*bounds), "high": high.clip(*bounds)}


def ranked(
    settings: pd.DataFrame,
    posterior: ArmPosterior,
    leader: int,
    goal: Objective,
    bounds: tuple[float, float] = (-math.inf, math.inf),
    differences: np.ndarray | None = None,
) -> pd.DataFrame:
    """The settings beside their `STATISTICS`: the leader, then the others from best to worst.

    `DIFFERENCES` follow if they are given. A statistic whose name a factor has taken gets a
    trailing underscore.
    """
    rewards, low, high, chance_best, count = (field.numpy() for field in posterior)
    values = in_results(rewards, low, high, goal, bounds)
    values |= {"chance_best": chance_best, "count": count}
    if differences is not None:
        mean, low, high = differences
        width = bounds[1] - bounds[0]
        columns = in_results(mean, low, high, goal, (-width, width))
        values |= dict(zip(DIFFERENCES, columns.values(), strict=True))
    frame = settings.copy()
    for name, column in values.items():
        while name in frame.columns:
            name += "_"
        frame[name] = column
    order = np.lexsort([-rewards, np.arange(len(frame)) != leader])
    return frame.take(order).reset_index(drop=True)


def split(ranking: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A ranking's settings, and its statistics under their plain names."""
    has_differences = ranking.columns[-1].rstrip("_") == DIFFERENCES[-1]
    names = STATISTICS + DIFFERENCES if has_differences else STATISTICS
    factors = ranking.shape[1] - len(names)
    return ranking.iloc[:, :factors], ranking.iloc[:, factors:].set_axis(names, axis=1)
