"""Warnings for results that are far from the Gaussian noise that a rule assumes."""

import numpy as np

from torchband._base.warnings import MisfitWarning
from torchband._models.linear import FEWEST_BINARY_ROWS
from torchband._models.rows import Rows
from torchband._study.options import Options

_SHARE_OF_ONE_VALUE = 2 / 3
_REMEDY = "for a proved error rate, use stop='model-free' with bounds"


def cautions(options: Options, rows: Rows) -> dict[str, Warning]:
    """By kind."""
    assumes_nothing = options.is_model_free and options.bounds is not None
    if assumes_nothing or (rows.items is not None and rows.are_binary):
        return {}
    if rows.are_binary:
        if options.noise_std is not None or len(rows) < FEWEST_BINARY_ROWS:
            return {}
        message = (
            "the results are all 0 or 1, so their scatter is taken from their rates, and a "
            f"posterior probability is an approximation; {_REMEDY}=(0, 1)"
        )
        return {"binary": MisfitWarning(message)}
    usual = _usual_reward(rows)
    if usual is None:
        return {}
    message = (
        f"most results are exactly {options.goal.sign * usual + 0.0:g}, with rare others. A "
        "candidate whose rare results have not come up yet looks worse or better than it is, so "
        f"the stop rule may be wrong far more often than it says; {_REMEDY}"
    )
    return {"rare results": MisfitWarning(message)}


def _usual_reward(rows: Rows) -> float | None:
    """The value that most rows have, if some candidate has had both it and another."""
    if not len(rows):
        return None
    usual = float(np.median(rows.rewards))
    is_usual = rows.rewards == usual
    if is_usual.mean() < _SHARE_OF_ONE_VALUE or is_usual.sum() < FEWEST_BINARY_ROWS / 2:
        return None
    has_both = np.isin(rows.candidates[~is_usual], rows.candidates[is_usual]).any()
    return usual if has_both else None
