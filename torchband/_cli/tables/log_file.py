"""Decide which of a log's columns are its factors and its results."""

from argparse import Namespace
from collections.abc import Iterable

import pandas as pd

from torchband._base.text import enumeration
from torchband._cli.output import note
from torchband._cli.tables import kinds, outcomes
from torchband._cli.tables.kinds import Kind
from torchband._cli.tables.notes import nuisance_hint
from torchband._cli.tables.table_file import Dialect, TableFile
from torchband._factors.limits import MOST_COLUMNS


class LogFile:
    """A table of measurements, and what the flags say of its columns.

    Only a log that is `for_study` can have items or blocks, or trials that no flag names.
    """

    def __init__(self, options: Namespace, *, for_study: bool = False) -> None:
        self.dialect = dialect_of(options)
        self._for_study = for_study
        pieces = [piece for name in options.features or [] for piece in {name, *name.split(",")}]
        self.table = table = TableFile(options.table, [options.target, *pieces], self.dialect)
        self.target = table.column(options.target, "--target")
        self.chosen = self._columns(options.features, "--features")
        self.categorical = self._columns(options.categorical, "--categorical")
        # The columns that have another role than that of a factor.
        self.reserved = {self.target}
        self.trials = self._reserve(options.trials, "--trials")
        self.item = self._reserve(options.item, "--item") if for_study else None
        self.block = self._reserve(options.block, "--block") if for_study else None
        if for_study and self.trials is None and not self.chosen:
            found = outcomes.find_trials(table, self.target, self.reserved)
            self.trials = self._reserve(found, "--trials")

    def offered(self) -> list[int]:
        """The columns of --features, or else all that have no other role."""
        table = self.table
        count = len(self.chosen) or sum(map(bool, table.header)) - len(self.reserved)
        if count > MOST_COLUMNS:
            raise ValueError(
                f"{table.name} may have {MOST_COLUMNS:,} columns of factors, got {count:,}; "
                "choose some with --features"
            )
        columns = self.chosen or table.named_columns
        return [column for column in columns if column not in self.reserved]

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
                    f"{self.hint(column)}"
                )
        return [column for column in columns if not reasons.get(column)]

    def hint(self, column: int) -> str:
        """A clause that names --block or --item, if the column's name calls for one."""
        has_neither = self.item is None and self.block is None
        return nuisance_hint(self.table.header[column]) if self._for_study and has_neither else ""

    def reason_to_leave_out(self, column: int) -> str | None:
        """An empty cell in a row that has no result yet says nothing about its column."""
        pairs = zip(self.table.sample(column), self.table.sample(self.target), strict=True)
        cells = [cell for cell, result in pairs if cell or result] or self.table.sample(column)
        return kinds.reason_to_leave_out(self.table.header[column], cells)

    def kind(self, column: int, levels: list[str] | None = None) -> Kind:
        """Judge by `levels` if the candidates list them, and otherwise by the column's cells."""
        if column in self.categorical:
            return Kind.CATEGORY
        if levels is not None and any(levels):
            return kinds.kind_of(levels)
        cells = self.table.sample(column)
        # Cells such as 12.5% count as numbers, so that the first is reported as an error.
        return Kind.NUMBER if kinds.is_measured_with_unit(cells) else kinds.kind_of(cells)

    def note_nuisance_factors(self, columns: Iterable[int]) -> None:
        """Advice would otherwise name the best day, or the best seed, without a word."""
        for column in columns:
            name = self.table.header[column]
            if nuisance_hint(name) and not self.chosen:
                note(
                    f"column {name!r} is taken as a factor that you can choose; if it is not, list "
                    f"the others in --features{self.hint(column)}"
                )

    def _reserve(self, name: str | None, flag: str) -> int | None:
        if name is None:
            return None
        column = self.table.column(name, flag)
        if column in (*self.reserved, *self.chosen):
            raise ValueError(f"{flag} must be a column of its own, got {name!r}")
        self.reserved.add(column)
        return column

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
        print(enumeration("Factors: ", parts))


def dialect_of(options: Namespace) -> Dialect:
    return Dialect(*(getattr(options, flag) for flag in Dialect._fields))


def kind_of_column(column: pd.Series) -> Kind:
    """The kind of a column that has been read."""
    if column.dtype.kind in "if":
        return Kind.NUMBER
    return Kind.YES_NO if kinds.kind_of(list(column.unique())) is Kind.YES_NO else Kind.CATEGORY


def _kind_in_words(column: pd.Series) -> str:
    kind = kind_of_column(column)
    if kind is not Kind.CATEGORY:
        return kind
    count = column.nunique()
    return "category, 1 level" if count == 1 else f"category, {count} levels"
