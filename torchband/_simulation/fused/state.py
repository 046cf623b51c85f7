"""What the kernels are given. An array is empty where a job has no use for it."""

from typing import NamedTuple

from numpy import ndarray

from torchband._simulation.fused.lanes import LaneArray, Lanes

# Trials mostly pull the same arm, and with one counter each addition would wait for the last.
PULL_COUNTERS = 8


class Config(NamedTuple):
    policy: int
    isotropic: bool
    keeps_moments: bool
    watches_rewards: bool
    noise_std: float
    """Negative if unknown."""
    scale: float
    """What the policy puts in place of σ: Thompson's scale, or 0 for LinUCB. Negative if none."""
    binary_noise_std: float
    regularizer_norm: float
    radius_level: float
    """OFUL's 2 log(1/δ)."""
    radius_bias: float
    """The part of the radius that never changes: OFUL's bound on the bias, or LinUCB's α."""
    eps: float
    tiny: float


class FitArrays(NamedTuple):
    error: ndarray
    columns: ndarray
    """The columns of a root of W⁻¹, as rows."""
    log_det: ndarray
    objective: ndarray


class MomentArrays(NamedTuple):
    gram: ndarray
    """The upper triangle of Σxxᵀ."""
    score: ndarray
    energy: ndarray


class RangeArrays(NamedTuple):
    low: ndarray
    high: ndarray
    unit: ndarray


class Trials(NamedTuple):
    """All that belongs to a trial, in arrays (groups, ..., WIDTH)."""

    place: ndarray
    """The trial's index in the tile."""
    live: ndarray
    theta: ndarray
    best_reward: ndarray
    regret: ndarray
    """Cumulative, in float64."""
    fit: FitArrays
    flat_fit: FitArrays
    moments: MomentArrays
    """The sums over all rounds, in float64."""
    reward_range: RangeArrays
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
    """The action in the basis of the stop rule. On the ball it is the same array."""
    spread: ndarray
    gain: ndarray
    moments: MomentArrays
    """The sums over one call of the kernel, in the job's own precision."""


class Secular(NamedTuple):
    """The workspace of `farthest_direction`."""

    values: ndarray
    offsets: ndarray
    weights: ndarray
    gaps: ndarray
    newton_steps: int


class LinGapEArrays(NamedTuple):
    """LinGapE's constants and workspace."""

    epsilon: float
    squarings: int
    rounds_per_rho: int
    tiny: float
    basis: ndarray
    root: ndarray
    covariance: ndarray
    rates: ndarray
    leader: ndarray
    """The leading arm's features."""
    leader_influence: ndarray
    influence: ndarray
    variances: ndarray
    difficulty: ndarray


class ArmArrays(NamedTuple):
    vectors: ndarray
    features: ndarray
    basis_arms: ndarray
    means: ndarray
    """(trials or 1, K)."""
    noise_std: ndarray
    """(K,), for a table. Empty where the noise comes scaled, as in a linear world."""
    bernoulli: bool
    width_opening: int
    """This field and the next two restate `widths.WidthPlan` and `widths.TIE_BREAK`."""
    width_lifetime: int
    width_tie_break: float
    pulls: ndarray
    """(K, PULL_COUNTERS), to be summed."""
    choice: ndarray
    """This field and the next two are workspace, (1, WIDTH)."""
    mean: ndarray
    scale: ndarray
    lingape_work: LinGapEArrays


class ContextArrays(NamedTuple):
    """For fresh arms. Their normals are the last K·d of a round."""

    opening_rounds: int
    """How long GreedyOFU takes the places in the list in turn."""
    lengths: ndarray
    """(K,): that of each arm, which is 1 but for a tie-break."""
    pulls: ndarray
    """(K, PULL_COUNTERS), to be summed."""
    vectors: ndarray
    """Workspace (K, d, WIDTH) for the arms on offer."""
    choice: ndarray


class Stretch(NamedTuple):
    """The rounds of one call."""

    start: int
    noise: ndarray
    normals: ndarray
    sums: ndarray
    """(n, 4), to be filled as `Tile.advance` says."""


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
    basis: ndarray
    """The arms' basis, if the rule measures θ outside it."""
    features: ndarray
    """The features of the distinct arms."""
    factor: ndarray
    reciprocals: ndarray
    """The reciprocals of the factor's diagonal."""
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
    moments: MomentArrays
    truth: ndarray
    """θ in the basis."""
    passing: ndarray
    """1 for the live trials. The screen clears those that cannot be certified."""
