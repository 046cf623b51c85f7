"""A quick read of a large, regular table by Arrow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as arrow
from pyarrow import csv

from torchband._cli.tables.table import Table


class Cells(NamedTuple):
    numbers: np.ndarray
    """(rows, numeric columns)."""
    texts: list[pd.Categorical]


def read_regular(
    table: Table, numeric: Sequence[int], textual: Sequence[int], mark: str
) -> Cells | None:
    """None if anything is unusual, and needs the row-by-row reader."""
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
