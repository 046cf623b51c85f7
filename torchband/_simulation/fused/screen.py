"""Picks out the trials that a stop rule might certify. The torch code then decides."""

import numpy as np

from torchband._simulation.fused import linalg
from torchband._simulation.fused.lanes import (
    LaneArray,
    Lanes,
    any_lane,
    as_lanes,
    double,
    inlined,
    like,
    minimum,
    outlined,
    sqrt,
)
from torchband._simulation.fused.state import (
    ENERGY,
    GRAM,
    LIVE,
    SCORE,
    Records,
    Settings,
    Trials,
)

_EPS = float(np.finfo(float).eps)
_TINY = float(np.finfo(float).tiny)


@inlined
def add_moments(recent: LaneArray, x: LaneArray, noise: Lanes) -> None:
    for i in range(len(x)):
        recent[SCORE, i] += x[i] * noise
    recent[ENERGY, 0] += noise * noise
    for i in range(len(recent) - GRAM):
        entry = x[i]
        for j in range(i, len(x)):
            recent[GRAM + i, j] += entry * x[j]


@outlined
def screen(
    settings: Settings, trials: Trials, records: Records, group: int, count: int, floor: float
) -> bool:
    """Mark the live trials of a group that pass the rule's `Gate`, and say if there are any.

    `floor` is the value that Ση²/σ² stays above after `count` rounds.
    """
    theta = as_lanes(trials.theta)[group]
    totals = as_lanes(records.totals)[group]
    estimate = as_lanes(records.estimate)
    spectrum = as_lanes(records.spectrum)
    factor = as_lanes(records.factor)
    _move_moments(as_lanes(records.recent)[group], totals)

    passing = double(as_lanes(trials.scalars)[group, LIVE])
    for i in range(len(theta)):
        estimate[i] = totals[SCORE, i]
    if settings.isotropic:
        for i in range(len(theta)):
            spectrum[i] = double(count // len(theta))
            estimate[i] *= len(theta) / count
    else:
        passing *= linalg.cholesky(as_lanes(records.totals[group, GRAM:]), factor, 0.0)
        linalg.solve(factor, estimate)
        for i in range(len(theta)):
            spectrum[i] = factor[i, i] * factor[i, i]

    variance = double(settings.noise_std**2)
    if settings.noise_std < 0:
        residual = totals[ENERGY, 0] - linalg.dot(totals[SCORE], estimate)
        passing *= floor > 0
        variance = residual / floor
    for i in range(len(theta)):
        estimate[i] += theta[i]
    allowed = settings.gate_base + settings.gate_slope * sqrt(linalg.dot(estimate, estimate))
    needed_eigenvalue = settings.gate_level * variance / allowed

    # The least pivot is cheaper than the least eigenvalue, and no smaller.
    passing *= _least(spectrum) > needed_eigenvalue
    if any_lane(passing) and not settings.isotropic:
        linalg.orthogonalize(factor, spectrum, _EPS, _TINY)
        passing *= _least(spectrum) > needed_eigenvalue
    as_lanes(records.hopeful)[group] = passing
    return any_lane(passing)


@inlined
def _move_moments(recent: LaneArray, totals: LaneArray) -> None:
    for i in range(len(totals)):
        for j in range(1 if i == ENERGY else totals.shape[1]):
            totals[i, j] += recent[i, j]
            recent[i, j] = like(recent[i, j], 0)


@inlined
def _least(values: LaneArray) -> Lanes:
    least = values[0]
    for i in range(1, len(values)):
        least = minimum(least, values[i])
    return least
