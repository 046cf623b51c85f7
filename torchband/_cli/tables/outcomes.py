"""Results that are numbers, words such as yes and no, or successes out of trials."""

import re

import numpy as np
import pandas as pd

from torchband._cli.output import note
from torchband._cli.tables.kinds import TRUTH, Kind
from torchband._cli.tables.layout import name_key
from torchband._cli.tables.numbers import is_number
from torchband._cli.tables.table_file import TableFile

MOST_TRIALS = 10_000_000
_TRIALS_NAME = re.compile(r"((n|number of|total) )?(trials|attempts|visitors|visits|impressions)")


def outcome_kind(cells: list[str]) -> Kind:
    words = sum(cell.casefold() in TRUTH for cell in cells)
    return Kind.YES_NO if 2 * words > len(cells) - cells.count("") else Kind.NUMBER


def as_results(table: TableFile, target: int, column: pd.Series) -> np.ndarray:
    """Numbers as they are, and words as 1 or 0."""
    if column.dtype == float:
        return column.to_numpy()
    truths = [TRUTH.get(level.casefold(), np.nan) for level in column.cat.categories]
    results = np.array(truths, dtype=float)[column.cat.codes]
    if np.isnan(results).any():
        row = int(column.index[np.isnan(results).argmax()])
        raise ValueError(f"{table.quote(row, target)} is not TRUE, FALSE, yes or no; correct it")
    return results


def find_trials(table: TableFile, target: int, reserved: set[int]) -> str | None:
    """Find a column named like a number of trials, if the target could count successes."""
    for column, name in enumerate(table.header):
        if column in reserved or not _TRIALS_NAME.fullmatch(name_key(name)):
            continue
        pairs = zip(table.sample(target), table.sample(column), strict=True)
        if all(_could_be_counts(successes, trials) for successes, trials in pairs):
            note(
                f"{table.name}: read {table.header[target]!r} as successes out of {name!r}; "
                "if that is a factor, name the factors with --features"
            )
            return name
    return None


def expand_trials(
    table: TableFile, target: int, successes: np.ndarray, column: pd.Series
) -> tuple[np.ndarray, np.ndarray]:
    """For each trial, its row's position in `column`, which counts them, and its result."""
    trials = column.to_numpy()
    is_valid = (successes % 1 == 0) & (trials % 1 == 0) & (successes >= 0) & (successes <= trials)
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise ValueError(
            f"{table.quote(int(column.index[row]), target)} out of {trials[row]:g} trials cannot "
            "be: both must be whole numbers, with no more successes than trials"
        )
    if trials.sum() > MOST_TRIALS:
        raise ValueError(f"{table.name} may count {MOST_TRIALS:,} trials, got {trials.sum():,.0f}")
    counts = np.column_stack([successes, trials - successes]).astype(int)
    rows = np.repeat(np.arange(len(counts)), counts.sum(1))
    return rows, np.repeat(np.tile([1.0, 0.0], len(counts)), counts.ravel())


def _could_be_counts(successes: str, trials: str) -> bool:
    """Empty and mistyped cells pass here, so that reading them as counts reports them."""
    digits = [re.sub(r"\.0+$|[,.\s'](?=\d{3})", "", cell) for cell in (successes, trials)]
    if all(map(str.isdecimal, digits)):
        return int(digits[0]) <= int(digits[1])
    return not is_number(successes) or not is_number(trials)
