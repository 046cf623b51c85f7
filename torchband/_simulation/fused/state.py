"""What the kernel is given. Arrays are (groups, ..., WIDTH), and empty where a job has no use."""

from typing import NamedTuple

from numpy import ndarray


class Settings(NamedTuple):
    policy: int
    rule: int
    isotropic: bool
    noise_std: float
    """Negative if unknown."""
    regularizer_norm: float
    radius_level: float
    """OFUL's 2 log(1/δ)."""
    radius_bias: float
    eps: float
    tiny: float
    newton_steps: int


class Trials(NamedTuple):
    theta: ndarray
    error: ndarray
    columns: ndarray
    """The columns of a root of W⁻¹, as rows."""
    axes: ndarray
    """OFUL's copy of `columns`, kept nearly orthogonal from one round to the next."""
    aim: ndarray
    scalars: ndarray
    """Indexed by `LIVE`, `LOG_DET` and `OBJECTIVE`."""
    scratch: ndarray
    """(5, d, WIDTH), shared by the groups."""


LIVE, LOG_DET, OBJECTIVE = SCALARS = range(3)


class Rule(NamedTuple):
    epsilon: float
    set_level: float
    """2 log(1/δ) of the confidence set."""
    projection_level: float
    rho_scale: float
    pivot_rounding: float


class Records(NamedTuple):
    recent: ndarray
    """Rows of moments since the last check: Σxη, then Ση² in entry 0, then Σxxᵀ if it is needed."""
    totals: ndarray
    """The same over all rounds, in float64."""
    stop_time: ndarray
    error: ndarray
    estimate: ndarray
    """Least squares at the stop."""
    scratch: ndarray
    """(2 + d, d, WIDTH) in float64, shared by the groups."""


SCORE, ENERGY, GRAM = range(3)
