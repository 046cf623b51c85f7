"""Tables for a spreadsheet to open."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchband._cli.tables.layout import FORMULA_STARTS
from torchband._cli.tables.numbers import is_number
from torchband._cli.tables.table_file import TableFile


def write_table(path: Path, rows: Iterable[Sequence[object]], like: TableFile) -> None:
    """With the delimiter and decimal mark of `like`, so that rows can be pasted into it."""
    delimiter = like.layout.delimiter
    # Where the numbers so far do not show the mark, semicolons do.
    mark = like.marks[-1] if delimiter == ";" else like.marks[0]
    with path.open("x", encoding="utf-8-sig", newline="") as file:  # Excel needs the BOM
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerows([_cell(value, mark) for value in row] for row in rows)


def _cell(value: object, mark: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", mark)
    text = str(value)
    would_run = text.startswith(FORMULA_STARTS) and len(text) > 1 and not is_number(text)
    return f"'{text}" if would_run else text
