"""Read columns as numbers, or as categories with one spelling for each level."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from torchband._cli.output import note
from torchband._cli.tables.cells import read_cells
from torchband._cli.tables.kinds import TRUTH, Kind
from torchband._cli.tables.layout import tidy
from torchband._cli.tables.sheet import Sheet, error_in_words
from torchband._cli.tables.table_file import TableFile
from torchband._cli.tables.workbook import note_hidden
from torchband._factors.factors import listed

_FEWEST_ROWS_FOR_A_TOTAL = 5
# What R, pandas, databases and spreadsheets write for a missing word. "None" is often a level.
_MISSING_WORDS = ("NA", "N/A", "NaN", "nan", "<NA>", "NULL", "#N/A")
_LONG_DECIMAL = re.compile(r"-?(?=[\d.]{17})\d+\.\d+(e[-+]\d+)?")


def read_columns(table: TableFile, kinds: Mapping[int, Kind]) -> pd.DataFrame:
    """The given columns, in that order and under the table's names. No cell may be empty."""
    frame = read_with_gaps(table, kinds)
    require_filled(table, frame, kinds)
    return frame


def read_with_gaps(
    table: TableFile, kinds: Mapping[int, Kind], allow_na: bool = False
) -> pd.DataFrame:
    """Like `read_columns`, but with NaN for empty cells, and with `allow_na` for NA as well."""
    numeric = [column for column, kind in kinds.items() if kind is Kind.NUMBER]
    textual = [column for column, kind in kinds.items() if kind is not Kind.NUMBER]
    cells = read_cells(table, numeric, textual, allow_na)
    _note_total(table, cells.numbers)
    if isinstance(table.source, Sheet):
        note_hidden(table.name, table.source, table.layout, kinds)
    values = dict(zip(numeric, cells.numbers.T, strict=True))
    for column, text in zip(textual, cells.texts, strict=True):
        values[column] = _levels(table, column, text, kinds[column], allow_na)
    return pd.DataFrame({table.header[column]: values[column] for column in kinds}, copy=False)


def require_filled(table: TableFile, frame: pd.DataFrame, columns: Iterable[int]) -> None:
    """Name the first empty cell in `columns`. The frame's index holds the table's row numbers."""
    gaps = {column: frame[table.header[column]].isna() for column in columns}
    firsts = [(int(gap.idxmax()), column) for column, gap in gaps.items() if gap.any()]
    if firsts:
        raise ValueError(f"{table.quote(*min(firsts))} is empty; {table.remedy}")


def read_text(table: TableFile, column: int) -> list[str]:
    return list(map(tidy, read_cells(table, [], [column]).texts[0]))


def level_key(level: str, kind: Kind, match_case: bool) -> str | bool:
    """A key that is the same for all spellings of one level."""
    if kind is Kind.YES_NO and level.casefold() in TRUTH:
        return TRUTH[level.casefold()]
    if match_case:
        return unicodedata.normalize("NFC", level)
    return unicodedata.normalize("NFKC", level).casefold().removesuffix(".")


def respell(
    table: TableFile, column: int, cells: pd.Series, kind: Kind, known: pd.Index, whose: str
) -> pd.Categorical:
    """Spell a column's levels as in `known`. Any other is an error, which says `whose` they are."""
    index_of = {level_key(level, kind, table.match_case): i for i, level in enumerate(known)}
    keys = [level_key(level, kind, table.match_case) for level in cells.cat.categories]
    codes = _recoded(cells.array, [index_of.get(key, -1) for key in keys])
    is_unknown = (codes < 0) & cells.notna().to_numpy()
    if is_unknown.any():
        row = int(cells.index[is_unknown.argmax()])
        raise ValueError(
            f"{table.quote(row, column)} is none of {whose}, {listed(known)}; "
            "correct it, or add it to them"
        )
    return pd.Categorical.from_codes(codes, known)


def _recoded(text: pd.Categorical, new_codes: list[int]) -> np.ndarray:
    """Replace each code by its entry in `new_codes`. A missing cell keeps the code -1."""
    return np.array([*new_codes, -1], dtype=np.int32)[text.codes]


def _levels(
    table: TableFile, column: int, text: pd.Categorical, kind: Kind, allow_na: bool
) -> pd.Categorical:
    """Give each level its commonest spelling."""
    spellings = [_spelling(cell, allow_na) for cell in text.categories]
    for code, spelling in enumerate(spellings):
        if error := error_in_words(spelling):
            raise ValueError(f"{table.quote(int((text.codes == code).argmax()), column)} {error}")
    keys = [level_key(spelling, kind, table.match_case) for spelling in spellings]
    uses = np.bincount(text.codes, minlength=len(keys))
    commonest: dict[str | bool, str] = {}
    for _, spelling, key in sorted(zip(-uses, spellings, keys, strict=True)):
        if spelling:
            commonest.setdefault(key, spelling)
    levels = [commonest[k] if s else None for k, s in zip(keys, spellings, strict=True)]
    merged = {old: new for old, new in zip(spellings, levels, strict=True) if old and old != new}
    if merged and kind is Kind.CATEGORY:
        changes = ", ".join(f"{old!r} as {new!r}" for old, new in list(merged.items())[:3])
        note(
            f"{table.name}, column {table.header[column]!r}: read {changes}; "
            "if they differ, pass --match-case"
        )
    distinct = pd.Categorical(levels)
    return pd.Categorical.from_codes(_recoded(text, distinct.codes.tolist()), distinct.categories)


def _spelling(cell: str, allow_na: bool) -> str:
    text = tidy(cell)
    if _LONG_DECIMAL.fullmatch(text):  # a spreadsheet shows 15 digits, so 0.1 + 0.2 is 0.3
        return f"{float(text):.15g}"
    return "" if allow_na and text in _MISSING_WORDS else text


def _note_total(table: TableFile, numbers: np.ndarray) -> None:
    if len(numbers) < _FEWEST_ROWS_FOR_A_TOTAL or not numbers.any():
        return
    with np.errstate(all="ignore"):  # a sum that overflows is simply no match
        if np.allclose(numbers[:-1].sum(0), numbers[-1], rtol=1e-6, atol=0):
            note(f"{table.name}: the last row sums the others; delete it if it is a total")
