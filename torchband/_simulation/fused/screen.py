"""Picks out the trials that pass a stop rule's gate. The torch code then decides."""

import math
from typing import Any

import numpy as np

from torchband._base.jit import CachedFunction
from torchband._simulation.fused import linalg
from torchband._simulation.fused.lanes import (
    LaneArray,
    Lanes,
    any_lane,
    as_lanes,
    double,
    inlined,
    maximum,
    minimum,
    outlined,
    sqrt,
    where,
)
from torchband._simulation.fused.logarithm import log
from torchband._simulation.fused.state import Check, Screen

_EPS = float(np.finfo(float).eps)
_TINY = float(np.finfo(float).tiny)
_HUGE = float(np.finfo(float).max)


@CachedFunction
def by_radius(gate: Any, work: Screen, check: Check) -> None:
    """Clear the trials whose confidence set is too wide for a `RadiusGate`."""
    passing = as_lanes(check.passing)
    spectrum = as_lanes(work.spectrum)
    estimate = as_lanes(work.estimate)
    for group in range(len(passing)):
        if not any_lane(passing[group]):
            continue
        variance = _least_squares(work, check, group)
        allowed = gate.base + gate.slope * sqrt(linalg.dot(estimate, estimate))
        needed = variance / allowed
        if len(work.basis):
            _leave_basis(work)
        # The least pivot is cheaper than the least eigenvalue, and no smaller.
        passing[group] *= _least(spectrum) > gate.level * needed
        if any_lane(passing[group]) and len(work.factor):
            linalg.orthogonalize(as_lanes(work.factor), spectrum, _EPS, _TINY)
            least = _least(spectrum)
            unevenness = _log_growth(spectrum, gate.ratio / least) - gate.even_growth
            passing[group] *= least > (gate.level + unevenness) * needed


@CachedFunction
def by_rivals(gate: Any, work: Screen, check: Check) -> None:
    """Clear the trials in which some rival is too close for a `RivalGate`."""
    passing = as_lanes(check.passing)
    estimate = as_lanes(work.estimate)
    levels = as_lanes(work.levels)
    for group in range(len(passing)):
        if not any_lane(passing[group]):
            continue
        variance = _least_squares(work, check, group)
        for i, rho in enumerate(gate.rhos):
            growth = _log_growth(as_lanes(work.spectrum), double(1 / rho))
            levels[i] = variance * (growth + gate.level)
        top, second = _leaders(work)
        rounding = gate.tie * (abs(top) + sqrt(linalg.dot(estimate, estimate)))
        clear_leader = top - second > rounding
        for arm in range(len(work.features)):
            gap = top - linalg.row_dot(work.features[arm], estimate)
            reach = gap + gate.epsilon + rounding
            too_wide = _squared_width(gate, work, arm) > reach * reach
            # If leaders tie, the rule may pick another, so then only they are compared.
            passing[group] *= 1 - too_wide * where(gap > rounding, clear_leader, 1)
            if not any_lane(passing[group]):
                break


@outlined
def _least_squares(work: Screen, check: Check, group: int) -> Lanes:
    """Fill the factor, its pivots and the estimate. Returns a floor on the rule's σ² bound."""
    passing = as_lanes(check.passing)
    score = as_lanes(check.moments.score)[group]
    estimate = as_lanes(work.estimate)
    spectrum = as_lanes(work.spectrum)
    factor = as_lanes(work.factor)
    if len(factor):
        reciprocals = as_lanes(work.reciprocals)
        passing[group] *= linalg.cholesky(as_lanes(check.moments.gram)[group], factor, reciprocals)
        linalg.solve(factor, reciprocals, score, estimate)
        for i in range(len(score)):
            spectrum[i] = factor[i, i] * factor[i, i]
    else:  # whole orthonormal blocks
        for i in range(len(score)):
            spectrum[i] = double(check.rounds // len(score))
            estimate[i] = score[i] * (len(score) / check.rounds)

    variance = double(work.noise_std**2)
    if work.noise_std < 0:
        residual = as_lanes(check.moments.energy)[group, 0] - linalg.dot(score, estimate)
        degrees_of_freedom = check.energy_floor - _log_growth(spectrum, double(1))
        passing[group] *= degrees_of_freedom > 0
        variance = residual / degrees_of_freedom
    for i in range(len(score)):
        estimate[i] += as_lanes(check.truth)[group, i]
    return variance


@inlined
def _leave_basis(work: Screen) -> None:
    """Multiply the factor by the triangular basis, and take its pivots again."""
    factor = as_lanes(work.factor)
    for i in range(len(factor)):
        for j in range(len(factor) - 1, i - 1, -1):
            factor[i, j] = linalg.row_dot(work.basis[: j + 1, j], factor[i])
        as_lanes(work.spectrum)[i] = factor[i, i] * factor[i, i]


@inlined
def _leaders(work: Screen) -> tuple[Lanes, Lanes]:
    """The two highest estimated rewards. Leaves the features of the first in the workspace."""
    top = second = double(-math.inf)
    leader = double(0)
    for arm in range(len(work.features)):
        reward = linalg.row_dot(work.features[arm], as_lanes(work.estimate))
        second = maximum(second, minimum(top, reward))
        top, leader = linalg.keep_best(top, leader, reward, arm)
    as_lanes(work.leader)[0] = leader
    linalg.gather(work.features, work.leader[0], work.leader_features)
    return top, second


@inlined
def _squared_width(gate: Any, work: Screen, arm: int) -> Lanes:
    difference = as_lanes(work.difference)
    solved = as_lanes(work.solved)
    for i in range(len(difference)):
        difference[i] = work.features[arm, i] - as_lanes(work.leader_features)[i]
    linalg.solve(as_lanes(work.factor), as_lanes(work.reciprocals), difference, solved)
    sampling = linalg.dot(difference, solved)
    mixture = linalg.dot(solved, solved)
    narrowest = double(math.inf)
    for i, rho in enumerate(gate.rhos):
        narrowest = minimum(narrowest, as_lanes(work.levels)[i] * (sampling + rho * mixture))
    return narrowest


@outlined
def _log_growth(spectrum: LaneArray, scale: Lanes) -> Lanes:
    """Σ log(1 + scale · λ), or less where that is too large for one logarithm."""
    product = double(1)
    for i in range(len(spectrum)):
        product *= 1 + spectrum[i] * scale
    return log(minimum(product, _HUGE))


@inlined
def _least(values: LaneArray) -> Lanes:
    least = values[0]
    for i in range(1, len(values)):
        least = minimum(least, values[i])
    return least
