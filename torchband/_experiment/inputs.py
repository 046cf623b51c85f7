"""What a user hands to an experiment, checked and in the order of its features."""

import numpy as np
import torch
from torch import Tensor

from torchband._actions.arms import action_set, as_fixed_arms
from torchband._actions.protocol import ActionSet
from torchband._base import checks, labelled
from torchband._estimation.one_row import plain_numbers
from torchband._estimation.rows import NewRows
from torchband._estimation.tally import LARGEST_REWARD
from torchband._experiment.history import History
from torchband._experiment.matching import ArmMatcher
from torchband._experiment.pending import NO_ARM
from torchband._experiment.state import ExperimentState
from torchband._stopping.protocol import StopRule, require_within_bounds

CPU = torch.device("cpu")


def measurements(
    x: checks.ArrayLike, y: checks.ArrayLike, history: History, stop: StopRule | None
) -> tuple[np.ndarray, np.ndarray]:
    """Rows (n, d), in float32 if they came so and otherwise in float64, and rewards (n,)."""
    rows = _finite_array("x", labelled.in_order("x", x, history.settings.feature_names))
    rewards = _finite_array("y", y).astype(np.float64, copy=False)
    if rewards.ndim > 1 or rows.shape != (*rewards.shape, history.actions.dim):
        NewRows.read(rows, rewards, None, (), history.actions.dim)  # which names the fault
    rows = rows.reshape(-1, history.actions.dim)
    _require_in_span("x", rows, history, stop)
    if history.keeps_record and np.abs(rewards).max(initial=0) > LARGEST_REWARD:
        raise ValueError(
            f"y must be at most {LARGEST_REWARD:g} in size, as the arms' tally sums its "
            f"squares, got {rewards.flat[np.abs(rewards).argmax()]:g}; rescale it"
        )
    require_within_bounds(stop, "y", torch.from_numpy(rewards))
    return rows, rewards.reshape(-1)


def arms_of(
    rows: np.ndarray,
    arm: checks.ArrayLike | None,
    state: ExperimentState,
    matcher: ArmMatcher | None,
) -> list[int]:
    """Which arm each row is: what the user said in `arm`, or else what its features show."""
    if arm is not None:
        arms = required(matcher).checked_indices(arm)
        required(matcher).require_features(rows, arms)
        return arms
    if matcher is None:
        return [NO_ARM] * len(rows)
    return matcher.identify(rows, state.pending, state.history.tally.counts[0])


def required(matcher: ArmMatcher | None) -> ArmMatcher:
    if matcher is None:
        raise ValueError("arm needs an experiment with arms, got one on the unit ball")
    return matcher


def cancelled_rows(x: checks.ArrayLike, history: History) -> np.ndarray:
    """(n, d)."""
    rows = _finite_array("x", labelled.in_order("x", x, history.settings.feature_names))
    dim = history.actions.dim
    if rows.ndim > 2 or rows.shape[-1:] != (dim,):
        raise ValueError(f"x must have shape ({dim},) or (n, {dim}), got {rows.shape}")
    return rows.reshape(-1, dim).astype(np.float64)


def arm_vectors(arms: checks.ArrayLike, history: History) -> Tensor:
    """(K, d), on the CPU."""
    ordered = labelled.in_order("arms", arms, history.settings.feature_names)
    return checks.arm_matrix(ordered, history.actions.dim).cpu()


def offered(arms: checks.ArrayLike, history: History, stop: StopRule | None) -> ActionSet:
    """The arms of a single ask."""
    vectors = arm_vectors(arms, history)
    _require_in_span("arms", vectors.numpy(), history, stop)
    return action_set(history.actions.dim, vectors, CPU)


def _require_in_span(name: str, rows: np.ndarray, history: History, stop: StopRule | None) -> None:
    arms = as_fixed_arms(history.actions)
    is_restricted = stop is not None or history.keeps_record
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
    """A copy in float64, or in float32 if it came so."""
    array = plain_numbers(value)
    if array is None or array.itemsize > 8 or not np.isfinite(array).all():
        # This slower conversion reads every other form, and names any fault.
        array = checks.real_tensor(name, value, device=CPU).numpy(force=True)
    is_float32 = array.dtype.kind == "f" and array.itemsize < 8
    return np.array(array, dtype=np.float32 if is_float32 else np.float64, order="C")
