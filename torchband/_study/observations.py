"""From measured settings to the rows that an experiment can take."""

import warnings
from typing import NamedTuple

import numpy as np

from torchband._factors.features import NEGLIGIBLE, Features
from torchband._factors.limits import require_room


class Observations(NamedTuple):
    x: np.ndarray
    rewards: np.ndarray
    arms: np.ndarray
    """-1 for a row that is none of the candidates."""
    held: np.ndarray
    """Rows [excess, features, reward] that wait for others with the same excess."""


def observations(
    features: Features,
    settings: np.ndarray,
    arms: np.ndarray,
    rewards: np.ndarray,
    held: np.ndarray,
    may_combine: bool,
) -> Observations:
    """Rows outside the candidates' span are replaced by combinations of them that lie inside."""
    require_room(len(arms), features.width)
    x = features.arms[arms]
    others = np.flatnonzero(arms < 0)
    if not len(others):
        return Observations(x, rewards, arms, held)
    x[others], excess = features(settings[others])
    is_outside = excess.any(1)
    outside = others[is_outside]
    combined = np.empty((0, x.shape[1] + 1))
    if may_combine:
        rows = np.column_stack([excess[is_outside], x[outside], rewards[outside]])
        held, combined = _without_excess(np.vstack([held, rows]), excess.shape[1])
    elif len(outside):
        warnings.warn(
            f"{len(outside)} of these rows vary something that the candidates do not. They are "
            "kept, but with bounded or 0/1 results they inform nothing unless they are candidates",
            stacklevel=2,
        )
    return Observations(
        x=np.vstack([np.delete(x, outside, axis=0), combined[:, :-1]]),
        rewards=np.concatenate([np.delete(rewards, outside), combined[:, -1]]),
        arms=np.concatenate([np.delete(arms, outside), np.full(len(combined), -1)]),
        held=held,
    )


def _without_excess(rows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Cancel the first `width` columns of rows [excess, features, result].

    Say that all candidates run at 100 °C, and some rows ran at 90 °C. The effect of temperature
    is of no interest, but those rows still compare the other factors. Under a flat prior,
    integrating that effect out equals reflecting the rows until only one holds it, and fitting
    the rest. Reflections are orthogonal, so the noise stays independent and of the same size.

    Returns:
        The rows that hold the excess, to be passed in again with any later ones, and the others
        as [features, result].
    """
    rows = rows.copy()
    sizes = np.linalg.norm(rows[:, :width], axis=0)
    held = 0
    for column, size in enumerate(sizes):
        rest = rows[held:]
        length = np.linalg.norm(rest[:, column])
        if length > NEGLIGIBLE * size:
            mirror = rest[:, column].copy()
            mirror[0] += np.copysign(length, mirror[0])
            mirror /= np.linalg.norm(mirror)
            rest -= 2 * np.outer(mirror, mirror @ rest)
            held += 1
        rows[held:, column] = 0.0
    return rows[:held], rows[held:, width:]
