"""The built-in policies among fresh unit vectors. Of arms that tie, the first wins."""

import math

from numpy import ndarray

from torchband._simulation.fused import fit
from torchband._simulation.fused.arms import count_pulls, normals_to_indices
from torchband._simulation.fused.lanes import (
    LaneArray,
    Lanes,
    as_lanes,
    inlined,
    like,
    maximum,
    sqrt,
    where,
)
from torchband._simulation.fused.linalg import dot, keep_best
from torchband._simulation.fused.scope import GREEDY, THOMPSON, UNIFORM, UPPER_BOUND
from torchband._simulation.fused.state import Config, ContextArrays, Trials, Turn, Workspace


@inlined
def choose(
    config: Config, trials: Trials, work: Workspace, contexts: ContextArrays, turn: Turn
) -> None:
    """Write this round's arm to `contexts.choice`, and its features to the workspace."""
    vectors = as_lanes(contexts.vectors)
    choice = as_lanes(contexts.choice)
    _offer(trials, vectors, contexts.lengths, turn)
    if config.policy == UNIFORM:
        choice[0] = turn.normals[0, turn.group]
        normals_to_indices(contexts.choice[0], len(vectors))
    elif config.policy == GREEDY and turn.round < contexts.opening_rounds:
        choice[0] = like(choice[0], turn.round % len(vectors))
    else:
        choice[0] = _best_arm(config, trials, work, vectors, turn)
    x = as_lanes(work.action)
    for arm in range(len(vectors)):
        is_another = abs(choice[0] - arm)
        for i in range(len(x)):
            x[i] = where(is_another, x[i], vectors[arm, i])


@inlined
def pull(
    config: Config, trials: Trials, work: Workspace, contexts: ContextArrays, turn: Turn
) -> tuple[Lanes, Lanes]:
    """The reward less ⟨x, θ⟩, and the true mean."""
    count_pulls(contexts.pulls, contexts.choice[0], trials.live[turn.group])
    return turn.noise, dot(as_lanes(work.action), as_lanes(trials.theta)[turn.group])


@inlined
def observe(
    config: Config,
    trials: Trials,
    work: Workspace,
    contexts: ContextArrays,
    turn: Turn,
    innovation: tuple[Lanes, Lanes],
) -> None:
    """These policies keep nothing but the fit."""


@inlined
def _offer(trials: Trials, vectors: LaneArray, lengths: ndarray, turn: Turn) -> None:
    """Turn the round's normals into unit vectors, and note the best true mean among them."""
    arm_count, dim = vectors.shape
    first_row = len(turn.normals) - arm_count * dim
    theta = as_lanes(trials.theta)[turn.group]
    best = like(turn.noise, -math.inf)
    for arm in range(arm_count):
        x = vectors[arm]
        for i in range(dim):
            x[i] = turn.normals[first_row + arm * dim + i, turn.group]
        square = dot(x, x)
        scale = lengths[arm] / sqrt(square)
        for i in range(dim):
            x[i] = where(square, x[i] * scale, i == 0)
        best = maximum(dot(x, theta), best)
    as_lanes(trials.best_reward)[turn.group] = best


@inlined
def _best_arm(
    config: Config, trials: Trials, work: Workspace, vectors: LaneArray, turn: Turn
) -> Lanes:
    fit.estimate(trials, trials.fit, work, turn)
    noise_std = fit.noise_std(config, trials.fit, turn)
    if config.policy == THOMPSON:
        fit.add_posterior_noise(trials.fit, work, turn, noise_std)
    radius = fit.radius(config, trials.fit, turn, noise_std)
    columns = as_lanes(trials.fit.columns)[turn.group]
    top = like(radius, -math.inf)
    choice = like(radius, 0)
    for arm in range(len(vectors)):
        score = dot(vectors[arm], as_lanes(work.action))
        if config.policy == UPPER_BOUND:
            score += sqrt(_squared_width(vectors[arm], columns)) * radius
        top, choice = keep_best(top, choice, score, arm)
    return choice


@inlined
def _squared_width(x: LaneArray, columns: LaneArray) -> Lanes:
    """xᵀW⁻¹x, from the columns of a root of W⁻¹."""
    total = like(x[0], 0)
    for j in range(len(columns)):
        spread = dot(x, columns[j])
        total += spread * spread
    return total
