"""The policies that torchband ships, by the names that files and the command line use."""

from torchband._policies.lingape import LinGapE
from torchband._policies.non_adaptive import FixedDesign, Uniform
from torchband._policies.orthogonal import Orthogonal
from torchband._policies.protocol import Policy
from torchband._policies.reward_seeking import OFUL, GreedyOFU, Thompson

BUILTIN: dict[str, type[Policy]] = {
    "orthogonal": Orthogonal,
    "greedy-ofu": GreedyOFU,
    "oful": OFUL,
    "thompson": Thompson,
    "uniform": Uniform,
    "lingape": LinGapE,
    "fixed-design": FixedDesign,
}


def is_builtin(policy: Policy) -> bool:
    """False for a subclass, which may behave differently."""
    return type(policy) in BUILTIN.values()
