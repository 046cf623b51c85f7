"""One sheet of a workbook as rows of text, whatever format it came in."""

import bisect
import datetime
import re
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from torchband._cli.tables.layout import Layout, best_header, leading_rows
from torchband._cli.tables.numbers import TypedNumber

MOST_SHEET_CELLS = 20_000_000
# Stands in a cell whose formula has never been calculated, as when a script wrote it.
UNCALCULATED = "#UNCALCULATED!"
_ERROR = re.compile(r"#[¡¿]?[^\W\da-z][^\sa-z]*[!?]|#N/?[ADV]|#GETTING_DATA|Err:\d{3}")


class SheetError(ValueError):
    """A refusal that is meant for the user, as opposed to a library's failure."""


class Area(NamedTuple):
    lines: range
    columns: range


class Sheet:
    """Only cells with content take memory. Lines count from 1, and columns from 0."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.merged: list[Area] = []
        self.hidden_lines: list[range] = []
        self.hidden_columns: list[range] = []
        self.percent_columns: set[int] = set()
        self._rows: dict[int, list[str]] = {}
        self._cell_count = 0

    def put(self, line: int, column: int, value: object) -> None:
        text = _as_text(value)
        if not text:
            return
        row = self._rows.setdefault(line, [])
        if column >= len(row):
            self.require_room(column + 1 - len(row))
            self._cell_count += column + 1 - len(row)
            row += [""] * (column + 1 - len(row))
        row[column] = text

    def require_room(self, cells: int) -> None:
        if self._cell_count + cells > MOST_SHEET_CELLS:
            raise SheetError(
                f"has over {MOST_SHEET_CELLS:,} cells in sheet {self.name!r}; save the table as CSV"
            )

    def find_layout(self, expected: list[str]) -> Layout | None:
        """Find the header, and give each merged cell's content to the cells that it covers."""
        # Down first, so that a header of two lines is whole in its second.
        for area in self.merged:
            self._fill(area, [area.columns.start])
        layout = best_header([self.leading_rows()], expected)
        if layout is None:
            return None
        self.merged = [area for area in self.merged if area.lines.start > layout.last_line]
        named = [column for column, name in enumerate(layout.names) if name]
        for area in self.merged:
            self._fill(area, [column for column in named if column in area.columns])
        return layout

    def leading_rows(self) -> list[Layout]:
        return leading_rows(",", ((line, line, self._rows[line]) for line in self._lines))

    def rows(self, layout: Layout) -> Iterator[tuple[int, list[str]]]:
        """Each row below the header, with its line."""
        for line in self._lines:
            if line > layout.last_line:
                yield line, self._rows[line].copy()

    def filled_lines(self, lines: range) -> list[int]:
        """Those of `lines` that have any content."""
        start = bisect.bisect_left(self._lines, lines.start)
        return self._lines[start : bisect.bisect_left(self._lines, lines.stop)]

    def first_copied_line(self, column: int) -> int | None:
        """The first line whose cell in `column` only repeats a merged cell's content."""
        for area in sorted(self.merged, key=lambda area: area.lines.start):
            if column in area.columns and self._content(area):
                lines = self.filled_lines(area.lines)
                copies = lines[1:] if column == area.columns.start else lines
                if copies:
                    return copies[0]
        return None

    @cached_property
    def _lines(self) -> list[int]:
        return sorted(self._rows)

    def _content(self, area: Area) -> str:
        row = self._rows.get(area.lines.start, [])
        return row[area.columns.start] if area.columns.start < len(row) else ""

    def _fill(self, area: Area, columns: list[int]) -> None:
        """Empty rows stay empty, so that a merge makes no new measurement."""
        content = self._content(area)
        for line in self.filled_lines(area.lines):
            for column in columns:
                self.put(line, column, content)


def error_in_words(cell: str) -> str | None:
    """Explain a cell such as #REF!, in a workbook or in a CSV file that was saved from one."""
    if cell == UNCALCULATED:
        return "is a formula with no stored value; open the workbook in a spreadsheet, and save it"
    if _ERROR.fullmatch(cell.strip()):
        return "is a spreadsheet's error; correct its formula"
    return None


def _as_text(value: object) -> str:
    if isinstance(value, TypedNumber):
        return value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return TypedNumber(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else " ".join(str(value).split())
