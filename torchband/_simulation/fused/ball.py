"""The built-in policies on the unit ball. The twin of `torchband._policies`."""

from torchband._simulation.fused import fit, linalg
from torchband._simulation.fused.lanes import LaneArray, Lanes, as_lanes, copysign, inlined, like
from torchband._simulation.fused.scope import GREEDY, ORTHOGONAL, THOMPSON, UNIFORM, UPPER_BOUND
from torchband._simulation.fused.state import Config, Secular, Trials, Turn, Workspace

# Rotations slowly add rounding errors, so OFUL's axes are taken afresh this often.
_AXES_LIFETIME = 64


@inlined
def choose(config: Config, trials: Trials, work: Workspace, secular: Secular, turn: Turn) -> None:
    """Write this round's action to `work.action`."""
    x = as_lanes(work.action)
    dim = len(x)
    policy = config.policy
    if policy == ORTHOGONAL and turn.round % dim:
        _reflected_axis(x, as_lanes(trials.aim)[turn.group], turn.round % dim)
        return
    fit.estimate(trials, trials.fit, work, turn)
    if policy == GREEDY and turn.round < dim:
        for i in range(dim):
            x[i] = like(x[i], i == turn.round)
    elif policy == UNIFORM:
        for i in range(dim):
            x[i] = turn.normals[i, turn.group]
    elif policy == THOMPSON:
        fit.add_posterior_noise(trials.fit, work, turn, fit.noise_std(config, trials.fit, turn))
    elif policy == UPPER_BOUND:
        axes = as_lanes(trials.axes)[turn.group]
        if turn.round % _AXES_LIFETIME == 0:
            for j in range(dim):
                for i in range(dim):
                    axes[j, i] = as_lanes(trials.fit.columns)[turn.group, j, i]
        radius = fit.radius(config, trials.fit, turn, fit.noise_std(config, trials.fit, turn))
        linalg.farthest_direction(x, axes, radius, secular, config.eps, config.tiny)
    linalg.normalize(x, config.eps, config.tiny)
    if policy == ORTHOGONAL:
        for i in range(dim):
            as_lanes(trials.aim)[turn.group, i] = x[i]


@inlined
def pull(
    config: Config, trials: Trials, work: Workspace, secular: Secular, turn: Turn
) -> tuple[Lanes, Lanes]:
    """The reward less ⟨x, θ⟩, and the true mean."""
    return turn.noise, linalg.dot(as_lanes(work.action), as_lanes(trials.theta)[turn.group])


@inlined
def observe(
    config: Config,
    trials: Trials,
    work: Workspace,
    secular: Secular,
    turn: Turn,
    innovation: tuple[Lanes, Lanes],
) -> None:
    """Update the axes of OFUL's ellipsoid."""
    if config.policy == UPPER_BOUND:
        axes = as_lanes(trials.axes)[turn.group]
        linalg.potter(axes, as_lanes(work.action), as_lanes(work.spread), as_lanes(work.gain))


@inlined
def _reflected_axis(x: LaneArray, aim: LaneArray, index: int) -> None:
    weight = aim[index] / (-1 - abs(aim[0]))
    for i in range(1, len(x)):
        x[i] = aim[i] * weight
    x[0] = (aim[0] + copysign(1, aim[0])) * weight
    x[index] += 1
