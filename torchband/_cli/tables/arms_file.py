"""The table of `--arms`, beside its log."""

from argparse import Namespace
from typing import NamedTuple

from torchband._cli.output import note
from torchband._cli.tables import kinds
from torchband._cli.tables.log_file import LogFile
from torchband._cli.tables.table_file import TableFile
from torchband._cli.tables.values import read_text


class Labels(NamedTuple):
    column: str
    texts: list[str]


class ArmsFile:
    def __init__(self, options: Namespace, log: LogFile) -> None:
        self._log = log
        self.logged = log.offered()
        expected = [log.table.header[column] for column in self.logged]
        dialect = log.dialect._replace(sheet=options.arms_sheet)
        self.table = table = TableFile(options.arms, expected, dialect)
        if not table.sample(0):
            raise ValueError(f"{table.name} must list at least one arm, got only a header")
        named = [column for column, name in enumerate(table.header) if name]
        self.columns = named if log.chosen else table.named_columns
        if options.label is None:
            self.label = next(filter(self._names_the_rows, self.columns), None)
        else:
            self.label = table.column(options.label, "--label")

    def labels(self) -> Labels | None:
        if self.label is None:
            return None
        return Labels(self.table.header[self.label], read_text(self.table, self.label))

    def require_logged_numbers(self) -> None:
        """Refuse numbers that only the log has, and note its other such columns."""
        log = self._log.table
        for column in self.logged:
            name = log.header[column]
            if self.table.has(name):
                continue
            if kinds.has_quantities(log.sample(column)) and not self._log.reason_to_leave_out(
                column
            ):
                raise ValueError(
                    f"{self.table.name} has no column {name!r}, which {log.name} has; add it, or "
                    f"choose the columns with --features{self._log.hint(column)}"
                )
            note(
                f"{log.name}: left out column {name!r}, which {self.table.name} does not have"
                f"{self._log.hint(column)}"
            )

    def _names_the_rows(self, column: int) -> bool:
        """Text that repeats is a category, not a label."""
        cells = self.table.sample(column)
        if not any(cells) or kinds.has_quantities(cells):
            return False
        texts = read_text(self.table, column)
        return len(set(texts)) == len(texts)
