"""Read some of a table's columns as numbers and others as text, in one pass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as arrow
from pyarrow import csv

from torchband._cli.tables import numbers
from torchband._cli.tables.delimited import DelimitedText
from torchband._cli.tables.kinds import means_missing
from torchband._cli.tables.layout import tidy
from torchband._cli.tables.sheet import error_in_words
from torchband._cli.tables.table_file import RowBlock, TableFile


class Cells(NamedTuple):
    numbers: np.ndarray
    """(rows, numeric columns), with NaN where a cell is missing."""
    texts: list[pd.Categorical]


def read_cells(
    table: TableFile, numeric: Sequence[int], textual: Sequence[int], allow_na: bool = False
) -> Cells:
    """An empty cell is missing, and with `allow_na` so is one such as NA or null."""
    parser = _NumberParser(table, numeric, allow_na)
    texts = [_TextColumn() for _ in textual]
    may_use_arrow = isinstance(table.source, DelimitedText)
    for chunk in table.chunks():
        parser.add(chunk)
        for text, column in zip(texts, textual, strict=True):
            text.add([row[column] for row in chunk.rows])
        if may_use_arrow and len(chunk.rows) == table.chunk_size and parser.has_likely_mark:
            may_use_arrow = False
            cells = _read_with_arrow(table, numeric, textual, allow_na)
            if cells is not None and parser.agrees_with(cells.numbers):
                return cells
    parser.require_one_reading()
    return Cells(parser.values(), [text.whole() for text in texts])


class _TextColumn:
    """Keeps each distinct text once, and a code for each row."""

    def __init__(self) -> None:
        self._code_of: dict[str, int] = {}
        self._codes: list[np.ndarray] = []

    def add(self, texts: list[str], indices: np.ndarray | slice = slice(None)) -> None:
        codes = [self._code_of.setdefault(text, len(self._code_of)) for text in texts]
        self._codes.append(np.array(codes, dtype=np.min_scalar_type(len(self._code_of)))[indices])

    def whole(self) -> pd.Categorical:
        return pd.Categorical.from_codes(np.concatenate(self._codes), list(self._code_of))


def _read_with_arrow(
    table: TableFile, numeric: Sequence[int], textual: Sequence[int], allow_na: bool
) -> Cells | None:
    """Read a large table quickly. Return None if it needs the row-by-row reader."""
    assert isinstance(table.source, DelimitedText)
    data = table.source.data
    # This has room for every row. The part that is never written takes no memory.
    values = np.empty((len(numeric), data.count(b"\n") + data.count(b"\r") + 1))
    texts = [_TextColumn() for _ in textual]
    rows = 0
    try:
        for batch in _arrow_batches(table, table.source, numeric, textual, allow_na):
            for place, column in zip(values, map(str, numeric), strict=True):
                found = batch[column].to_numpy(zero_copy_only=False)
                if np.isfinite(found).sum() + batch[column].null_count < len(found):
                    return None
                place[rows : rows + len(found)] = found
            for text, column in zip(texts, map(str, textual), strict=True):
                text.add(batch[column].dictionary.to_pylist(), batch[column].indices.to_numpy())
            rows += batch.num_rows
    except (arrow.ArrowException, UnicodeError):
        return None
    finally:
        arrow.default_memory_pool().release_unused()
    # Arrow lets an unclosed quote swallow rows, so with quotes every line must be accounted for.
    if b'"' in data and rows != _line_count(data) - table.layout.last_line:
        return None
    cells = Cells(values[:, :rows].T, [text.whole() for text in texts])
    return None if _differs_from_row_reader(table, cells, textual) else cells


def _arrow_batches(
    table: TableFile,
    text: DelimitedText,
    numeric: Sequence[int],
    textual: Sequence[int],
    allow_na: bool,
) -> csv.CSVStreamingReader:
    layout = table.layout
    types = {str(column): arrow.float64() for column in numeric}
    types |= {str(column): arrow.dictionary(arrow.int32(), arrow.string()) for column in textual}
    types |= {str(column): arrow.null() for column in table.must_be_empty}
    names = list(map(str, range(len(layout.names))))
    return csv.open_csv(
        arrow.BufferReader(text.data),
        csv.ReadOptions(column_names=names, skip_rows=layout.last_line, encoding=text.encoding),
        csv.ParseOptions(delimiter=layout.delimiter),
        csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=["", "NA"] if allow_na else [""],
            decimal_point=table.marks[0],
        ),
    )


def _line_count(data: bytes) -> int:
    """Empty lines at the end are not counted."""
    end = data[-4096:]
    return data.count(b"\n") - end.count(b"\n") + end.rstrip().count(b"\n") + 1


def _differs_from_row_reader(table: TableFile, cells: Cells, textual: Sequence[int]) -> bool:
    """Arrow keeps empty rows, repeated headers, and the quotes of a cell that follows a space."""
    is_empty = np.isnan(cells.numbers).all(1)
    for text, column in zip(cells.texts, textual, strict=True):
        levels = text.categories.tolist()
        if any('"' in level or level == table.header[column] for level in levels):
            return True
        is_empty &= np.array([not tidy(level) for level in levels], dtype=bool)[text.codes]
    return bool(is_empty.any())


class _NumberParser:
    """Parses cells with both decimal marks until one is ruled out, as a file may use only one."""

    def __init__(self, table: TableFile, columns: Sequence[int], allow_na: bool) -> None:
        self._table = table
        self._columns = columns
        self._allow_na = allow_na
        self._parsed: dict[str, list[np.ndarray]] = {mark: [] for mark in table.marks}
        self._rows = 0
        self._first_ambiguous: tuple[int, str] | None = None

    @property
    def has_likely_mark(self) -> bool:
        if not self._columns:
            return True
        return len(self._table.marks) == 1 or self._table.layout.delimiter == ","

    def add(self, chunk: RowBlock) -> None:
        cells = [row[column] for row in chunk.rows for column in self._columns]
        offset = self._rows * len(self._columns)
        values = {mark: numbers.parse(cells, mark) for mark in self._table.marks}
        failures = {mark: self._failures(cells, found) for mark, found in values.items()}
        marks = [mark for mark, failed in failures.items() if not failed]
        if not marks:
            index = min(failures.values(), key=len)[0]
            complaint = self._complaint(cells[index])
            if offset + index < len(self._columns) and _could_be_units(chunk.rows[0]):
                complaint += "; if this row holds units, move them into the header"
            raise ValueError(f"{self._quote(offset + index)} {complaint}")
        if self._first_ambiguous is None and len(marks) == 2:
            differs = (values["."] != values[","]) & ~np.isnan(values["."])
            if differs.any():
                index = int(differs.argmax())
                self._first_ambiguous = offset + index, cells[index]
        for mark in marks:
            self._parsed[mark].append(values[mark])
        self._table.marks = marks
        self._rows += len(chunk.rows)

    def agrees_with(self, all_rows: np.ndarray) -> bool:
        return np.array_equal(all_rows[: self._rows], self.values(), equal_nan=True)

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

    def _failures(self, cells: list[str], values: np.ndarray) -> list[int]:
        """The indices of the cells that are neither numbers nor missing."""
        unparsed = np.flatnonzero(np.isnan(values)).tolist()
        if self._allow_na:
            return [index for index in unparsed if not means_missing(tidy(cells[index]))]
        return [index for index in unparsed if tidy(cells[index])]

    def _quote(self, index: int) -> str:
        row, position = divmod(index, len(self._columns))
        return self._table.quote(row, self._columns[position])

    def _complaint(self, cell: str) -> str:
        if error := error_in_words(cell):
            return error
        if means_missing(tidy(cell)):
            return f"is not a finite number; {self._table.remedy}"
        if "%" in cell:
            return "is not a finite number; remove the percent signs from its column"
        if any(np.isfinite(numbers.parse([cell], mark)[0]) for mark in numbers.MARKS):
            return "has another decimal mark than the rest; correct it, or check --decimal"
        return "is not a finite number; correct it, or see --features and --categorical"


def _could_be_units(row: list[str]) -> bool:
    return not any(numbers.is_number(cell) or error_in_words(cell) for cell in row)
