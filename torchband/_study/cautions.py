"""Warnings for results that do not suit a study's options, or the noise that its rule assumes."""

import numpy as np

from torchband._base.warnings import MisfitWarning
from torchband._estimation.reward_range import FEWEST_BINARY_ROWS
from torchband._models.rows import NO_CANDIDATE, Rows
from torchband._models.variance_components import CONFIRMATIONS
from torchband._study.options import Options

_SHARE_OF_ONE_VALUE = 2 / 3
_FEWEST_AGREEING = 8
_ROWS_READ = 2000
_FEWEST_ITEMS = 20
_REMEDY = "for a proved error rate, use stop='model-free' with bounds"


def cautions(options: Options, rows: Rows) -> dict[str, Warning]:
    """By kind."""
    return _on_the_ideal(options, rows) | _on_the_noise(options, rows)


def _on_the_ideal(options: Options, rows: Rows) -> dict[str, Warning]:
    """An ideal of 0 for a cost, without `minimize`, would make every candidate good enough."""
    if options.ideal is None or len(rows) < CONFIRMATIONS:
        return {}
    past_the_ideal = rows.rewards - options.goal.sign * options.ideal
    if past_the_ideal.min() < 0 or past_the_ideal.mean() <= options.epsilon:
        return {}
    message = (
        f"no result is worse than the ideal of {options.ideal:g}, so any of these candidates would "
        f"do. {options.goal} in this study; if it is not, change minimize"
    )
    return {"ideal": UserWarning(message)}


def _on_the_noise(options: Options, rows: Rows) -> dict[str, Warning]:
    assumes_nothing = options.is_model_free and options.bounds is not None
    if assumes_nothing:
        return {}
    if rows.items is not None:
        item_count = np.count_nonzero(np.bincount(rows.items))
        # The paired model allows for 0 and 1, and a few easy items give everyone one score.
        if rows.are_binary or item_count < _FEWEST_ITEMS:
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
        f"most repeats give one value, such as exactly {options.goal.sign * usual + 0.0:g}, with "
        "rare others. A candidate whose rare results have not come up yet looks worse or better "
        f"than it is, so the stop rule may be wrong far more often than it says; {_REMEDY}"
    )
    return {"rare results": MisfitWarning(message)}


def _usual_reward(rows: Rows) -> float | None:
    """The commonest reward, if most repeats give their candidate's usual one and some do not."""
    latest = np.column_stack([rows.candidates[-_ROWS_READ:], rows.rewards[-_ROWS_READ:]])
    latest = latest[latest[:, 0] != NO_CANDIDATE]
    pairs, counts = np.unique(latest, axis=0, return_counts=True)
    if not len(pairs):
        return None
    first_of_each = np.unique(pairs[:, 0], return_index=True)[1]
    repeats = np.add.reduceat(counts, first_of_each) - 1
    agreeing = np.maximum.reduceat(counts, first_of_each) - 1
    are_usual = agreeing.sum() >= max(_SHARE_OF_ONE_VALUE * repeats.sum(), _FEWEST_AGREEING)
    return float(pairs[counts.argmax(), 1]) if are_usual and (agreeing < repeats).any() else None
