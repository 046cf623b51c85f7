"""The stop rules on lanes, for the unit ball. The twin of `torchband._stopping`."""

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
    log,
    maximum,
    minimum,
    outlined,
    sqrt,
    where,
)
from torchband._simulation.fused.scope import ESTIMATE_WITHIN
from torchband._simulation.fused.state import (
    ENERGY,
    GRAM,
    LIVE,
    SCORE,
    Records,
    Rule,
    Settings,
    Trials,
)
from torchband._stopping.rules import SMALLEST_VARIANCE

_EPS, _TINY = float(np.finfo(float).eps), float(np.finfo(float).tiny)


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
def check(
    settings: Settings,
    rule: Rule,
    trials: Trials,
    records: Records,
    group: int,
    count: int,
    energy_floor: float,
) -> None:
    """Stop the live trials of a group that the rule certifies after `count` rounds."""
    theta, scalars = as_lanes(trials.theta)[group], as_lanes(trials.scalars)[group]
    totals, scratch = as_lanes(records.totals)[group], as_lanes(records.scratch)
    estimate, spectrum, factor = scratch[0], scratch[1], as_lanes(records.scratch[GRAM:])
    _move_moments(as_lanes(records.recent)[group], totals)

    passing = double(scalars[LIVE])
    for i in range(len(theta)):
        estimate[i] = totals[SCORE, i]
    if settings.isotropic:
        for i in range(len(theta)):
            spectrum[i] = double(count // len(theta))
            estimate[i] *= len(theta) / count
    else:
        passing *= linalg.cholesky(
            as_lanes(records.totals[group, GRAM:]), factor, rule.pivot_rounding
        )
        linalg.solve(factor, estimate)
        for i in range(len(theta)):
            spectrum[i] = factor[i, i] * factor[i, i]
    residual = maximum(totals[ENERGY, 0] - linalg.dot(totals[SCORE], estimate), 0)
    for i in range(len(theta)):
        estimate[i] += theta[i]
    norm = sqrt(linalg.dot(estimate, estimate))

    # First on the pivots, which can only flatter, and then on the eigenvalues.
    passing *= _certified(settings, rule, spectrum, residual, norm, energy_floor)
    if any_lane(passing) and not settings.isotropic:
        linalg.orthogonalize(factor, spectrum, _EPS, _TINY)
        passing *= _certified(settings, rule, spectrum, residual, norm, energy_floor)
    if any_lane(passing):
        scalars[LIVE] -= passing
        as_lanes(records.stop_time)[group] += passing * count
        error, answer = as_lanes(records.error)[group], as_lanes(records.estimate)[group]
        for i in range(len(theta)):
            error[i] = where(passing, as_lanes(trials.error)[group, i], error[i])
            answer[i] = where(passing, estimate[i], answer[i])


@inlined
def _move_moments(recent: LaneArray, totals: LaneArray) -> None:
    for i in range(len(totals)):
        for j in range(1 if i == ENERGY else totals.shape[1]):
            totals[i, j] += recent[i, j]
            recent[i, j] = like(recent[i, j], 0)


@outlined
def _certified(
    settings: Settings,
    rule: Rule,
    spectrum: LaneArray,
    residual: Lanes,
    norm: Lanes,
    energy_floor: float,
) -> Lanes:
    least = spectrum[0]
    for i in range(1, len(spectrum)):
        least = minimum(least, spectrum[i])
    bounded, variance = double(1), double(settings.noise_std**2)
    if settings.noise_std < 0:
        fitted = (1 + 1 / least) * (_log_det(spectrum, double(1)) + rule.projection_level)
        bounded, variance = energy_floor > fitted, residual / (energy_floor - fitted)
    variance, epsilon = maximum(variance, SMALLEST_VARIANCE), rule.epsilon
    estimating = settings.rule == ESTIMATE_WITHIN
    target = double(epsilon) if estimating else epsilon * sqrt(variance) + epsilon**2 / 4
    rho = rule.rho_scale * variance / target
    level = _log_det(spectrum, rho) + rule.set_level
    accuracy = variance / least * level * (1 + rho / least)
    if not estimating:
        radius = sqrt(accuracy)
        accuracy = where(2 * norm > radius, accuracy / (2 * norm), 2 * (radius - norm))
    return bounded * (epsilon > accuracy)


@inlined
def _log_det(spectrum: LaneArray, rho: Lanes) -> Lanes:
    """log det(I + G/ρ). Logarithms are slow, so it takes one only before the product overflows."""
    result, product, scale = double(0), double(1), 1 / rho
    for i in range(len(spectrum)):
        product *= 1 + spectrum[i] * scale
        if i == len(spectrum) - 1 or any_lane(product > 1e50):
            result, product = result + log(product), double(1)
    return result
