"""Find the parameter and the best action of a linear bandit quickly, with a guarantee."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Names load on first use, so that `torchband --help` does not wait for torch.
_HOMES = {
    "Ridge": "_estimation.ridge",
    "ridge_estimate": "_estimation.one_shot",
    "Ellipsoid": "_estimation.ellipsoid",
    "Policy": "_policies.protocol",
    "Context": "_policies.protocol",
    "Orthogonal": "_policies.orthogonal",
    "GreedyOFU": "_policies.reward_seeking",
    "OFUL": "_policies.reward_seeking",
    "Thompson": "_policies.reward_seeking",
    "Uniform": "_policies.non_adaptive",
    "FixedDesign": "_policies.non_adaptive",
    "LinGapE": "_policies.lingape",
    "EstimateWithin": "_stopping.rules",
    "BestAction": "_stopping.rules",
    "sample_size": "theory._planner",
    "optimal_design": "_actions.design",
    "LinearBandit": "_simulation.bandit",
    "simulate": "_simulation.simulate",
    "Run": "_simulation.run",
    "Experiment": "_experiment.experiment",
}
_SUBPACKAGES = ("bayes", "plot", "theory")

__all__ = [
    "OFUL",
    "BestAction",
    "Context",
    "Ellipsoid",
    "EstimateWithin",
    "Experiment",
    "FixedDesign",
    "GreedyOFU",
    "LinGapE",
    "LinearBandit",
    "Orthogonal",
    "Policy",
    "Ridge",
    "Run",
    "Thompson",
    "Uniform",
    "optimal_design",
    "ridge_estimate",
    "sample_size",
    "simulate",
]

if _TYPE_CHECKING:
    from torchband import bayes as bayes
    from torchband import plot as plot
    from torchband import theory as theory
    from torchband._actions.design import optimal_design
    from torchband._estimation.ellipsoid import Ellipsoid
    from torchband._estimation.one_shot import ridge_estimate
    from torchband._estimation.ridge import Ridge
    from torchband._experiment.experiment import Experiment
    from torchband._policies.lingape import LinGapE
    from torchband._policies.non_adaptive import FixedDesign, Uniform
    from torchband._policies.orthogonal import Orthogonal
    from torchband._policies.protocol import Context, Policy
    from torchband._policies.reward_seeking import OFUL, GreedyOFU, Thompson
    from torchband._simulation.bandit import LinearBandit
    from torchband._simulation.run import Run
    from torchband._simulation.simulate import simulate
    from torchband._stopping.rules import BestAction, EstimateWithin
    from torchband.theory._planner import sample_size
else:

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return _import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, *_SUBPACKAGES]
