"""Decide which of a log's columns are factors, and read them with the results."""

from argparse import Namespace
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchband._cli.output import note
from torchband._cli.tables import kinds, outcomes
from torchband._cli.tables.kinds import Kind
from torchband._cli.tables.table_file import Dialect, TableFile
from torchband._cli.tables.values import read_columns


class Data(NamedTuple):
    settings: pd.DataFrame
    """A column for each factor, of floats or categorical."""
    y: np.ndarray
    target: str
    is_yes_no: bool
    """Whether the file gave the results as words or counts, and so only 0 and 1 can occur."""


def read_data(options: Namespace) -> Data:
    log = LogFile(options)
    return log.read({column: log.kind(column) for column in log.factors()})


class LogFile:
    """A table of measurements, and what the flags say of its columns."""

    def __init__(self, options: Namespace, *, find_trials: bool = False) -> None:
        self.dialect = Dialect(*(getattr(options, flag) for flag in Dialect._fields))
        pieces = [piece for name in options.features or [] for piece in {name, *name.split(",")}]
        self.table = table = TableFile(options.table, [options.target, *pieces], self.dialect)
        self.target = table.column(options.target, "--target")
        self.chosen = self._columns(options.features, "--features")
        self.categorical = self._columns(options.categorical, "--categorical")
        self.trials = None if options.trials is None else table.column(options.trials, "--trials")
        if find_trials and self.trials is None and not self.chosen:
            self.trials = outcomes.find_trials(table, self.target)
        if self.trials in (self.target, *self.chosen):
            raise ValueError(f"--trials must be a column of its own, got {options.trials!r}")

    def offered(self) -> list[int]:
        """The columns of --features, or else all but the results."""
        columns = self.chosen or self.table.named_columns()
        return [column for column in columns if column not in (self.target, self.trials)]

    def factors(self, keep: Iterable[int] = ()) -> list[int]:
        """The offered columns, less those that hold no settings. Each of those gets a note."""
        offered = self.offered()
        kept = {*keep, *self.chosen, *self.categorical}
        reasons = {c: self.reason_to_leave_out(c) for c in offered if c not in kept}
        names = [
            c for c in reasons if not reasons[c] and kinds.seldom_repeats(self.table.sample(c))
        ]
        if any(column not in names and not reasons.get(column) for column in offered):
            reasons |= dict.fromkeys(names, "names or remarks")
        return self.without(offered, reasons)

    def without(self, columns: list[int], reasons: dict[int, str | None]) -> list[int]:
        """The columns that have no reason to be left out."""
        if all(map(reasons.get, columns)):  # then the IDs are all that tells the rows apart
            reasons = {c: reason for c, reason in reasons.items() if reason != kinds.ROW_IDS}
        for column, reason in reasons.items():
            if reason:
                note(
                    f"{self.table.name}: left out column {self.table.header[column]!r}, which "
                    f"holds {reason}; to keep it, list it with the other factors in --features"
                )
        return [column for column in columns if not reasons.get(column)]

    def reason_to_leave_out(self, column: int) -> str | None:
        return kinds.reason_to_leave_out(self.table.header[column], self.table.sample(column))

    def kind(self, column: int, levels: list[str] | None = None) -> Kind:
        """Judge by `levels` if the candidates list them, and otherwise by the column's cells."""
        if column in self.categorical:
            return Kind.CATEGORY
        if levels is not None and any(levels):
            return kinds.kind_of(levels)
        cells = self.table.sample(column)
        # Cells such as 12.5% count as numbers, so that the first is reported as an error.
        return Kind.NUMBER if kinds.is_measured_with_unit(cells) else kinds.kind_of(cells)

    def read(self, factors: dict[int, Kind]) -> Data:
        """Read the factors and results. Successes out of trials become one row for each trial."""
        table = self.table
        if not factors:
            raise ValueError(
                f"{table.name} must have a column of features beside the target, got none"
            )
        outcome = outcomes.outcome_kind(table.sample(self.target))
        counted = {} if self.trials is None else {self.trials: Kind.NUMBER}
        frame = read_columns(table, factors | counted | {self.target: outcome})
        target = table.header[self.target]
        y = outcomes.as_results(table, self.target, frame.pop(target))
        if self.trials is None:
            return Data(frame, y, target, is_yes_no=outcome is Kind.YES_NO)
        trials = frame.pop(table.header[self.trials]).to_numpy()
        rows, y = outcomes.expand_trials(table, self.target, y, trials)
        return Data(frame.take(rows), y, target, is_yes_no=True)

    def _columns(self, given: list[str] | None, flag: str) -> list[int]:
        """Split each argument at its commas, unless it is a column's name as it stands."""
        names = [
            piece
            for name in given or []
            for piece in ([name] if self.table.has(name) else filter(str.strip, name.split(",")))
        ]
        columns = [self.table.column(name, flag) for name in names]
        if len({*columns, self.target}) <= len(columns):
            raise ValueError(f"{flag} must not repeat a column or hold the target, got {names}")
        return columns


def announce_factors(settings: pd.DataFrame, as_json: bool) -> None:
    """Say which columns are factors, and of which kind: above the result, or beside JSON."""
    parts = [f"{name} ({_kind_in_words(column)})" for name, column in settings.items()]
    if as_json:
        note(f"factors: {', '.join(parts)}")
    else:
        print(f"Factors: {', '.join(parts)}")


def _kind_in_words(column: pd.Series) -> str:
    if column.dtype.kind in "if":
        return Kind.NUMBER
    levels = list(column.unique())
    if kinds.kind_of(levels) is Kind.YES_NO:
        return Kind.YES_NO
    return "category, 1 level" if len(levels) == 1 else f"category, {len(levels)} levels"
