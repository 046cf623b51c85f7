"""Notes on factors and levels that can be read, and may not be what was meant."""

import re
import shlex

import numpy as np
import pandas as pd

from torchband._cli.output import note
from torchband._cli.tables.layout import name_key

_REPLICATED = 3  # rows at a level
# A value is far out if it lies this many times the others' range beyond them.
_FAR = 3
_FEWEST_ROWS_FOR_OUTLIERS = 8
# The names of columns that are seldom the experimenter's to choose, by the flag that suits them.
_NUISANCE_NAMES = {
    "--block": r"block|batch|lot|plate|session|operator|rep(licate)?|day|date|week|subject",
    "--item": r"(test )?item|(random )?seed|(cv )?fold|question|task|data ?set",
}
_NUMBERED = r"( ?(id|index|no\.?|number))?"


def note_possible_typos(settings: pd.DataFrame) -> None:
    """A mistyped level would otherwise pass for one more treatment."""
    for name, column in settings.items():
        lone = _far_values(column) if column.dtype.kind in "if" else _lone_levels(column)
        if lone:
            levels = ", ".join(lone)
            note(f"column {name!r} has only one row of {levels}; if that is a typo, correct it")


def nuisance_hint(name: str) -> str:
    """For a name such as day or seed, a clause that names the flag to use. Otherwise empty."""
    for flag, pattern in _NUISANCE_NAMES.items():
        if re.fullmatch(f"({pattern}){_NUMBERED}", name_key(name)):
            aim = "set its effect aside" if flag == "--block" else "compare on the same items"
            return f"; to {aim}, pass {flag} {shlex.quote(name)}"
    return ""


def _lone_levels(column: pd.Series) -> list[str]:
    counts = column.value_counts(sort=False)
    if counts.median() < _REPLICATED:
        return []
    return [repr(level) for level in counts.index[counts == 1]]


def _far_values(column: pd.Series) -> list[str]:
    if len(column) < _FEWEST_ROWS_FOR_OUTLIERS:
        return []
    ends = [0, 1, -2, -1]
    least, low, high, greatest = np.partition(column.to_numpy(), ends)[ends]
    reach = _FAR * (high - low)
    if reach == 0:  # a lone 1 among zeros is a treatment
        return []
    return [f"{end:g}" for end in (least, greatest) if not low - reach <= end <= high + reach]
