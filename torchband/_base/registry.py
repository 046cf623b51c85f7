"""Every built-in policy, stop rule and world. This module imports nothing heavy.

One line here exports a class as `torchband.<Class>`. Its key names it in saved files and on the
command line, so a key never changes.
"""

from importlib import import_module
from typing import Any

POLICIES = {
    "orthogonal": "_policies.orthogonal:Orthogonal",
    "greedy-ofu": "_policies.reward_seeking:GreedyOFU",
    "oful": "_policies.reward_seeking:OFUL",
    "linucb": "_policies.reward_seeking:LinUCB",
    "thompson": "_policies.reward_seeking:Thompson",
    "uniform": "_policies.non_adaptive:Uniform",
    "lingape": "_policies.lingape:LinGapE",
    "top-two": "_policies.top_two:TopTwo",
    "fixed-design": "_policies.non_adaptive:FixedDesign",
}
RULES = {
    "estimate": "_stopping.estimate_within:EstimateWithin",
    "best-action": "_stopping.best_action:BestAction",
    "probably-within": "_stopping.probably_within:ProbablyWithin",
    "probably-best": "_stopping.probably_best:ProbablyBest",
    "model-free": "_stopping.model_free_best:ModelFreeBest",
}
WORLDS = {
    "linear": "_worlds.linear:LinearBandit",
    "table": "_worlds.table:TableBandit",
    "contextual": "_worlds.contextual:ContextualBandit",
    "random-context": "_worlds.linear:RandomContextBandit",
    "classification": "_worlds.classification:ClassificationBandit",
}


def load(address: str) -> Any:
    module, _, name = address.partition(":")
    return getattr(import_module(f"torchband.{module}"), name)


def name_of(item: object, registry: dict[str, str]) -> str | None:
    """The key of a built-in; None for anything else, even a subclass, which may differ."""
    kind = type(item)
    address = f"{kind.__module__.removeprefix('torchband.')}:{kind.__qualname__}"
    return next((name for name, known in registry.items() if known == address), None)
