"""Read a table's header, and its rows as text."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from torchband._cli.output import note
from torchband._cli.tables import numbers, source, workbook
from torchband._cli.tables.layout import HEADER_LINES, find_layout, name_key, tidy

CHUNK_ROWS = 1024
_PADDED_QUOTE = re.compile(r'" +(?=[,;|\t\r\n]|$)')
_DELIMITER_WORDS = {"tab": "\t", r"\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


class Dialect(NamedTuple):
    """How the flags describe a file. Whatever is None is detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    match_case: bool = False


class Chunk(NamedTuple):
    lines: list[int]
    rows: list[list[str]]
    """Row i starts on `lines[i]`, and is at least as wide as the header."""


class TableFile:
    """A CSV file or a sheet. The `expected` column names help to find its header."""

    def __init__(self, path: str, expected: list[str], dialect: Dialect) -> None:
        self.name = "standard input" if path == "-" else path
        self.match_case = dialect.match_case
        self.marks = [m for m, word in numbers.MARKS.items() if dialect.decimal in (None, m, word)]
        """The decimal marks that the file may have. Reading its numbers narrows them."""
        self.data = source.read_bytes(path, self.name)
        if self.data.startswith(workbook.SIGNATURES):
            mark = self.marks[0]
            self.data = workbook.sheet_as_csv(self.data, self.name, dialect.sheet, expected, mark)
            dialect = Dialect(delimiter=",", encoding="utf-8")
        elif dialect.sheet is not None:
            raise ValueError(f"{self.name} is not a workbook, so it has no sheet {dialect.sheet!r}")
        if dialect.encoding is None:
            self.data = source.without_stray_bytes(self.data, self.name)
        self.encoding = dialect.encoding or source.detect_encoding(self.data, self.name, expected)
        lines = list(itertools.islice(self._lines(), HEADER_LINES))
        layout = find_layout(lines, expected, _delimiter(dialect.delimiter))
        if layout is None:
            raise ValueError(
                f"{self.name} must start with a header that names its columns, got none"
            )
        self.layout = layout
        self.must_be_empty: set[int] = set()
        self.header = [re.sub(r"^Unnamed: \d+$", "", name) for name in layout.names]
        for number, line in enumerate(lines[: layout.first_line - 1], 1):
            if line.strip(f' "\r\n{layout.delimiter}'):
                note(f"{self.name}, line {number}: skipped {line.strip()[:60]!r} above the header")

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, filter(None, self.header))

    def column(self, name: str, flag: str) -> int:
        """The index of a name given with `flag`. An exact match wins over a loose one."""
        named = [(index, found) for index, found in enumerate(self.header) if found]
        matches = [index for index, found in named if found == name] or [
            index for index, found in named if name_key(found) == name_key(name)
        ]
        place = f"{self.name}, line {self.layout.first_line}"
        if not matches:
            raise ValueError(
                f"{place}: no column {name!r} among {', '.join(repr(n) for _, n in named)}; "
                f"check {flag}, or pass --delimiter or --encoding if these look wrong"
            )
        if len(matches) > 1:
            raise ValueError(
                f"{place}: columns {matches[0] + 1} and {matches[1] + 1} are both named {name!r}; "
                "rename one, or choose others with --features"
            )
        return matches[0]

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
        return [self.column(name, "--features") for name in self.header if name]

    def sample(self, column: int) -> list[str]:
        """The column's first cells, by which its kind is judged."""
        return [tidy(row[column]) for row in self._first_chunk.rows]

    def quote(self, row: int, column: int) -> str:
        """The place and text of a cell, for an error. Rows count from 0, without empty ones."""
        chunk = next(itertools.islice(self.chunks(), row // CHUNK_ROWS, None))
        cell = chunk.rows[row % CHUNK_ROWS][column]
        return f"{self._place(chunk.lines[row % CHUNK_ROWS], column)}: {cell.strip()[:40]!r}"

    def chunks(self) -> Iterator[Chunk]:
        """The rows that are not empty. The last chunk is never full, and may have none."""
        width = len(self.header)
        skipped = self.layout.last_line
        # Only a strict reader notices an unclosed quote, but it refuses spaces after a quote.
        below = (
            _PADDED_QUOTE.sub('"', text) if '" ' in text else text
            for text in itertools.islice(self._lines(), skipped, None)
        )
        delimiter = self.layout.delimiter
        reader = csv.reader(below, delimiter=delimiter, skipinitialspace=True, strict=True)
        line = skipped + 1
        chunk = Chunk([], [])
        try:
            for row in reader:
                if len(row) > width and "".join(row[width:]).strip():
                    raise ValueError(
                        f"{self._place(line, width)}: {row[width]!r} lies past the header's "
                        f"{width} columns; quote cells that hold the delimiter, or pass --delimiter"
                    )
                if any(cell.strip(" \t\u00a0\x1a") for cell in row):
                    row += [""] * (width - len(row))
                    self._require_empty(line, row)
                    chunk.lines.append(line)
                    chunk.rows.append(row)
                line = skipped + reader.line_num + 1
                if len(chunk.lines) == CHUNK_ROWS:
                    yield chunk
                    chunk = Chunk([], [])
        except csv.Error as error:
            raise ValueError(f"{self.name}, line {line}: {error}; is a quote left open?") from None
        yield chunk

    @cached_property
    def _first_chunk(self) -> Chunk:
        return next(self.chunks())

    def _require_empty(self, line: int, row: list[str]) -> None:
        for column in self.must_be_empty:
            if row[column].strip():
                raise ValueError(
                    f"{self._place(line, column)}: {row[column].strip()!r} has no name above it; "
                    "name the column, or choose the others with --features"
                )

    def _lines(self) -> Iterator[str]:
        try:
            yield from io.TextIOWrapper(io.BytesIO(self.data), self.encoding, newline="")
        except (LookupError, UnicodeError) as error:
            raise ValueError(
                f"{self.name} cannot be read as {self.encoding} ({error}); pass another --encoding"
            ) from None

    def _place(self, line: int, column: int) -> str:
        name = self.header[column] if column < len(self.header) else ""
        return f"{self.name}, line {line}, column {repr(name) if name else column + 1}"


def _delimiter(given: str | None) -> str | None:
    if given is None or len(given) == 1:
        return given
    if given not in _DELIMITER_WORDS:
        raise ValueError(f"--delimiter must be one character or 'tab', got {given!r}")
    return _DELIMITER_WORDS[given]
