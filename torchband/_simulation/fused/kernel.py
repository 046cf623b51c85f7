"""The round, written once for every policy and rule. The twin of `torch_engine.round`."""

from typing import Any

from numba import njit

from torchband._simulation.fused import policies, screen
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
from torchband._simulation.fused.state import LIVE, OBJECTIVE, Records, Settings, Stretch, Trials

_PREFETCH_ROUNDS = 4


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
    records: Records | None,
    stretch: Stretch,
    first: int,
) -> tuple[int, bool]:
    """Play the stretch from its round `first`, until it ends or a trial passes the screen.

    Groups play one at a time, so that their state stays in the cache. A tuple's length is part
    of its type, so `unroll`, unless empty, compiles a kernel for one d.

    Returns:
        How far the stretch has been played, and whether a trial passed there.
    """
    if len(unroll):
        assume(trials.theta.shape[1] == len(unroll))
        assume(trials.error.shape[1] == len(unroll))
        assume(trials.scratch.shape[1] == len(unroll))
        assume(trials.columns.shape[2] == len(unroll))
    hopeful = False
    while first < len(stretch.noise) and not hopeful:
        last = first
        while last < len(stretch.noise) - 1 and not stretch.checks[last]:
            last += 1
        for group in range(len(trials.theta)):
            if any_lane(as_lanes(trials.scalars)[group, LIVE]):
                _play(settings, trials, records, stretch, group, range(first, last + 1))
            if records is not None:  # noqa: SIM102  # alone, so that Numba can prune the branch
                if stretch.checks[last]:
                    count = stretch.start + last + 1
                    floor = stretch.energy_floors[last]
                    hopeful |= screen.screen(settings, trials, records, group, count, floor)
        first = last + 1
    return first, hopeful


@inlined
def _play(
    settings: Settings,
    trials: Trials,
    records: Records | None,
    stretch: Stretch,
    group: int,
    steps: range,
) -> None:
    x = as_lanes(trials.scratch)[0]
    theta = as_lanes(trials.theta)[group]
    error = as_lanes(trials.error)[group]
    live = as_lanes(trials.scalars)[group, LIVE]
    best_reward = sqrt(dot(theta, theta))
    for step in steps:
        # A group's noise lies a page apart from round to round, which hardware does not follow.
        ahead = min(step + _PREFETCH_ROUNDS, len(stretch.noise) - 1)
        prefetch(stretch.noise[ahead, group])
        for draw in range(stretch.normals.shape[1]):
            prefetch(stretch.normals[ahead, draw, group])
        round = stretch.start + step
        eta = as_lanes(stretch.noise)[step, group]
        policies.choose(x, settings, trials, group, round, as_lanes(stretch.normals)[step])
        _learn(x, eta, settings, trials, group, round)
        squared_error = double(live * dot(error, error))
        stretch.sums[step, 0] += sum_lanes(squared_error)
        stretch.sums[step, 1] += sum_lanes(squared_error * squared_error)
        stretch.sums[step, 2] += sum_lanes(double(live * (best_reward - dot(x, theta))))
        if records is not None:
            screen.add_moments(as_lanes(records.recent)[group], x, eta)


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
