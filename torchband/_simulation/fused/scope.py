"""What the fused engine covers. This module does not import Numba."""

from importlib.util import find_spec

from torchband._policies.non_adaptive import Uniform
from torchband._policies.orthogonal import Orthogonal
from torchband._policies.reward_seeking import OFUL, GreedyOFU, Thompson
from torchband._simulation.job import Job
from torchband._stopping.best_action import BestAction
from torchband._stopping.estimate_within import EstimateWithin

POLICIES = (Orthogonal, GreedyOFU, OFUL, Thompson, Uniform)
ORTHOGONAL, GREEDY, OPTIMISTIC, THOMPSON, UNIFORM = range(len(POLICIES))
RULES = (type(None), EstimateWithin, BestAction)


def obstacle(job: Job) -> str | None:
    """Why the fused engine cannot run `job`, if it cannot."""
    if job.device.type != "cpu":
        return f"it runs on the CPU, got device {job.device}"
    if job.actions.arm_count:
        return "it covers the unit ball, got arms"
    if not job.plainly_linear:
        return f"it covers LinearBandit, got {type(job.bandit).__name__}"
    for given, covered in ((job.policy, POLICIES), (job.stop, RULES)):
        if type(given) not in covered:
            names = ", ".join(kind.__name__ for kind in covered if kind is not type(None))
            return f"it covers {names}, got {type(given).__name__}"
    if find_spec("numba") is None:
        return "Numba is not installed; install torchband with the extra 'fast'"
    return None
