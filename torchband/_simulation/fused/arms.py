"""The built-in policies and worlds among fixed arms. Of arms that tie, the first wins."""

import math

from numpy import ndarray, uint32

from torchband._simulation.fused import fit, lingape
from torchband._simulation.fused.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    as_lanes,
    inlined,
    like,
    outlined,
    sqrt,
)
from torchband._simulation.fused.linalg import best_row, dot, gather, keep_best, row_dot
from torchband._simulation.fused.scope import (
    GREEDY,
    INFORMATIVE,
    LINGAPE,
    THOMPSON,
    UNIFORM,
    UPPER_BOUND,
)
from torchband._simulation.fused.state import (
    PULL_COUNTERS,
    ArmArrays,
    Config,
    Trials,
    Turn,
    Workspace,
)


@inlined
def choose(config: Config, trials: Trials, work: Workspace, arms: ArmArrays, turn: Turn) -> None:
    """Write this round's arm to `arms.choice`, and its features to the workspace."""
    policy = config.policy
    estimate = as_lanes(work.action)
    choice = as_lanes(arms.choice)
    if policy == UNIFORM:
        choice[0] = turn.normals[0, turn.group]
        normals_to_indices(arms.choice[0], len(arms.vectors))
    elif policy == GREEDY and turn.round < len(arms.basis_arms):
        choice[0] = like(choice[0], arms.basis_arms[turn.round])
    elif policy == INFORMATIVE:
        columns = as_lanes(trials.flat_fit.columns)[turn.group]
        choice[0] = lingape.informative_arm(arms.vectors, columns, as_lanes(work.spread))
    elif policy == LINGAPE:
        fit.estimate(trials, trials.flat_fit, work, turn)
        columns = as_lanes(trials.flat_fit.columns)[turn.group]
        lingape.separating_arm(arms, estimate, columns, turn.round)
    else:
        fit.estimate(trials, trials.fit, work, turn)
        noise_std = fit.noise_std(config, trials.fit, turn)
        if config.watches_rewards and config.scale < 0:
            noise_std = fit.exploring_noise_std(config, trials.reward_range, turn, noise_std)
        if policy == THOMPSON:
            fit.add_posterior_noise(trials.fit, work, turn, noise_std)
        if policy == UPPER_BOUND:
            radius = fit.radius(config, trials.fit, turn, noise_std)
            choice[0] = _optimistic_arm(trials, arms, turn, estimate, radius)
        else:
            choice[0] = best_row(arms.vectors, estimate)
    gather(arms.vectors, arms.choice[0], work.action)
    if config.keeps_moments:
        gather(arms.features, arms.choice[0], work.features)


@inlined
def pull(
    config: Config, trials: Trials, work: Workspace, arms: ArmArrays, turn: Turn
) -> tuple[Lanes, Lanes]:
    """The reward less ⟨x, θ⟩, and the true mean."""
    is_table = len(arms.noise_std) > 0
    count_pulls(arms.pulls, arms.choice[0], trials.live[turn.group])
    for lane in range(WIDTH):
        arm = uint32(arms.choice[0, lane])
        row = uint32(min(trials.place[turn.group, lane], len(arms.means) - 1))
        arms.mean[0, lane] = arms.means[row, arm]
        if is_table:
            arms.scale[0, lane] = arms.noise_std[arm]
    mean = as_lanes(arms.mean)[0]
    if not is_table:
        return turn.noise, mean
    reward = mean > turn.noise if arms.bernoulli else mean + as_lanes(arms.scale)[0] * turn.noise
    if config.watches_rewards:
        fit.widen_range(trials.reward_range, turn, reward)
    return reward - dot(as_lanes(work.action), as_lanes(trials.theta)[turn.group]), mean


@inlined
def observe(
    config: Config,
    trials: Trials,
    work: Workspace,
    arms: ArmArrays,
    turn: Turn,
    innovation: tuple[Lanes, Lanes],
) -> None:
    """Update OFUL's widths or LinGapE's fit, given the residual and 1 + xᵀW⁻¹x."""
    residual, variance = innovation
    if config.policy in (INFORMATIVE, LINGAPE):
        fit.learn(config, trials.flat_fit, work, turn, residual)
    elif config.policy == UPPER_BOUND:
        squares = as_lanes(trials.squared_widths)[turn.group]
        if _widths_are_fresh(arms, turn.round + 1):
            _take_widths(squares, arms.vectors, as_lanes(trials.fit.columns)[turn.group])
        else:
            share = 1 / variance
            for arm in range(len(squares)):
                overlap = row_dot(arms.vectors[arm], as_lanes(work.gain))
                squares[arm] -= overlap * overlap * share


@inlined
def _optimistic_arm(
    trials: Trials, arms: ArmArrays, turn: Turn, estimate: LaneArray, radius: Lanes
) -> Lanes:
    squares = as_lanes(trials.squared_widths)[turn.group]
    tie_break = 0.0 if _widths_are_fresh(arms, turn.round) else arms.width_tie_break
    top = like(radius, -math.inf)
    choice = like(radius, 0)
    for arm in range(len(squares)):
        width = sqrt(squares[arm] * (1 - tie_break * arm))
        bound = row_dot(arms.vectors[arm], estimate) + width * radius
        top, choice = keep_best(top, choice, bound, arm)
    return choice


@inlined
def _widths_are_fresh(arms: ArmArrays, round: int) -> bool:
    return round < arms.width_opening or round % arms.width_lifetime == 0


@outlined
def _take_widths(squares: LaneArray, vectors: ndarray, columns: LaneArray) -> None:
    for arm in range(len(squares)):
        total = like(squares[arm], 0)
        for j in range(len(columns)):
            spread = row_dot(vectors[arm], columns[j])
            total += spread * spread
        squares[arm] = total


@outlined
def count_pulls(pulls: ndarray, choice: ndarray, live: ndarray) -> None:
    for lane in range(WIDTH):
        pulls[uint32(choice[lane]), lane % PULL_COUNTERS] += live[lane]


@outlined
def normals_to_indices(values: ndarray, count: int) -> None:
    for lane in range(WIDTH):
        uniform = (1 + math.erf(values[lane] * math.sqrt(0.5))) / 2
        values[lane] = min(int(uniform * count), count - 1)
