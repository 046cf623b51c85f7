"""Find the parameter and the best action of a linear bandit quickly, with a guarantee."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from torchband._base import __version__ as __version__
from torchband._base import registry as _registry

# Names load on first use, so that `torchband --help` does not wait for torch.
_ADDRESSES = [
    *_registry.POLICIES.values(),
    *_registry.RULES.values(),
    *_registry.WORLDS.values(),
    "_actions.design:optimal_design",
    "_estimation.ellipsoid:Ellipsoid",
    "_estimation.one_shot:ridge_estimate",
    "_estimation.ridge:Ridge",
    "_experiment.experiment:Experiment",
    "_policies.protocol:Context",
    "_policies.protocol:Policy",
    "_simulation.run:Run",
    "_simulation.simulate:simulate",
    "_stopping.protocol:StopRule",
    "_study.study:Study",
    "_base.warnings:MisfitWarning",
    "_worlds.protocol:Bandit",
    "theory._planner:sample_size",
]
_HOMES = {address.partition(":")[2]: address for address in _ADDRESSES}
_SUBPACKAGES = ("bayes", "plot", "theory")

if _TYPE_CHECKING:
    from torchband import bayes as bayes
    from torchband import plot as plot
    from torchband import theory as theory
    from torchband._actions.design import optimal_design as optimal_design
    from torchband._base.warnings import MisfitWarning as MisfitWarning
    from torchband._estimation.ellipsoid import Ellipsoid as Ellipsoid
    from torchband._estimation.one_shot import ridge_estimate as ridge_estimate
    from torchband._estimation.ridge import Ridge as Ridge
    from torchband._experiment.experiment import Experiment as Experiment
    from torchband._policies.lingape import LinGapE as LinGapE
    from torchband._policies.non_adaptive import FixedDesign as FixedDesign
    from torchband._policies.non_adaptive import Uniform as Uniform
    from torchband._policies.orthogonal import Orthogonal as Orthogonal
    from torchband._policies.protocol import Context as Context
    from torchband._policies.protocol import Policy as Policy
    from torchband._policies.reward_seeking import OFUL as OFUL
    from torchband._policies.reward_seeking import GreedyOFU as GreedyOFU
    from torchband._policies.reward_seeking import LinUCB as LinUCB
    from torchband._policies.reward_seeking import Thompson as Thompson
    from torchband._policies.top_two import TopTwo as TopTwo
    from torchband._simulation.run import Run as Run
    from torchband._simulation.simulate import simulate as simulate
    from torchband._stopping.best_action import BestAction as BestAction
    from torchband._stopping.estimate_within import EstimateWithin as EstimateWithin
    from torchband._stopping.model_free_best import ModelFreeBest as ModelFreeBest
    from torchband._stopping.probably_best import ProbablyBest as ProbablyBest
    from torchband._stopping.probably_within import ProbablyWithin as ProbablyWithin
    from torchband._stopping.protocol import StopRule as StopRule
    from torchband._study.study import Study as Study
    from torchband._worlds.classification import ClassificationBandit as ClassificationBandit
    from torchband._worlds.contextual import ContextualBandit as ContextualBandit
    from torchband._worlds.linear import LinearBandit as LinearBandit
    from torchband._worlds.linear import RandomContextBandit as RandomContextBandit
    from torchband._worlds.protocol import Bandit as Bandit
    from torchband._worlds.table import TableBandit as TableBandit
    from torchband.theory._planner import sample_size as sample_size
else:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return _import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = _registry.load(_HOMES[name])
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, *_SUBPACKAGES]
