"""A table's columns, by name, as numbers or text."""

import csv
import io
import itertools
import re
from argparse import Namespace
from collections.abc import Iterator, Sequence

import numpy as np

from torchband._cli.output import note
from torchband._cli.tables import numbers, source
from torchband._cli.tables.bulk import read_regular
from torchband._cli.tables.layout import HEADER_LINES, find_layout, name_key

_BLOCK_ROWS = 1024
_PADDED_QUOTE = re.compile(r'" +(?=[,;|\t\r\n]|$)')
_DELIMITER_WORDS = {"tab": "\t", r"\t": "\t", "comma": ",", "semicolon": ";", "space": " "}

Block = tuple[list[int], list[list[str]]]
"""Line numbers, and the rows that start on them, each at least as wide as the header."""


class Table:
    """`expected` are names that the header should hold; `options` has the flags for tables."""

    def __init__(self, path: str, expected: list[str], options: Namespace) -> None:
        self.name = "standard input" if path == "-" else path
        self._data = source.read_bytes(path, self.name)
        self._encoding = options.encoding or source.detect_encoding(self._data, self.name, expected)
        self._marks = [m for m, word in numbers.MARKS.items() if options.decimal in (None, m, word)]
        delimiter = _DELIMITER_WORDS.get(options.delimiter, options.delimiter)
        if delimiter is not None and len(delimiter) != 1:
            raise ValueError(f"--delimiter must be one character or 'tab', got {delimiter!r}")
        lines = list(itertools.islice(self._lines(), HEADER_LINES))
        layout = find_layout(lines, expected, delimiter)
        if layout is None:
            raise ValueError(
                f"{self.name} must start with a header that names its columns, got none"
            )
        self._layout = layout
        self._must_be_empty: set[int] = set()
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
        place = f"{self.name}, line {self._layout.first_line}"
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

    def all_columns(self) -> list[int]:
        """The named columns. An unnamed one must be a leading index, or stay empty."""
        unnamed = {index for index, name in enumerate(self.header) if not name}
        for index in range(next(index for index, name in enumerate(self.header) if name)):
            filled = [cell for _, cell in itertools.islice(self.cells(index), _BLOCK_ROWS) if cell]
            labels = {cell for cell in filled if cell.isdigit() or not numbers.is_number(cell)}
            if filled and len(labels) == len(filled):
                note(f"{self.name}: left out column {index + 1}, an unnamed index")
                unnamed.remove(index)
        self._must_be_empty = unnamed
        return [self.column(name, "--features") for name in self.header if name]

    def text(self, column: int) -> list[str]:
        return [cell for _, cell in self.cells(column)]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """(rows, len(columns)). The whole file decides between a decimal point and a comma."""
        parsed: dict[str, list[np.ndarray]] = {mark: [] for mark in self._marks}
        doubt, may_hurry = None, True
        for lines, rows in self._blocks():
            cells = [row[column] for row in rows for column in columns]
            values = {mark: numbers.parse(cells, mark) for mark in parsed}
            failures = {mark: np.flatnonzero(np.isnan(found)) for mark, found in values.items()}
            if all(map(len, failures.values())):
                index = int(min(failures.values(), key=len)[0])
                raise ValueError(
                    self._quote(lines, columns, cells, index) + _complaint(cells[index])
                )
            parsed = {m: [*parsed[m], values[m]] for m in parsed if not len(failures[m])}
            if doubt is None and len(parsed) == 2 and (values["."] != values[","]).any():
                index = int((values["."] != values[","]).argmax())
                doubt = self._quote(lines, columns, cells, index), cells[index]
            mark, comma_separated = next(iter(parsed)), self._layout.delimiter == ","
            if may_hurry and len(rows) == _BLOCK_ROWS and (len(parsed) == 1 or comma_separated):
                source_text = self._data, self._encoding, self._layout
                matrix, may_hurry = (
                    read_regular(*source_text, mark, columns, self._must_be_empty),
                    False,
                )
                checked = np.concatenate(parsed[mark]).reshape(-1, len(columns))
                if matrix is not None and np.array_equal(matrix[: len(checked)], checked):
                    return self._noting_totals(matrix)
        # Between commas, a point is a decimal point. Anything else could be a thousands separator.
        if doubt and len(parsed) == 2 and not (comma_separated and "." in doubt[1]):
            raise ValueError(
                f"{doubt[0]} has either a decimal mark or a thousands separator; "
                "pass --decimal point or --decimal comma"
            )
        return self._noting_totals(np.concatenate(parsed[mark]).reshape(-1, len(columns)))

    def cells(self, column: int) -> Iterator[tuple[int, str]]:
        """Each row's line number and cell."""
        for lines, rows in self._blocks():
            yield from zip(lines, (row[column].strip() for row in rows), strict=True)

    def _blocks(self) -> Iterator[Block]:
        width, skipped = len(self.header), self._layout.last_line
        # Strict, or an unclosed quote would swallow the rows after it. It allows no padding.
        below = (
            _PADDED_QUOTE.sub('"', text) if '" ' in text else text
            for text in itertools.islice(self._lines(), skipped, None)
        )
        delimiter = self._layout.delimiter
        reader = csv.reader(below, delimiter=delimiter, skipinitialspace=True, strict=True)
        line = skipped + 1
        block: Block = [], []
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
                    block[0].append(line)
                    block[1].append(row)
                line = skipped + reader.line_num + 1
                if len(block[0]) == _BLOCK_ROWS:
                    yield block
                    block = [], []
        except csv.Error as error:
            raise ValueError(f"{self.name}, line {line}: {error}; is a quote left open?") from None
        yield block

    def _require_empty(self, line: int, row: list[str]) -> None:
        for column in self._must_be_empty:
            if row[column].strip():
                raise ValueError(
                    f"{self._place(line, column)}: {row[column].strip()!r} has no name above it; "
                    "name the column, or choose the others with --features"
                )

    def _lines(self) -> Iterator[str]:
        try:
            yield from io.TextIOWrapper(io.BytesIO(self._data), self._encoding, newline="")
        except (LookupError, UnicodeError) as error:
            raise ValueError(
                f"{self.name} cannot be read as {self._encoding} ({error}); pass another --encoding"
            ) from None

    def _noting_totals(self, matrix: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # a sum that overflows is simply no match
            if len(matrix) > 4 and np.allclose(matrix[:-1].sum(0), matrix[-1], rtol=1e-6, atol=0):
                note(f"{self.name}: the last row sums the others; delete it if it is a total")
        return matrix

    def _quote(self, lines: list[int], columns: Sequence[int], cells: list[str], index: int) -> str:
        row, column = divmod(index, len(columns))
        return f"{self._place(lines[row], columns[column])}: {cells[index].strip()[:40]!r}"

    def _place(self, line: int, column: int) -> str:
        name = self.header[column] if column < len(self.header) else ""
        return f"{self.name}, line {line}, column {repr(name) if name else column + 1}"


def _complaint(cell: str) -> str:
    if numbers.is_number(cell) and not all(np.isnan(numbers.parse([cell], m)) for m in ".,"):
        return " has another decimal mark than the rest; correct it, or check --decimal"
    if not cell.strip():
        return " is empty; fill it in, delete the row, or choose other columns with --features"
    return " is not a finite number; correct it, or choose other columns with --features"
