"""Read columns as numbers, or as categories with one spelling for each level."""

import unicodedata
from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchband._cli.output import note
from torchband._cli.tables.cells import EMPTY, read_cells
from torchband._cli.tables.kinds import TRUTH, Kind
from torchband._cli.tables.layout import tidy
from torchband._cli.tables.table_file import TableFile

_FEWEST_ROWS_FOR_A_TOTAL = 5


def read_columns(table: TableFile, kinds: Mapping[int, Kind]) -> pd.DataFrame:
    """The given columns, in that order and under the table's names. No cell may be empty."""
    numeric = [column for column, kind in kinds.items() if kind is Kind.NUMBER]
    textual = [column for column in kinds if column not in numeric]
    cells = read_cells(table, numeric, textual)
    _note_total(table, cells.numbers)
    values = dict(zip(numeric, cells.numbers.T, strict=True))
    for column, text in zip(textual, cells.texts, strict=True):
        values[column] = _levels(table, column, text, kinds[column])
    return pd.DataFrame({table.header[column]: values[column] for column in kinds}, copy=False)


def read_text(table: TableFile, column: int) -> list[str]:
    return list(map(tidy, read_cells(table, [], [column]).texts[0]))


def level_key(level: str, kind: Kind, match_case: bool) -> str | bool:
    """A key that is the same for all spellings of one level."""
    if kind is Kind.YES_NO and level.casefold() in TRUTH:
        return TRUTH[level.casefold()]
    if match_case:
        return unicodedata.normalize("NFC", level)
    return unicodedata.normalize("NFKC", level).casefold().removesuffix(".")


def _levels(table: TableFile, column: int, text: pd.Categorical, kind: Kind) -> pd.Categorical:
    """Give each level its commonest spelling."""
    spellings = [tidy(cell) for cell in text.categories]
    is_blank = np.array([not spelling for spelling in spellings], dtype=bool)[text.codes]
    if is_blank.any():
        raise ValueError(f"{table.quote(int(is_blank.argmax()), column)} {EMPTY}")
    keys = [level_key(spelling, kind, table.match_case) for spelling in spellings]
    commonest: dict[str | bool, str] = {}
    for index in np.argsort(-np.bincount(text.codes), kind="stable"):
        commonest.setdefault(keys[index], spellings[index])
    levels = [commonest[key] for key in keys]
    merged = [(old, new) for old, new in zip(spellings, levels, strict=True) if old != new]
    if merged and kind is Kind.CATEGORY:
        changes = ", ".join(f"{old!r} as {new!r}" for old, new in list(dict(merged).items())[:3])
        note(
            f"{table.name}, column {table.header[column]!r}: read {changes}; "
            "if they differ, pass --match-case"
        )
    return pd.Categorical(levels).take(text.codes)


def _note_total(table: TableFile, numbers: np.ndarray) -> None:
    if len(numbers) < _FEWEST_ROWS_FOR_A_TOTAL or not numbers.any():
        return
    with np.errstate(all="ignore"):  # a sum that overflows is simply no match
        if np.allclose(numbers[:-1].sum(0), numbers[-1], rtol=1e-6, atol=0):
            note(f"{table.name}: the last row sums the others; delete it if it is a total")
