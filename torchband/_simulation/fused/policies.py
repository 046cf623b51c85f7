"""The built-in policies on lanes. The twin of `torchband._policies`."""

from torchband._simulation.fused import linalg
from torchband._simulation.fused.lanes import (
    LaneArray,
    Lanes,
    as_lanes,
    copysign,
    inlined,
    like,
    log,
    sqrt,
)
from torchband._simulation.fused.scope import GREEDY, OPTIMISTIC, ORTHOGONAL, THOMPSON, UNIFORM
from torchband._simulation.fused.state import LOG_DET, OBJECTIVE, Settings, Trials

# Rotations slowly add rounding errors, so OFUL's axes are taken afresh this often.
_AXES_LIFETIME = 64


@inlined
def choose(
    x: LaneArray, settings: Settings, trials: Trials, group: int, round: int, normals: LaneArray
) -> None:
    """Write this round's action to `x`."""
    dim, policy = len(x), settings.policy
    theta, error = as_lanes(trials.theta)[group], as_lanes(trials.error)[group]
    if policy == ORTHOGONAL and round % dim:
        _reflected_axis(x, as_lanes(trials.aim)[group], round % dim)
        return
    for i in range(dim):
        x[i] = theta[i] + error[i]
    if policy == GREEDY and round < dim:
        for i in range(dim):
            x[i] = like(x[i], i == round)
    elif policy == UNIFORM:
        for i in range(dim):
            x[i] = normals[i, group]
    elif policy == THOMPSON:
        columns, noise_std = (
            as_lanes(trials.columns)[group],
            _noise_std(settings, trials, group, round),
        )
        for j in range(dim):
            draw = noise_std * normals[j, group]
            for i in range(dim):
                x[i] += columns[j, i] * draw
    elif policy == OPTIMISTIC:
        _optimistic(x, settings, trials, group, round)
    linalg.normalize(x, settings.eps, settings.tiny)
    if policy == ORTHOGONAL:
        for i in range(dim):
            as_lanes(trials.aim)[group, i] = x[i]


@inlined
def observe(x: LaneArray, variance: Lanes, settings: Settings, trials: Trials, group: int) -> None:
    """Keep up what only OFUL needs."""
    if settings.policy == OPTIMISTIC:
        scratch = as_lanes(trials.scratch)
        linalg.potter(as_lanes(trials.axes)[group], x, scratch[1], scratch[2])
        as_lanes(trials.scalars)[group, LOG_DET] += log(variance)


@inlined
def _reflected_axis(x: LaneArray, aim: LaneArray, index: int) -> None:
    weight = aim[index] / (-1 - abs(aim[0]))
    for i in range(1, len(x)):
        x[i] = aim[i] * weight
    x[0] = (aim[0] + copysign(1, aim[0])) * weight
    x[index] += 1


@inlined
def _optimistic(x: LaneArray, settings: Settings, trials: Trials, group: int, round: int) -> None:
    axes, columns = as_lanes(trials.axes)[group], as_lanes(trials.columns)[group]
    if round % _AXES_LIFETIME == 0:
        for j in range(len(x)):
            for i in range(len(x)):
                axes[j, i] = columns[j, i]
    level = as_lanes(trials.scalars)[group, LOG_DET] + settings.radius_level
    radius = _noise_std(settings, trials, group, round) * sqrt(level) + settings.radius_bias
    scratch = as_lanes(trials.scratch[1:])
    linalg.farthest_direction(
        x, axes, radius, scratch, settings.eps, settings.tiny, settings.newton_steps
    )


@inlined
def _noise_std(settings: Settings, trials: Trials, group: int, round: int) -> Lanes:
    objective = as_lanes(trials.scalars)[group, OBJECTIVE]
    if settings.noise_std < 0:
        return sqrt(objective / max(round, 1))
    return like(objective, settings.noise_std)
