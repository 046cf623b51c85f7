"""Choosing, for the rules that take each row as a vector: numeric columns, as they stand."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np

from torchband._cli.output import note
from torchband._cli.tables import kinds
from torchband._cli.tables.arms_file import ArmsFile, Labels
from torchband._cli.tables.kinds import Kind
from torchband._cli.tables.layout import name_key
from torchband._cli.tables.selection import Data, Log
from torchband._cli.tables.values import read_columns


class ArmVectors(NamedTuple):
    features: np.ndarray
    labels: Labels | None


def read_vectors(options: Namespace, log: Log) -> tuple[Data, ArmVectors | None]:
    if options.arms is None:
        numeric = [c for c, name in enumerate(log.table.header) if name and _has_numbers(log, c)]
        return _read_numbers(log, log.factors(keep=numeric), options.stop), None
    arms = ArmsFile(options, log)
    data = _read_numbers(log, log.chosen or _shared_features(log, arms), options.stop)
    columns = [arms.table.column(name, "--features") for name in data.settings]
    features = read_columns(arms.table, dict.fromkeys(columns, Kind.NUMBER)).to_numpy()
    return data, ArmVectors(features, arms.labels())


def _has_numbers(log: Log, column: int) -> bool:
    """Or may get them, in a log that has only its header."""
    cells = log.table.sample(column)
    return not cells or (any(cells) and log.kind(column) is Kind.NUMBER)


def _read_numbers(log: Log, columns: list[int], stop: str) -> Data:
    for column in columns:
        if log.kind(column) is not Kind.NUMBER:
            raise ValueError(
                f"{log.table.quote(0, column)} is not a number, and --stop {stop} takes only "
                "numbers; leave out --stop to use categories"
            )
    return log.read(dict.fromkeys(columns, Kind.NUMBER))


def _shared_features(log: Log, arms: ArmsFile) -> list[int]:
    """The log's columns for the arms' numeric ones. Numbers in only one file are an error."""
    features = []
    for column in arms.columns:
        if column == arms.label:
            continue
        name = arms.table.header[column]
        cells = arms.table.sample(column)
        # Text that was logged too is a setting. Reading it as a feature reports its first cell.
        is_feature = kinds.has_quantities(cells) or (any(cells) and log.table.has(name))
        if is_feature and name_key(name) != name_key(log.table.header[log.target]):
            features.append(log.table.column(name, f"{arms.table.name}, --label or --features"))
        else:
            note(f"{arms.table.name}: left out column {name!r}")
    arms.require_logged_numbers()
    return sorted(features)
