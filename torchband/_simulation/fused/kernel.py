"""The round, written once for every policy and rule. The twin of `torch_round`."""

from typing import Any

from numba import njit
from numpy import ndarray

from torchband._simulation.fused import policies, stopping
from torchband._simulation.fused.lanes import (
    OPTIONS,
    LaneArray,
    Lanes,
    any_lane,
    as_lanes,
    assume,
    double,
    inlined,
    prefetch,
    sqrt,
    sum_lanes,
)
from torchband._simulation.fused.linalg import dot, potter
from torchband._simulation.fused.state import LIVE, OBJECTIVE, Records, Rule, Settings, Trials


def _cached_on_disk(function: Any) -> Any:
    try:
        return njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # Numba found no folder that it may write to
        return njit(**OPTIONS)(function)


@_cached_on_disk
def advance(
    unroll: tuple[int, ...],
    settings: Settings,
    trials: Trials,
    rule: Rule,
    records: Records | None,
    start: int,
    noise: ndarray,
    normals: ndarray,
    checks: ndarray,
    energy_floors: ndarray,
    sums: ndarray,
) -> None:
    """Play a stretch of rounds, one group at a time so that its state stays in the cache.

    A tuple's length is part of its type, so `unroll`, unless empty, compiles a kernel for one d.
    """
    if len(unroll):
        assume(trials.theta.shape[1] == len(unroll))
        assume(trials.error.shape[1] == len(unroll))
        assume(trials.scratch.shape[1] == len(unroll))
        assume(trials.columns.shape[2] == len(unroll))
    x = as_lanes(trials.scratch)[0]
    for group in range(len(trials.theta)):
        theta, error = as_lanes(trials.theta)[group], as_lanes(trials.error)[group]
        scalars, best_reward = as_lanes(trials.scalars)[group], sqrt(dot(theta, theta))
        for step in range(len(noise)):
            if not any_lane(scalars[LIVE]):
                break
            # A group's noise lies a page apart from round to round, which hardware does not follow.
            ahead = min(step + 4, len(noise) - 1)
            prefetch(noise[ahead, group])
            for draw in range(normals.shape[1]):
                prefetch(normals[ahead, draw, group])
            round, eta = start + step, as_lanes(noise)[step, group]
            policies.choose(x, settings, trials, group, round, as_lanes(normals)[step])
            _learn(x, eta, settings, trials, group, round)
            squared_error = double(scalars[LIVE] * dot(error, error))
            sums[step, 0] += sum_lanes(squared_error)
            sums[step, 1] += sum_lanes(squared_error * squared_error)
            sums[step, 2] += sum_lanes(double(scalars[LIVE] * (best_reward - dot(x, theta))))
            if records is not None:
                stopping.add_moments(as_lanes(records.recent)[group], x, eta)
                if checks[step]:
                    floor = energy_floors[step]
                    stopping.check(settings, rule, trials, records, group, round + 1, floor)


@inlined
def _learn(
    x: LaneArray, noise: Lanes, settings: Settings, trials: Trials, group: int, round: int
) -> None:
    error, scratch = as_lanes(trials.error)[group], as_lanes(trials.scratch)
    surprise = noise - dot(x, error)
    if settings.isotropic:
        step = surprise * (1 / (settings.regularizer_norm + round // len(x) + 1))
        for i in range(len(x)):
            error[i] += x[i] * step
        return
    gain = scratch[2]
    variance = potter(as_lanes(trials.columns)[group], x, scratch[1], gain)
    step = surprise / variance
    for i in range(len(x)):
        error[i] += gain[i] * step
    as_lanes(trials.scalars)[group, OBJECTIVE] += surprise * step
    policies.observe(x, variance, settings, trials, group)
