"""A quick read of a large, regular table by Arrow."""

from collections.abc import Sequence

import numpy as np

from torchband._cli.tables.layout import Layout


def read_regular(
    data: bytes, encoding: str, layout: Layout, mark: str, columns: Sequence[int], empty: set[int]
) -> np.ndarray | None:
    """(rows, len(columns)), or None if anything is unusual and needs the row-by-row reader."""
    import pyarrow as arrow  # small files need not wait for it
    from pyarrow import csv

    names = list(map(str, range(len(layout.names))))
    types = {names[c]: arrow.float64() for c in columns} | {names[c]: arrow.null() for c in empty}
    try:
        table = csv.read_csv(
            arrow.BufferReader(data),
            csv.ReadOptions(column_names=names, skip_rows=layout.last_line, encoding=encoding),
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
    if b'"' in data and table.num_rows != data.rstrip().count(b"\n") + 1 - layout.last_line:
        return None
    matrix = np.array([table[names[column]].to_numpy() for column in columns]).T
    return matrix if np.isfinite(matrix).all() else None
