"""Which columns a command uses."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np

from torchband._cli.output import note
from torchband._cli.tables.layout import name_key
from torchband._cli.tables.numbers import is_number
from torchband._cli.tables.table import Table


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
    others = [column for column in chosen or log.all_columns() if column != target]
    arms = Table(options.arms, [log.header[column] for column in others], options)
    listed = [i for i, name in enumerate(arms.header) if name] if chosen else arms.all_columns()
    text = [
        c
        for c in listed
        if name_key(arms.header[c]) != name_key(log.header[target]) and _is_text(arms, c)
    ]
    text_keys = {name_key(arms.header[column]) for column in text}
    features = chosen or [c for c in others if name_key(log.header[c]) not in text_keys]
    data = _extract(log, features, target)
    matched = [arms.column(name, "--features") for name in data.names]
    for column in (c for c in listed if c not in (*matched, *text[:1]) and not chosen):
        name = arms.header[column]
        if column not in text and name_key(name) != name_key(log.header[target]):
            raise ValueError(
                f"{log.name} has no column {name!r}, which {arms.name} has; add it, or choose "
                "the columns with --features"
            )
        note(f"{arms.name}: left out column {name!r}")
    values = arms.numbers(matched)
    if not len(values):
        raise ValueError(f"{arms.name} must list at least one arm, got only a header")
    return data, Candidates(values, arms.text(text[0]) if text else None)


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


def _is_text(table: Table, column: int) -> bool:
    """By majority, so that one mistyped number is reported and not taken for a label."""
    cells = list(filter(None, table.text(column)))
    return 2 * sum(map(is_number, cells)) < len(cells)
