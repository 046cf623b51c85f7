"""A study's arguments, checked, and as plain values that can be saved."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from torchband._base import checks
from torchband._factors.factors import as_numbers
from torchband._stopping.model_free_best import ModelFreeBest
from torchband._stopping.probably_best import ProbablyBest
from torchband._study.ranking import Objective

RULES = ("probably-best", "model-free")


@dataclass(frozen=True)
class Options:
    target: str | int
    epsilon: float
    delta: float
    minimize: bool
    terms: str
    stop: str
    noise_std: float | None
    bounds: list[float] | None
    seed: int

    @classmethod
    def checked(cls, **given: Any) -> Self:
        target = given["target"]
        if not isinstance(target, str | int):
            raise TypeError(f"target must be the name of a column, got {type(target).__name__}")
        if not isinstance(given["minimize"], bool | np.bool_):
            raise TypeError(f"minimize must be True or False, got {given['minimize']!r}")
        noise_std = given["noise_std"]
        return cls(
            target=str(target) if isinstance(target, str) else target,
            epsilon=checks.non_negative("epsilon", given["epsilon"]),
            delta=checks.probability("delta", given["delta"]),
            minimize=bool(given["minimize"]),
            terms=given["terms"],
            stop=checks.one_of("stop", given["stop"], RULES),
            noise_std=None if noise_std is None else checks.non_negative("noise_std", noise_std),
            bounds=None if given["bounds"] is None else _checked_bounds(given["bounds"]),
            seed=checks.integer("seed", given["seed"], minimum=0),
        )

    @property
    def goal(self) -> Objective:
        return Objective(self.target, self.minimize)

    @property
    def reward_bounds(self) -> tuple[float, float] | None:
        """Those that the stop rule relies on."""
        if self.bounds is None or self.stop != "model-free":
            return None
        low, high = self.bounds
        return (-high, -low) if self.minimize else (low, high)

    def rule(self) -> ProbablyBest | ModelFreeBest:
        if self.stop == "model-free":
            return ModelFreeBest(self.epsilon, self.delta, bounds=self.reward_bounds)
        return ProbablyBest(self.epsilon, self.delta)

    def checked_results(self, column: pd.Series) -> np.ndarray:
        results = as_numbers(column)
        if self.bounds is not None:
            low, high = self.bounds
            is_outside = (results < low) | (results > high)
            if is_outside.any():
                row = int(is_outside.argmax())
                raise ValueError(
                    f"{self.target!r} in row {column.index[row]} must lie within the bounds "
                    f"{low:g} to {high:g}, got {results[row]:g}"
                )
        return results


def _checked_bounds(bounds: Any) -> list[float]:
    ends = checks.real_tensor("bounds", bounds)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(f"bounds must be (low, high) with low below high, got {bounds!r}")
    return ends.tolist()
