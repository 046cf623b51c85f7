"""Find a table's header, and match names loosely."""

import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from torchband._cli.output import note
from torchband._cli.tables.numbers import is_number

HEADER_LINES = 100
FORMULA_STARTS = ("=", "+", "-", "@")
# In a very wide table, the search for the header ends after this many cells.
_MOST_LEADING_CELLS = 20_000
_ESCAPED = tuple(f"'{start}" for start in FORMULA_STARTS)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a]")


class Layout(NamedTuple):
    delimiter: str
    first_line: int
    last_line: int
    """The header's lines, counted from 1; they differ where a name holds a line break."""
    names: list[str]
    above: tuple["Layout", ...] = ()
    """The rows with content above the header, such as a title."""


def tidy(cell: str) -> str:
    """Remove stray spaces, and the apostrophe that stops a spreadsheet from running a cell."""
    text = " ".join(_INVISIBLE.sub("", cell).split())
    return text[1:] if text.startswith(_ESCAPED) else text


def name_key(name: str) -> str:
    """Names match whatever their letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def leading_rows(delimiter: str, rows: Iterable[tuple[int, int, list[str]]]) -> list[Layout]:
    """The rows that could be the header, out of (first line, last line, cells)."""
    leading: list[Layout] = []
    cell_count = 0
    for first_line, last_line, cells in itertools.islice(rows, HEADER_LINES):
        filled = len(cells) - cells.count("")
        names = [tidy(cell) if cell else "" for cell in cells]
        if any(names):
            leading.append(Layout(delimiter, first_line, last_line, names))
            cell_count += filled
        if cell_count > _MOST_LEADING_CELLS:
            break
    return leading


def best_header(readings: list[list[Layout]], expected: list[str]) -> Layout | None:
    """Take the row with the most expected names, and then with the most names.

    `readings` holds the leading rows under each delimiter that the file could have.
    """
    keys = set(map(name_key, expected))
    scored = []
    for rows in readings:
        for index, (row, below) in enumerate(itertools.zip_longest(rows, rows[1:])):
            filled = list(filter(None, row.names))
            names = sum(not is_number(name) for name in filled)
            found = len(keys.intersection(map(name_key, filled)))
            has_numbers_below = below is not None and any(map(is_number, below.names))
            if names or found:
                layout = row._replace(above=tuple(rows[:index]))
                scored.append(((found, names, has_numbers_below), layout))
    return max(scored, key=lambda pair: pair[0])[1] if scored else None


def note_lines_above(name: str, layout: Layout) -> None:
    for row in layout.above:
        text = layout.delimiter.join(filter(None, row.names))
        note(f"{name}, line {row.first_line}: skipped {text[:60]!r} above the header")
