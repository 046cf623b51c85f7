"""Read some of a table's columns as numbers and others as text, in one pass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as arrow
from pyarrow import csv

from torchband._cli.tables import numbers
from torchband._cli.tables.table_file import CHUNK_ROWS, Chunk, TableFile

EMPTY = "is empty; fill it in, delete the row, or choose other columns with --features"


class Cells(NamedTuple):
    numbers: np.ndarray
    """(rows, numeric columns)."""
    texts: list[pd.Categorical]


def read_cells(table: TableFile, numeric: Sequence[int], textual: Sequence[int]) -> Cells:
    parser = _NumberParser(table, numeric)
    texts: list[list[str]] = [[] for _ in textual]
    may_use_arrow = bool(numeric)
    for chunk in table.chunks():
        parser.add(chunk)
        for text, column in zip(texts, textual, strict=True):
            text.extend(row[column] for row in chunk.rows)
        if may_use_arrow and len(chunk.rows) == CHUNK_ROWS and parser.has_likely_mark:
            may_use_arrow = False
            cells = _read_with_arrow(table, numeric, textual, table.marks[0])
            checked = parser.values()
            if cells is not None and np.array_equal(cells.numbers[: len(checked)], checked):
                return cells
    parser.require_one_reading()
    return Cells(parser.values(), list(map(pd.Categorical, texts)))


def _read_with_arrow(
    table: TableFile, numeric: Sequence[int], textual: Sequence[int], mark: str
) -> Cells | None:
    """Read a large table quickly. Return None if it needs the row-by-row reader."""
    layout = table.layout
    types = {str(column): arrow.float64() for column in numeric}
    types |= {str(column): arrow.dictionary(arrow.int32(), arrow.string()) for column in textual}
    types |= {str(column): arrow.null() for column in table.must_be_empty}
    names = list(map(str, range(len(layout.names))))
    try:
        found = csv.read_csv(
            arrow.BufferReader(table.data),
            csv.ReadOptions(
                column_names=names, skip_rows=layout.last_line, encoding=table.encoding
            ),
            csv.ParseOptions(delimiter=layout.delimiter),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[""],
                decimal_point=mark,
            ),
        )
    except (arrow.ArrowException, UnicodeError):
        return None
    # Arrow lets an unclosed quote swallow rows, so with quotes every line must be accounted for.
    if b'"' in table.data:
        lines = table.data.rstrip().count(b"\n") + 1
        if found.num_rows != lines - layout.last_line:
            return None
    numbers = np.array([found[str(column)].to_numpy() for column in numeric]).T
    texts = [found[str(column)].to_pandas().array for column in textual]
    # It also keeps the quotes of a cell that starts with a space.
    has_quotes = any('"' in level for text in texts for level in text.categories)
    return Cells(numbers, texts) if np.isfinite(numbers).all() and not has_quotes else None


class _NumberParser:
    """Parses cells with both decimal marks until one is ruled out, as a file may use only one."""

    def __init__(self, table: TableFile, columns: Sequence[int]) -> None:
        self._table = table
        self._columns = columns
        self._parsed: dict[str, list[np.ndarray]] = {mark: [] for mark in table.marks}
        self._rows = 0
        self._first_ambiguous: tuple[int, str] | None = None

    @property
    def has_likely_mark(self) -> bool:
        return len(self._table.marks) == 1 or self._table.layout.delimiter == ","

    def add(self, chunk: Chunk) -> None:
        cells = [row[column] for row in chunk.rows for column in self._columns]
        offset = self._rows * len(self._columns)
        values = {mark: numbers.parse(cells, mark) for mark in self._table.marks}
        failures = {mark: np.flatnonzero(np.isnan(found)) for mark, found in values.items()}
        marks = [mark for mark, failed in failures.items() if not len(failed)]
        if not marks:
            index = int(min(failures.values(), key=len)[0])
            raise ValueError(f"{self._quote(offset + index)} {_complaint(cells[index])}")
        if self._first_ambiguous is None and len(marks) == 2 and (values["."] != values[","]).any():
            index = int((values["."] != values[","]).argmax())
            self._first_ambiguous = offset + index, cells[index]
        for mark in marks:
            self._parsed[mark].append(values[mark])
        self._table.marks = marks
        self._rows += len(chunk.rows)

    def require_one_reading(self) -> None:
        if self._first_ambiguous is None or len(self._table.marks) == 1:
            return
        index, cell = self._first_ambiguous
        # Between commas, a point is a decimal point. Anything else could be a thousands separator.
        if self._table.layout.delimiter != "," or "." not in cell:
            raise ValueError(
                f"{self._quote(index)} has either a decimal mark or a thousands separator; "
                "pass --decimal point or --decimal comma"
            )

    def values(self) -> np.ndarray:
        flat = np.concatenate(self._parsed[self._table.marks[0]])
        return flat.reshape(self._rows, len(self._columns))

    def _quote(self, index: int) -> str:
        row, position = divmod(index, len(self._columns))
        return self._table.quote(row, self._columns[position])


def _complaint(cell: str) -> str:
    if not cell.strip():
        return EMPTY
    if any(np.isfinite(numbers.parse([cell], mark)[0]) for mark in numbers.MARKS):
        return "has another decimal mark than the rest; correct it, or check --decimal"
    return "is not a finite number; correct it, or see --features and --categorical"
