"""What the kernel is given. Arrays are (groups, ..., WIDTH), and empty where a job has no use."""

from typing import NamedTuple

from numpy import ndarray


class Settings(NamedTuple):
    policy: int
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
    gate_level: float
    """With the next two, the stop rule's `Gate`."""
    gate_base: float
    gate_slope: float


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


class Stretch(NamedTuple):
    """The rounds of one call."""

    start: int
    noise: ndarray
    normals: ndarray
    checks: ndarray
    """After which of them the trials are screened."""
    energy_floors: ndarray
    sums: ndarray
    """(n, 3), to be filled as `Tile.advance` says."""


class Records(NamedTuple):
    recent: ndarray
    """Rows of moments since the last check: Σxη, then Ση² in entry 0, then Σxxᵀ if it is needed."""
    totals: ndarray
    """The same over all rounds, in float64."""
    hopeful: ndarray
    """1 for the trials that passed the last screen."""
    estimate: ndarray
    """With the next two, the screen's workspace in float64, shared by the groups."""
    spectrum: ndarray
    factor: ndarray


SCORE, ENERGY, GRAM = range(3)
