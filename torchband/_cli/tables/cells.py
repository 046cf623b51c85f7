"""One pass over a table, for some columns as numbers and others as text."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchband._cli.tables import numbers
from torchband._cli.tables.bulk import Cells, read_regular
from torchband._cli.tables.table import BLOCK_ROWS, Block, Table

EMPTY = "is empty; fill it in, delete the row, or choose other columns with --features"


def read_cells(table: Table, numeric: Sequence[int], textual: Sequence[int]) -> Cells:
    parser = _NumberParser(table, numeric)
    texts: list[list[str]] = [[] for _ in textual]
    may_hurry = bool(numeric)
    for block in table.blocks():
        parser.add(block)
        for text, column in zip(texts, textual, strict=True):
            text.extend(row[column] for row in block.rows)
        if may_hurry and len(block.rows) == BLOCK_ROWS and parser.has_likely_mark:
            may_hurry = False
            cells = read_regular(table, numeric, textual, table.marks[0])
            checked = parser.values()
            if cells is not None and np.array_equal(cells.numbers[: len(checked)], checked):
                return cells
    parser.require_no_doubt()
    return Cells(parser.values(), list(map(pd.Categorical, texts)))


class _NumberParser:
    """Parses under each decimal mark, until a cell rules one out. One must serve the whole file."""

    def __init__(self, table: Table, columns: Sequence[int]) -> None:
        self._table = table
        self._columns = columns
        self._parsed: dict[str, list[np.ndarray]] = {mark: [] for mark in table.marks}
        self._rows = 0
        self._first_doubt: tuple[int, str] | None = None

    @property
    def has_likely_mark(self) -> bool:
        return len(self._table.marks) == 1 or self._table.layout.delimiter == ","

    def add(self, block: Block) -> None:
        cells = [row[column] for row in block.rows for column in self._columns]
        offset = self._rows * len(self._columns)
        values = {mark: numbers.parse(cells, mark) for mark in self._table.marks}
        failures = {mark: np.flatnonzero(np.isnan(found)) for mark, found in values.items()}
        marks = [mark for mark, failed in failures.items() if not len(failed)]
        if not marks:
            index = int(min(failures.values(), key=len)[0])
            raise ValueError(f"{self._quote(offset + index)} {_complaint(cells[index])}")
        if self._first_doubt is None and len(marks) == 2 and (values["."] != values[","]).any():
            index = int((values["."] != values[","]).argmax())
            self._first_doubt = offset + index, cells[index]
        for mark in marks:
            self._parsed[mark].append(values[mark])
        self._table.marks = marks
        self._rows += len(block.rows)

    def require_no_doubt(self) -> None:
        if self._first_doubt is None or len(self._table.marks) == 1:
            return
        index, cell = self._first_doubt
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
