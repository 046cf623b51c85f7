"""The ridge fit on lanes, and what policies read from it. The twin of `_estimation.recursive`."""

from torchband._simulation.fused.lanes import (
    Lanes,
    as_lanes,
    inlined,
    like,
    maximum,
    minimum,
    sqrt,
    where,
)
from torchband._simulation.fused.linalg import dot, potter
from torchband._simulation.fused.logarithm import log
from torchband._simulation.fused.scope import UPPER_BOUND
from torchband._simulation.fused.state import (
    Config,
    FitArrays,
    RangeArrays,
    Trials,
    Turn,
    Workspace,
)


@inlined
def learn(config: Config, fit: FitArrays, work: Workspace, turn: Turn, residual: Lanes) -> Lanes:
    """Take the reward ⟨x, θ⟩ + residual. Returns 1 + xᵀW⁻¹x, and leaves W⁻¹x in `work.gain`."""
    x = as_lanes(work.action)
    error = as_lanes(fit.error)[turn.group]
    surprise = residual - dot(x, error)
    if config.isotropic:
        eigenvalue = config.regularizer_norm + turn.round // len(x)
        step = surprise * (1 / (eigenvalue + 1))
        for i in range(len(x)):
            error[i] += x[i] * step
        return like(step, 1 + 1 / eigenvalue)
    gain = as_lanes(work.gain)
    variance = potter(as_lanes(fit.columns)[turn.group], x, as_lanes(work.spread), gain)
    step = surprise / variance
    for i in range(len(x)):
        error[i] += gain[i] * step
    if config.noise_std < 0:
        as_lanes(fit.objective)[turn.group] += surprise * step
    if config.policy == UPPER_BOUND and config.scale < 0:
        as_lanes(fit.log_det)[turn.group] += log(variance)
    return variance


@inlined
def estimate(trials: Trials, fit: FitArrays, work: Workspace, turn: Turn) -> None:
    """Write θ̂ to `work.action`."""
    x = as_lanes(work.action)
    for i in range(len(x)):
        x[i] = as_lanes(trials.theta)[turn.group, i] + as_lanes(fit.error)[turn.group, i]


@inlined
def add_posterior_noise(fit: FitArrays, work: Workspace, turn: Turn, noise_std: Lanes) -> None:
    """Add a draw from N(0, σ²W⁻¹) to `work.action`."""
    x = as_lanes(work.action)
    columns = as_lanes(fit.columns)[turn.group]
    for j in range(len(x)):
        draw = noise_std * turn.normals[j, turn.group]
        for i in range(len(x)):
            x[i] += columns[j, i] * draw


@inlined
def radius(config: Config, fit: FitArrays, turn: Turn, noise_std: Lanes) -> Lanes:
    """OFUL's β, or LinUCB's α."""
    level = as_lanes(fit.log_det)[turn.group] + config.radius_level
    return noise_std * sqrt(level) + config.radius_bias


@inlined
def noise_std(config: Config, fit: FitArrays, turn: Turn) -> Lanes:
    """What the policy multiplies its widths by."""
    objective = as_lanes(fit.objective)[turn.group]
    if config.scale >= 0:
        return like(objective, config.scale)
    if config.noise_std < 0:
        return sqrt(objective / max(turn.round, 1))
    return like(objective, config.noise_std)


@inlined
def widen_range(seen: RangeArrays, turn: Turn, reward: Lanes) -> None:
    low = as_lanes(seen.low)
    high = as_lanes(seen.high)
    low[turn.group] = minimum(low[turn.group], reward)
    high[turn.group] = maximum(high[turn.group], reward)
    other = (abs(reward) > 0) * (abs(abs(reward) - 1) > 0)
    as_lanes(seen.unit)[turn.group] *= 1 - other


@inlined
def exploring_noise_std(config: Config, seen: RangeArrays, turn: Turn, size: Lanes) -> Lanes:
    """The twin of `RewardRange.for_policies`."""
    low = as_lanes(seen.low)[turn.group]
    high = as_lanes(seen.high)[turn.group]
    if turn.round > 1:
        size = where(high > low, size, abs(high))
    if turn.round > 0:
        binary = as_lanes(seen.unit)[turn.group] * (1 - (high - low > 1))
        size = where(binary, config.binary_noise_std, size)
    return size
