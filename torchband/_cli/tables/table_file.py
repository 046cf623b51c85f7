"""Read a table's header, and its rows as text."""

import re
import textwrap
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from torchband._cli.output import note
from torchband._cli.tables import numbers, source, workbook
from torchband._cli.tables.delimited import DelimitedText
from torchband._cli.tables.layout import name_key, note_lines_above, tidy
from torchband._cli.tables.sheet import UNCALCULATED, Sheet

_MOST_CHUNK_ROWS = 1024
_MOST_CHUNK_CELLS = 2**20
# Spaces, invisible marks, and the fence that ends a table which was pasted from Markdown.
_NO_CONTENT = " \t\u00a0\u3000\u200b\ufeff\x1a`"


class Dialect(NamedTuple):
    """How the flags describe a file. Whatever is None is detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    match_case: bool = False


class RowBlock(NamedTuple):
    lines: list[int]
    rows: list[list[str]]
    """Row i starts on `lines[i]`, and is at least as wide as the header."""


class TableFile:
    """A CSV file or a sheet. The `expected` column names help to find its header.

    Attributes:
        marks: the decimal marks that the file may have. Reading its numbers narrows them.
        remedy: what an error advises for a cell with no value.
        must_be_empty: the columns without a name, once all the named ones have been taken.
    """

    def __init__(self, path: str, expected: list[str], dialect: Dialect) -> None:
        self.name = "standard input" if path == "-" else path
        self.match_case = dialect.match_case
        self.marks = [m for m, word in numbers.MARKS.items() if dialect.decimal in (None, m, word)]
        self.remedy = "fill it in, delete the row, or choose other columns with --features"
        self.must_be_empty: set[int] = set()
        self._takes_all_columns = False
        self.source = _open(path, self.name, expected, dialect)
        layout = self.source.find_layout(expected)
        if layout is None:
            raise ValueError(
                f"{self.name} must start with a header that names its columns, got none"
            )
        note_lines_above(self.name, layout)
        self.layout = layout
        self.header = [re.sub(r"^Unnamed: \d+$", "", name) for name in layout.names]
        self.chunk_size = max(2, min(_MOST_CHUNK_ROWS, _MOST_CHUNK_CELLS // len(self.header)))
        self._samples: dict[int, list[str]] = {}
        self._columns_by_key: dict[str, list[int]] = {}
        for column, name in enumerate(self.header):
            if name:
                self._columns_by_key.setdefault(name_key(name), []).append(column)

    def has(self, name: str) -> bool:
        return name_key(name) in self._columns_by_key

    def column(self, name: str, flag: str) -> int:
        """The index of a name given with `flag`. An exact match wins over a loose one."""
        loose = self._columns_by_key.get(name_key(name), [])
        matches = [column for column in loose if self.header[column] == name] or loose
        place = f"{self.name}, line {self.layout.first_line}"
        if not matches:
            names = ", ".join(repr(found) for found in self.header if found)
            raise ValueError(
                f"{place}: no column {name!r} among {textwrap.shorten(names, 800)}; "
                f"check {flag}, or pass --delimiter or --encoding if these look wrong"
            )
        if len(matches) > 1:
            raise ValueError(
                f"{place}: columns {matches[0] + 1} and {matches[1] + 1} are both named {name!r}; "
                "rename one, or choose others with --features"
            )
        return matches[0]

    @cached_property
    def named_columns(self) -> list[int]:
        """The columns that have a name. Any other must be a leading index, or be empty."""
        unnamed = {index for index, name in enumerate(self.header) if not name}
        for index in range(next(index for index, name in enumerate(self.header) if name)):
            filled = list(filter(None, self.sample(index)))
            labels = {cell for cell in filled if cell.isdigit() or not numbers.is_number(cell)}
            if filled and len(labels) == len(filled):
                note(f"{self.name}: left out column {index + 1}, an unnamed index")
                unnamed.remove(index)
        self.must_be_empty = unnamed
        self._takes_all_columns = True
        return [self.column(name, "--features") for name in self.header if name]

    def sample(self, column: int) -> list[str]:
        """The column's first cells, by which its kind is judged."""
        if column not in self._samples:
            self._samples[column] = [tidy(row[column]) for row in self._first_chunk.rows]
        return self._samples[column]

    def quote(self, row: int, column: int) -> str:
        """The place and text of a cell, for an error. Rows count from 0, without empty ones."""
        line, cells = next(self._rows_at([row]))
        cell = cells[column].strip()
        shown = "the cell" if cell == UNCALCULATED else repr(cell[:40])
        return f"{self.place(line, column)}: {shown}"

    def lines(self, rows: Iterable[int]) -> list[int]:
        """The lines on which the given rows start. They must be in ascending order."""
        return [line for line, _ in self._rows_at(rows)]

    def place(self, line: int, column: int) -> str:
        name = self.header[column] if column < len(self.header) else ""
        return f"{self.name}, line {line}, column {repr(name) if name else column + 1}"

    def close(self) -> None:
        """Free a text file's bytes before a large fit. No row can be read or quoted after this."""
        if isinstance(self.source, DelimitedText):
            del self.source.data

    def chunks(self) -> Iterator[RowBlock]:
        """The rows that are not empty. The last chunk is never full, and may have none."""
        width = len(self.header)
        last_named = max(max(columns) for columns in self._columns_by_key.values())
        chunk = RowBlock([], [])
        for line, row in self.source.rows(self.layout):
            if not "".join(row).strip(_NO_CONTENT):
                continue
            row += [""] * (width - len(row))
            if row[last_named] == self.header[last_named] and self._is_header(row):
                continue
            if self.must_be_empty or len(row) > width:
                self._require_names(line, row)
            chunk.lines.append(line)
            chunk.rows.append(row)
            if len(chunk.lines) == self.chunk_size:
                yield chunk
                chunk = RowBlock([], [])
        yield chunk

    @cached_property
    def _first_chunk(self) -> RowBlock:
        return next(self.chunks())

    def _rows_at(self, rows: Iterable[int]) -> Iterator[tuple[int, list[str]]]:
        chunks = self.chunks()
        chunk = RowBlock([], [])
        start = 0
        for row in rows:
            while row >= start + len(chunk.rows):
                start += len(chunk.rows)
                chunk = next(chunks)
            yield chunk.lines[row - start], chunk.rows[row - start]

    def _is_header(self, row: list[str]) -> bool:
        """Appending one file to another repeats the header, perhaps after a byte-order mark."""
        pairs = zip(row, self.layout.names, strict=False)
        return all(tidy(cell).strip('"') == name.strip('"') for cell, name in pairs)

    def _require_names(self, line: int, row: list[str]) -> None:
        """Refuse content in a column that has no name."""
        width = len(self.header)
        beyond = [column for column in range(width, len(row)) if row[column].strip()]
        if beyond and isinstance(self.source, DelimitedText):
            raise ValueError(
                f"{self.place(line, beyond[0])}: {row[beyond[0]]!r} lies past the header's "
                f"{width} columns; quote cells that hold the delimiter, or pass --delimiter"
            )
        for column in [*self.must_be_empty, *beyond] if self._takes_all_columns else []:
            if row[column].strip():
                raise ValueError(
                    f"{self.place(line, column)}: {row[column].strip()!r} has no name above it; "
                    "name the column, or choose the others with --features"
                )


def _open(path: str, name: str, expected: list[str], dialect: Dialect) -> Sheet | DelimitedText:
    data = source.read_bytes(path, name)
    if data.startswith(workbook.SIGNATURES):
        return workbook.read_sheet(data, name, dialect.sheet, expected)
    if dialect.sheet is not None:
        raise ValueError(f"{name} is not a workbook, so it has no sheet {dialect.sheet!r}")
    return DelimitedText(data, name, dialect.delimiter, dialect.encoding, expected)
