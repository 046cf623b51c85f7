"""The settings of a `Ridge`: all that defines it apart from its rows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchband._base import checks
from torchband._estimation.regularizer import Regularizer


@dataclass(frozen=True)
class Settings:
    dim: int
    batch_shape: torch.Size
    regularizer: Regularizer
    forgetting: float
    feature_names: tuple[str, ...] | None
    dtype: torch.dtype
    """The type of the results. The state is always float64."""

    def shared(self, order: list[int] | None = None) -> dict[str, Any]:
        """What estimators must agree on to add up their rows, with the features in `order`."""
        matrix = self.regularizer.matrix
        return {
            "dim": self.dim,
            "batch_shape": tuple(self.batch_shape),
            "forgetting": self.forgetting,
            "regularizer": (matrix if order is None else matrix[order][:, order]).tolist(),
        }

    def require_same(self, name: str, theirs: dict[str, Any]) -> None:
        for key, value in self.shared().items():
            if theirs[key] != value:
                raise ValueError(f"{name} must have the same {key}, {value}, got {theirs[key]}")

    def named(self, names: tuple[str, ...] | None) -> "Settings":
        """With these feature names, unless it has some."""
        if self.feature_names is not None or names is None:
            return self
        return replace(self, feature_names=names)


def checked_forgetting(value: float) -> float:
    if not 0 < checks.number("forgetting", value) <= 1:
        raise ValueError(f"forgetting must lie in (0, 1], got {value}")
    return float(value)


def checked_names(value: Iterable[str] | None, dim: int) -> tuple[str, ...] | None:
    if value is None:
        return None
    if isinstance(value, str | set) or not isinstance(value, Iterable):
        raise TypeError(f"feature_names must be a list of names, got {value!r}")
    names = tuple(map(str, value))
    if len(names) != dim:
        raise ValueError(f"feature_names must have dim={dim} entries, got {len(names)}")
    return names
