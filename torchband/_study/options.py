"""A study's arguments, checked, and as plain values that can be saved."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchband._base import checks
from torchband._estimation.tally import LARGEST_REWARD
from torchband._factors.candidates import plain_name
from torchband._factors.factors import as_numbers
from torchband._study.ranking import Objective

RULES = ("probably-best", "model-free")
AUTO = "auto"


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
    ideal: float | None = None
    block: str | int | None = None

    @classmethod
    def checked(cls, **given: Any) -> Self:
        if not isinstance(given["minimize"], bool | np.bool_):
            raise TypeError(f"minimize must be True or False, got {given['minimize']!r}")
        terms, noise_std, block = given["terms"], given["noise_std"], given["block"]
        if not isinstance(terms, str):
            raise TypeError(f"terms must be text, such as 'auto' or a formula, got {terms!r}")
        options = cls(
            target=plain_name(given["target"], "target, the name of a column,"),
            epsilon=checks.non_negative("epsilon", given["epsilon"]),
            delta=checks.probability("delta", given["delta"]),
            minimize=bool(given["minimize"]),
            terms=str(terms),
            stop=str(checks.one_of("stop", given["stop"], RULES)),
            noise_std=None if noise_std is None else checks.non_negative("noise_std", noise_std),
            bounds=None if given["bounds"] is None else _checked_bounds(given["bounds"]),
            seed=checks.integer("seed", given["seed"], minimum=0),
            ideal=None if given["ideal"] is None else _checked_ideal(given["ideal"]),
            block=None if block is None else plain_name(block, "block, the name of a column,"),
        )
        options._require_a_promise()
        return options

    @property
    def goal(self) -> Objective:
        return Objective(self.target, self.minimize)

    @property
    def is_model_free(self) -> bool:
        return self.stop == "model-free"

    @property
    def reward_bounds(self) -> tuple[float, float] | None:
        if self.bounds is None:
            return None
        low, high = self.bounds
        return (-high, -low) if self.minimize else (low, high)

    @property
    def ideal_reward(self) -> float | None:
        """No mean can pass a bound, so under "auto" the better bound is an ideal."""
        if self.ideal is not None:
            return self.goal.sign * self.ideal
        if self.terms == AUTO and self.reward_bounds is not None:
            return self.reward_bounds[1]
        return None

    def checked_results(self, column: pd.Series) -> np.ndarray:
        results = as_numbers(column)
        if np.abs(results).max(initial=0) > LARGEST_REWARD:
            row = int(np.abs(results).argmax())
            raise ValueError(
                f"{self.target!r} in row {column.index[row]} must be at most {LARGEST_REWARD:g} "
                f"in size, as its squares are summed, got {results[row]:g}; rescale it"
            )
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

    def _require_a_promise(self) -> None:
        if self.noise_std == 0 and not self.is_model_free:
            raise ValueError(
                "noise_std must be positive for the default stop rule, whose model is in units "
                "of it, got 0; for exact results use stop='model-free'"
            )
        if self.block is not None and self.is_model_free:
            raise ValueError(
                "block cannot be used with stop='model-free', whose promise needs each candidate "
                "to have one mean in all rows; use the default rule, or list the blocks as items"
            )
        if self.bounds is not None and self.ideal is not None:
            low, high = self.bounds
            if not low <= self.ideal <= high:
                raise ValueError(
                    f"ideal must lie within the bounds {low:g} to {high:g}, got {self.ideal:g}"
                )


def _checked_ideal(ideal: Any) -> float:
    value = checks.real_tensor("ideal", ideal, dtype=torch.float64)
    if value.ndim:
        raise ValueError(f"ideal must be one number, got {ideal!r}")
    return float(value)


def _checked_bounds(bounds: Any) -> list[float]:
    ends = checks.real_tensor("bounds", bounds)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(f"bounds must be (low, high) with low below high, got {bounds!r}")
    return ends.tolist()
