"""Candidates in order of merit, as a frame and in words."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

STATISTICS = ("mean", "low", "high", "chance_best", "count")


class Objective(NamedTuple):
    target: Hashable
    minimize: bool

    @property
    def sign(self) -> float:
        """Rewards are results times this."""
        return -1.0 if self.minimize else 1.0

    def __str__(self) -> str:
        return f"{'Lower' if self.minimize else 'Higher'} {self.target} is better"


def ranked(settings: pd.DataFrame, posterior: Any, leader: int, goal: Objective) -> pd.DataFrame:
    """The settings beside their `STATISTICS`: the leader, then the others from best to worst.

    `posterior` is an experiment's `arm_posterior`. A statistic whose name a factor has taken
    gets a trailing underscore.
    """
    rewards = posterior.mean.numpy()
    ends = goal.sign * np.stack([posterior.low.numpy(), posterior.high.numpy()])
    values = {
        "mean": goal.sign * rewards + 0.0,  # no -0.0
        "low": ends.min(0),
        "high": ends.max(0),
        "chance_best": posterior.chance_best.numpy(),
        "count": posterior.count.numpy().astype(int),
    }
    frame = settings.copy()
    for name, column in values.items():
        while name in frame.columns:
            name += "_"
        frame[name] = column
    order = np.lexsort([-rewards, np.arange(len(frame)) != leader])
    return frame.take(order).reset_index(drop=True)


def split(ranking: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A ranking's settings, and its statistics under their plain names."""
    factors = ranking.shape[1] - len(STATISTICS)
    return ranking.iloc[:, :factors], ranking.iloc[:, factors:].set_axis(STATISTICS, axis=1)
