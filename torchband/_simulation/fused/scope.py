"""What the fused engine covers. This module imports Numba only to see whether it works."""

from importlib.util import find_spec

from torchband._policies.lingape import LinGapE
from torchband._policies.non_adaptive import Uniform
from torchband._policies.orthogonal import Orthogonal
from torchband._policies.reward_seeking import OFUL, GreedyOFU, LinUCB, Thompson
from torchband._simulation.job import Job
from torchband._stopping.best_action import BestAction
from torchband._stopping.estimate_within import EstimateWithin
from torchband._worlds.table import TableBandit

ORTHOGONAL, GREEDY, UPPER_BOUND, THOMPSON, UNIFORM, LINGAPE, INFORMATIVE = range(7)
_SHARED: dict[type, int] = {
    GreedyOFU: GREEDY,
    OFUL: UPPER_BOUND,
    LinUCB: UPPER_BOUND,
    Thompson: THOMPSON,
    Uniform: UNIFORM,
}
_ON_BALL = {Orthogonal: ORTHOGONAL, **_SHARED}
_AMONG_ARMS = {**_SHARED, LinGapE: LINGAPE}
_RULES = (EstimateWithin, BestAction)
_OLDEST_NUMBA = (0, 60)


def policy_code(job: Job) -> int:
    code = _policies(job)[type(job.policy)]
    return INFORMATIVE if code == LINGAPE and isinstance(job.stop, EstimateWithin) else code


def obstacle(job: Job) -> str | None:
    """Why the fused engine cannot run `job`, if it cannot."""
    if job.device.type != "cpu":
        return f"it runs on the CPU, got device {job.device}"
    if not (job.plainly_linear or type(job.bandit) is TableBandit):
        world = type(job.bandit).__name__
        return f"it covers LinearBandit, RandomContextBandit and TableBandit, got {world}"
    if type(job.policy) not in _policies(job):
        where = "among arms" if job.arm_count else "on the ball"
        names = ", ".join(kind.__name__ for kind in _policies(job))
        return f"{where} it covers {names}, got {type(job.policy).__name__}"
    if job.stop is not None and type(job.stop) not in _RULES:
        names = ", ".join(kind.__name__ for kind in _RULES)
        return f"it covers {names}, got {type(job.stop).__name__}"
    return _numba_obstacle()


def _policies(job: Job) -> dict[type, int]:
    if job.changing_arms:
        return _SHARED
    return _AMONG_ARMS if job.arm_count else _ON_BALL


def _numba_obstacle() -> str | None:
    if find_spec("numba") is None:
        return "Numba is not installed; install torchband with the extra 'fast'"
    try:
        import numba
    except (ImportError, OSError) as error:  # such as beside too new a NumPy
        return f"Numba cannot be imported: {error}"
    if tuple(numba.version_info.short) < _OLDEST_NUMBA:
        oldest = ".".join(map(str, _OLDEST_NUMBA))
        return f"it needs Numba {oldest} or later, got {numba.__version__}; upgrade it"
    if numba.config.DISABLE_JIT:
        return "NUMBA_DISABLE_JIT is set, and the kernel runs only when compiled"
    return None
