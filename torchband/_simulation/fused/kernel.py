"""One round, for each policy and action set in `scope`. The twin of `torch_engine.round`."""

from types import ModuleType
from typing import Any

from torchband._base.jit import CachedFunction
from torchband._simulation.fused import arms, ball, contexts, fit
from torchband._simulation.fused.lanes import (
    Lanes,
    any_lane,
    as_lanes,
    assume,
    double,
    inlined,
    like,
    on_stack,
    outlined,
    prefetch,
    sum_lanes,
    sum_squares,
)
from torchband._simulation.fused.linalg import dot
from torchband._simulation.fused.state import Config, MomentArrays, Stretch, Trials, Turn, Workspace

_PREFETCH_ROUNDS = 4


def _kernel_for(action_set: ModuleType, name: str) -> CachedFunction:
    """`action_set` has the functions `choose`, `pull` and `observe`."""

    def play(
        unroll: tuple[int, ...],
        config: Config,
        trials: Trials,
        work: Workspace,
        actions: Any,
        stretch: Stretch,
    ) -> None:
        """Groups play one at a time, so that their state stays in the cache.

        A tuple's length is part of its type, so `unroll`, unless empty, compiles for one d.
        """
        if len(unroll):
            assume(trials.theta.shape[1] == len(unroll))
            assume(trials.fit.error.shape[1] == len(unroll))
            assume(trials.fit.columns.shape[2] == len(unroll))
            assume(len(work.action) == len(unroll))
            assume(len(work.features) == len(unroll))
            assume(trials.axes.shape[2] == len(unroll))
        spread = on_stack(work.spread, unroll)
        gain = on_stack(work.gain, unroll)
        work = Workspace(work.action, work.features, spread, gain, work.moments)
        for group in range(len(trials.theta)):
            live = as_lanes(trials.live)[group]
            if not any_lane(live):
                continue
            error = as_lanes(trials.fit.error)[group]
            cumulative = as_lanes(trials.regret)
            cumulative[group] *= live
            for step in range(len(stretch.noise)):
                turn = _turn(stretch, group, step)
                action_set.choose(config, trials, work, actions, turn)
                residual, mean = action_set.pull(config, trials, work, actions, turn)
                variance = fit.learn(config, trials.fit, work, turn, residual)
                action_set.observe(config, trials, work, actions, turn, (residual, variance))

                squared_error = double(live * dot(error, error))
                regret = double(live * (as_lanes(trials.best_reward)[group] - mean))
                stretch.sums[step, 0] += sum_lanes(squared_error)
                stretch.sums[step, 1] += sum_squares(squared_error)
                stretch.sums[step, 2] += sum_lanes(regret)
                cumulative[group] += regret
                stretch.sums[step, 3] += sum_squares(cumulative[group])
                if config.keeps_moments:
                    _add_moments(work, residual)
            if config.keeps_moments:
                _move_moments(work.moments, trials.moments, group)

    play.__qualname__ = name
    return CachedFunction(play)


@inlined
def _turn(stretch: Stretch, group: int, step: int) -> Turn:
    # A group's noise lies a page apart from round to round, which hardware does not follow.
    ahead = min(step + _PREFETCH_ROUNDS, len(stretch.noise) - 1)
    prefetch(stretch.noise[ahead, group])
    for draw in range(stretch.normals.shape[1]):
        prefetch(stretch.normals[ahead, draw, group])
    noise = as_lanes(stretch.noise)[step, group]
    return Turn(group, stretch.start + step, noise, as_lanes(stretch.normals)[step])


@inlined
def _add_moments(work: Workspace, residual: Lanes) -> None:
    x = as_lanes(work.features)
    gram = as_lanes(work.moments.gram)
    for i in range(len(x)):
        as_lanes(work.moments.score)[i] += x[i] * residual
    as_lanes(work.moments.energy)[0] += residual * residual
    for i in range(len(gram)):
        entry = x[i]
        for j in range(i, len(x)):
            gram[i, j] += entry * x[j]


@outlined
def _move_moments(recent: MomentArrays, totals: MomentArrays, group: int) -> None:
    _move(recent.energy, totals.energy[group], 0)
    _move(recent.score, totals.score[group], 0)
    for i in range(len(recent.gram)):
        _move(recent.gram[i], totals.gram[group, i], i)


@outlined
def _move(recent: Any, total: Any, first: int) -> None:
    source = as_lanes(recent)
    for i in range(first, len(source)):
        as_lanes(total)[i] += source[i]
        source[i] = like(source[i], 0)


on_ball = _kernel_for(ball, "on_ball")
among_arms = _kernel_for(arms, "among_arms")
among_contexts = _kernel_for(contexts, "among_contexts")
