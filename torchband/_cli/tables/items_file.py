"""The items on which candidates are compared: those of --items, or else those of the log."""

import re
from argparse import Namespace
from collections.abc import Hashable

import pandas as pd

from torchband._cli.tables.kinds import Kind
from torchband._cli.tables.log_file import LogFile
from torchband._cli.tables.log_rows import Data
from torchband._cli.tables.table_file import TableFile
from torchband._cli.tables.values import read_columns

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,14}")


def listed_items(options: Namespace, log: LogFile) -> dict[int, pd.Index]:
    """The items of --items, under the index of their column in the log. Empty without it."""
    if options.items is None or log.item is None:
        return {}
    name = log.table.header[log.item]
    table = TableFile(options.items, [name], log.dialect._replace(sheet=None))
    column = table.column(name, "--item, and that --items starts with a header")
    items = read_columns(table, {column: Kind.CATEGORY}).iloc[:, 0]
    if items.empty:
        raise ValueError(f"{table.name} must list at least one item, got only a header")
    return {log.item: items.cat.categories}


def with_items(data: Data, log: LogFile) -> tuple[Data, dict[Hashable, pd.Index] | None]:
    """The `items` of a study. Whole numbers such as seeds become numbers, in the rows as well."""
    if log.item is None:
        return data, None
    name = log.table.header[log.item]
    items = data.listed[name].cat.categories
    if items.empty:
        raise ValueError(f"{log.table.name} has no rows to show the items; list them with --items")
    if not all(map(_WHOLE_NUMBER.fullmatch, items)):
        return data, {name: items}
    numbers = items.astype("int64")

    def as_numbers(rows: pd.DataFrame) -> pd.DataFrame:
        converted = rows.copy(deep=False)
        converted[name] = numbers.to_numpy()[rows[name].cat.codes]
        return converted

    data = data._replace(settings=as_numbers(data.settings), pending=as_numbers(data.pending))
    return data, {name: numbers}
