"""Figures. Each function draws on the Axes that it is given, or on a new one, and returns it.

Where several results are compared, pass a dict from legend label to result.
"""

from torchband.plot._bayes import coverage, eigenvalues, ellipses, intervals
from torchband.plot._effects import effects
from torchband.plot._geometry import actions, side_by_side
from torchband.plot._path import regularizer_path
from torchband.plot._ranking import ranking
from torchband.plot._runs import error, pulls, regret, stop_times

__all__ = [
    "actions",
    "coverage",
    "effects",
    "eigenvalues",
    "ellipses",
    "error",
    "intervals",
    "pulls",
    "ranking",
    "regret",
    "regularizer_path",
    "side_by_side",
    "stop_times",
]
