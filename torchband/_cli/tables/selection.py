"""Which columns a command uses."""

import itertools
import re
from argparse import Namespace
from typing import NamedTuple

import numpy as np

from torchband._cli.output import note
from torchband._cli.tables.layout import name_key
from torchband._cli.tables.table import Table

_SAMPLED_CELLS = 1000
# Meant as a value, even where it cannot be read as one: 10%, $5, 3 mg, TRUE.
_QUANTITY = re.compile(r"[-+−($€£¥.,\s]*\d|(true|false|yes|no)$", re.IGNORECASE)


class Data(NamedTuple):
    names: list[str]
    x: np.ndarray
    y: np.ndarray


class Candidates(NamedTuple):
    features: np.ndarray
    labels: list[str] | None


def read_data(options: Namespace) -> Data:
    table = _open(options)
    target = table.column(options.target, "--target")
    return _extract(table, _chosen(table, options) or table.all_columns(), target)


def read_log_and_arms(options: Namespace) -> tuple[Data, Candidates]:
    """The features are the arms' numeric columns, and their first text column labels them."""
    if options.table == options.arms == "-":
        raise ValueError("only one of LOG and --arms can be standard input")
    log = _open(options)
    target = log.column(options.target, "--target")
    chosen = _chosen(log, options)
    offered = [column for column in chosen or log.all_columns() if column != target]
    arms = Table(options.arms, [log.header[column] for column in offered], options)
    if not arms.text(0):
        raise ValueError(f"{arms.name} must list at least one arm, got only a header")
    listed = [i for i, name in enumerate(arms.header) if name] if chosen else arms.all_columns()
    labels = _label_column(arms, listed, options.label)
    features = chosen or _shared_features(log, offered, arms, listed, labels, options.target)
    data = _extract(log, features, target)
    values = arms.numbers([arms.column(name, "--features") for name in data.names])
    return data, Candidates(values, None if labels is None else arms.text(labels))


def _label_column(arms: Table, listed: list[int], name: str | None) -> int | None:
    """Text that repeats is a category, not a label."""
    if name is not None:
        return arms.column(name, "--label")
    texts = (column for column in listed if _kind(arms, column) == "text")
    return next((c for c in texts if len(set(arms.text(c))) == len(arms.text(c))), None)


def _shared_features(
    log: Table, offered: list[int], arms: Table, listed: list[int], labels: int | None, target: str
) -> list[int]:
    """The log's columns for the arms' numeric ones. Numbers in only one file are an error."""
    features = []
    for column in (column for column in listed if column != labels):
        name, kind = arms.header[column], _kind(arms, column)
        # Text that was logged too is a setting. Reading it as a feature reports its first cell.
        is_feature = kind == "numbers" or (kind == "text" and log.has(name))
        if is_feature and name_key(name) != name_key(target):
            features.append(log.column(name, f"{arms.name}, --label or --features"))
        else:
            note(f"{arms.name}: left out column {name!r}")
    for column in (column for column in offered if column not in features):
        name = log.header[column]
        if arms.has(name):
            continue
        if _kind(log, column) == "numbers":
            raise ValueError(
                f"{arms.name} has no column {name!r}, which {log.name} has; add it, or choose "
                "the columns with --features"
            )
        note(f"{log.name}: left out column {name!r}, which {arms.name} does not have")
    return sorted(features)


def _open(options: Namespace) -> Table:
    pieces = [piece for name in options.features or [] for piece in {name, *name.split(",")}]
    return Table(options.table, [options.target, *pieces], options)


def _chosen(table: Table, options: Namespace) -> list[int]:
    """The columns of --features. Commas part names, unless the whole is one."""
    names = [
        piece
        for name in options.features or []
        for piece in ([name] if table.has(name) else filter(str.strip, name.split(",")))
    ]
    columns = [table.column(name, "--features") for name in names]
    if len({*columns, table.column(options.target, "--target")}) <= len(columns):
        raise ValueError(f"--features must not repeat a column or hold the target, got {names}")
    return columns


def _extract(table: Table, columns: list[int], target: int) -> Data:
    features = [column for column in columns if column != target]
    if not features:
        raise ValueError(f"{table.name} must have a column of features beside the target, got none")
    values = table.numbers([*features, target])
    return Data([table.header[column] for column in features], values[:, :-1], values[:, -1])


def _kind(table: Table, column: int) -> str:
    """By majority, so that a mistyped number is reported and not taken for a label."""
    cells = [cell for _, cell in itertools.islice(table.cells(column), _SAMPLED_CELLS) if cell]
    if not cells:
        return "empty"
    return (
        "numbers"
        if 2 * sum(bool(_QUANTITY.match(cell)) for cell in cells) >= len(cells)
        else "text"
    )
