"""What the kernels are given. An array is empty where a job has no use for it."""

from typing import NamedTuple

from numpy import ndarray

from torchband._simulation.fused.lanes import LaneArray, Lanes


class Settings(NamedTuple):
    policy: int
    isotropic: bool
    keeps_moments: bool
    watches_rewards: bool
    noise_std: float
    """Negative if unknown."""
    binary_noise_std: float
    regularizer_norm: float
    radius_level: float
    """OFUL's 2 log(1/δ)."""
    radius_bias: float
    eps: float
    tiny: float


class Fit(NamedTuple):
    error: ndarray
    columns: ndarray
    """The columns of a root of W⁻¹, as rows."""
    log_det: ndarray
    objective: ndarray


class Moments(NamedTuple):
    gram: ndarray
    """The upper triangle of Σxxᵀ."""
    score: ndarray
    energy: ndarray


class RewardRange(NamedTuple):
    low: ndarray
    high: ndarray
    unit: ndarray


class Trials(NamedTuple):
    """All that belongs to a trial, in arrays (groups, ..., WIDTH)."""

    place: ndarray
    """Its index in the tile."""
    live: ndarray
    theta: ndarray
    best_reward: ndarray
    fit: Fit
    flat_fit: Fit
    moments: Moments
    """Over all rounds, in float64."""
    reward_range: RewardRange
    aim: ndarray
    """The first action of Orthogonal's block."""
    axes: ndarray
    """On the ball, OFUL's copy of `fit.columns`, kept nearly orthogonal from round to round."""
    squared_widths: ndarray
    """Among arms, OFUL's xᵀW⁻¹x."""


class Workspace(NamedTuple):
    """Arrays (..., WIDTH) that the groups use in turn."""

    action: ndarray
    features: ndarray
    """The action in the frame of the stop rule. On the ball it is the same array."""
    spread: ndarray
    gain: ndarray
    moments: Moments
    """Of one call, in the job's own precision."""


class Secular(NamedTuple):
    """The workspace of `farthest_direction`."""

    values: ndarray
    offsets: ndarray
    weights: ndarray
    gaps: ndarray
    newton_steps: int


class Separation(NamedTuple):
    """LinGapE's constants and workspace."""

    epsilon: float
    squarings: int
    rounds_per_rho: int
    tiny: float
    frame: ndarray
    root: ndarray
    covariance: ndarray
    rates: ndarray
    leader: ndarray
    """Its features."""
    leader_influence: ndarray
    influence: ndarray
    variances: ndarray
    doubt: ndarray


class Arms(NamedTuple):
    vectors: ndarray
    features: ndarray
    basis: ndarray
    means: ndarray
    """(trials or 1, K)."""
    noise_std: ndarray
    """(K,), for a table. Empty where the noise comes scaled, as in a linear world."""
    bernoulli: bool
    width_opening: int
    """With the next two, the `WidthPlan`."""
    width_lifetime: int
    width_tilt: float
    pulls: ndarray
    choice: ndarray
    """With the next two, workspace (WIDTH,)."""
    mean: ndarray
    scale: ndarray
    separation: Separation


class Stretch(NamedTuple):
    """The rounds of one call."""

    start: int
    noise: ndarray
    normals: ndarray
    sums: ndarray
    """(n, 3), to be filled as `Tile.advance` says."""


class Turn(NamedTuple):
    """One round of one group."""

    group: int
    round: int
    noise: Lanes
    normals: LaneArray
    """(draws, groups)."""


class Screen(NamedTuple):
    """The screen's inputs and workspace, in float64."""

    noise_std: float
    """Negative if unknown."""
    frame: ndarray
    """The arms' frame, if the rule measures θ outside it."""
    features: ndarray
    """Of the distinct arms."""
    factor: ndarray
    reciprocals: ndarray
    """Of the factor's diagonal."""
    spectrum: ndarray
    estimate: ndarray
    leader: ndarray
    leader_features: ndarray
    difference: ndarray
    solved: ndarray
    levels: ndarray


class Check(NamedTuple):
    """The trials at one check of the stop rule."""

    rounds: int
    energy_floor: float
    """For an unknown σ: see `gate.energy_floor`."""
    moments: Moments
    truth: ndarray
    """θ in the frame."""
    hopeful: ndarray
    """1 for the live trials. The screen clears those that cannot be certified."""
