"""Finding the delimiter and the header."""

import csv
import itertools
import re
import unicodedata
from typing import NamedTuple

from torchband._cli.tables.numbers import is_number

HEADER_LINES = 100
# The comma is last, so that in a lone column it is taken for a decimal mark.
_DELIMITERS = "\t;|,"
FORMULA_STARTS = ("=", "+", "-", "@")
_ESCAPED = tuple(f"'{start}" for start in FORMULA_STARTS)
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")


class Layout(NamedTuple):
    delimiter: str
    first_line: int
    last_line: int
    """The header's lines, counted from 1; they differ where a name holds a line break."""
    names: list[str]


def tidy(cell: str) -> str:
    """Remove stray spaces, and the apostrophe that stops a spreadsheet from running a cell."""
    text = " ".join(_INVISIBLE.sub("", cell).split())
    return text[1:] if text.startswith(_ESCAPED) else text


def name_key(name: str) -> str:
    """Names match whatever their letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def find_layout(lines: list[str], expected: list[str], delimiter: str | None) -> Layout | None:
    """Take as the header the row with the most expected names, and then with the most names."""
    declared = re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0]) if lines else None
    keys, candidates = set(map(name_key, expected)), []
    for candidate in delimiter or (declared and declared[1]) or _DELIMITERS:
        rows = _leading_rows(lines, candidate)
        for row, below in itertools.zip_longest(rows, rows[1:]):
            names = [name for name in row.names if name and not is_number(name)]
            found = len(keys.intersection(map(name_key, row.names)))
            numbers_below = 0 if below is None else sum(map(is_number, below.names))
            if names or found:
                candidates.append(((found, len(names), numbers_below > 0), row))
    return max(candidates, key=lambda entry: entry[0])[1] if candidates else None


def _leading_rows(lines: list[str], delimiter: str) -> list[Layout]:
    reader, rows, read = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 0
    try:
        for cells in reader:
            names = list(map(tidy, cells))
            if any(names):
                rows.append(Layout(delimiter, read + 1, reader.line_num, names))
            read = reader.line_num
    except csv.Error:
        pass  # a wrong delimiter can run fields together; the rows so far still count
    return rows
