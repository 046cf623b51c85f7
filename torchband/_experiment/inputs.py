"""What a user hands to an experiment, checked and in the order of its features."""

import numpy as np
import torch
from torch import Tensor

from torchband._actions.arms import action_set, as_fixed_arms
from torchband._actions.protocol import ActionSet
from torchband._base import checks, labelled
from torchband._estimation.one_row import plain_numbers
from torchband._estimation.ridge import name_features
from torchband._experiment.log import Log
from torchband._stopping.protocol import StopRule, require_within_bounds

CPU = torch.device("cpu")
_LARGEST_TALLIED = 1e100


class Inputs:
    def __init__(self, log: Log, stop: StopRule | None) -> None:
        self._log = log
        self._stop = stop
        self._dim = log.actions.dim

    def measured(self, x: checks.ArrayLike) -> np.ndarray:
        """Actions that have a reward. The estimator checks their shape."""
        rows = self._actions(x)
        if rows.shape[-1:] == (self._dim,):
            self._require_in_span("x", rows)
        return rows

    def rewards(self, y: checks.ArrayLike) -> np.ndarray:
        rewards = _finite_array("y", y).astype(np.float64, copy=False)
        if self._log.keeps_record and np.abs(rewards).max(initial=0) > _LARGEST_TALLIED:
            raise ValueError(
                f"y must be at most {_LARGEST_TALLIED:g} in size, as the arms' tally sums its "
                f"squares, got {rewards.flat[np.abs(rewards).argmax()]:g}; rescale it"
            )
        require_within_bounds(self._stop, "y", torch.from_numpy(rewards))
        return rewards

    def cancelled(self, x: checks.ArrayLike) -> np.ndarray:
        """(n, d)."""
        rows = self._actions(x)
        dim = self._dim
        if rows.ndim > 2 or rows.shape[-1:] != (dim,):
            raise ValueError(f"x must have shape ({dim},) or (n, {dim}), got {rows.shape}")
        return rows.reshape(-1, dim).astype(np.float64)

    def arms(self, arms: checks.ArrayLike) -> Tensor:
        """(K, d)."""
        ordered = labelled.in_order("arms", arms, self._log.ridge.feature_names)
        return checks.arm_matrix(ordered, self._dim)

    def offered(self, arms: checks.ArrayLike) -> ActionSet:
        """The arms of a single ask."""
        vectors = self.arms(arms)
        self._require_in_span("arms", vectors.cpu().numpy())
        offered = action_set(self._dim, vectors, CPU)
        name_features(self._log.ridge, arms)
        return offered

    def _actions(self, x: checks.ArrayLike) -> np.ndarray:
        return _finite_array("x", labelled.in_order("x", x, self._log.ridge.feature_names))

    def _require_in_span(self, name: str, rows: np.ndarray) -> None:
        arms = as_fixed_arms(self._log.actions)
        is_restricted = self._stop is not None or self._log.keeps_record
        if arms is None or not is_restricted or arms.basis.rank == arms.dim:
            return
        x = torch.from_numpy(rows).double()
        outside = ~arms.spans(x)
        if outside.any():
            raise ValueError(
                f"{name} must lie in the span of the experiment's arms, where its stop rule "
                f"works, got {x[outside][0].tolist()}; if that is right, add it to the arms"
            )


def _finite_array(name: str, value: checks.ArrayLike) -> np.ndarray:
    """A copy in float64, or in float32 if it came so.

    Anything but plain finite numbers goes the long way, which names a fault.
    """
    array = plain_numbers(value)
    if array is None or array.itemsize > 8 or not np.isfinite(array).all():
        array = checks.real_tensor(name, value, device=CPU).numpy(force=True)
    is_single = array.dtype.kind == "f" and array.itemsize < 8
    return np.array(array, dtype=np.float32 if is_single else np.float64, order="C")
