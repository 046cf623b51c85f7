"""Read a log's rows: those with a result, those still pending, and those with gaps."""

from argparse import Namespace
from collections.abc import Iterable, Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchband._cli.output import lines_in_words, note
from torchband._cli.tables import kinds, outcomes
from torchband._cli.tables.kinds import Kind
from torchband._cli.tables.log_file import LogFile
from torchband._cli.tables.sheet import Sheet
from torchband._cli.tables.values import read_with_gaps, require_filled, respell


class Data(NamedTuple):
    """A log's rows. Each frame's index counts the file's rows from 0, without the empty ones."""

    settings: pd.DataFrame
    """The rows that have a result: each factor, as floats or categorical, and any item or block."""
    y: np.ndarray
    target: str
    is_yes_no: bool
    """Whether the file gave the results as words or counts, and so only 0 and 1 can occur."""
    listed: pd.DataFrame
    """The settings of all rows, including those that are pending or have no trials yet."""
    pending: pd.DataFrame
    """The settings of the rows whose result is empty."""
    pending_lines: list[int]
    dropped: list[int]
    """The lines of the rows that were left out for a missing cell."""


class Gaps(Enum):
    """What becomes of a row with an empty cell."""

    REFUSED = auto()
    DROPPED = auto()
    PENDING = auto()
    """A row with an empty result is still being measured. An empty factor is refused."""


def read_data(options: Namespace, *, drop_missing: bool = False) -> Data:
    """Read the table of `torchband compare`."""
    log = LogFile(options)
    log.table.remedy = "fill it in, pass --drop-missing, or choose other columns with --features"
    factors = {column: log.kind(column) for column in log.factors()}
    return read_log(log, factors, Gaps.DROPPED if drop_missing else Gaps.REFUSED)


def read_log(
    log: LogFile,
    factors: dict[int, Kind],
    gaps: Gaps = Gaps.PENDING,
    levels: Mapping[int, pd.Index] | None = None,
) -> Data:
    """Read the factors and results. Successes out of trials become one row for each trial.

    `levels` holds the listed levels of categories and of items, which the log must keep to.
    """
    table = log.table
    if not factors:
        raise ValueError(f"{table.name} must have a column of features beside the target, got none")
    if gaps is Gaps.PENDING:
        table.remedy += "; only a result may be left empty, to mark it as pending"
    outcome = outcomes.outcome_kind(table.sample(log.target))
    results = {log.target: outcome}
    if log.trials is not None:
        results[log.trials] = Kind.NUMBER
    _require_own_cells(log, results)
    # A pending row must name its item, but its block may not be known yet.
    planned = factors | ({} if log.item is None else {log.item: Kind.CATEGORY})
    settings = planned | ({} if log.block is None else {log.block: Kind.CATEGORY})
    frame = read_with_gaps(table, settings | results, allow_na=gaps is Gaps.DROPPED)
    for column, known in (levels or {}).items():
        name = table.header[column]
        whose = "the listed items" if column == log.item else "the candidates' levels"
        frame[name] = respell(table, column, frame[name], settings[column], known, whose)
    dropped = []
    if gaps is Gaps.DROPPED:
        has_gap = frame.isna().any(axis=1)
        dropped = table.lines(frame.index[has_gap])
        frame = _without(frame, has_gap)
    if gaps is Gaps.PENDING:
        frame = _without_unplanned(log, frame, factors)
    _require_settings(log, frame, planned)
    target = table.header[log.target]
    is_pending = frame[target].isna() & (gaps is Gaps.PENDING)
    measured = _without(frame, is_pending)
    _require_settings(log, measured, settings.keys() - planned.keys())
    require_filled(table, measured, results)
    y = outcomes.as_results(table, log.target, measured[target])
    if log.trials is not None:
        trials = measured[table.header[log.trials]]
        rows, y = outcomes.expand_trials(table, log.target, y, trials)
        measured = measured.take(rows)
    names = [table.header[column] for column in settings]
    return Data(
        settings=_columns_of(measured, names),
        y=y,
        target=target,
        is_yes_no=outcome is Kind.YES_NO or log.trials is not None,
        listed=_columns_of(frame, names),
        pending=frame.loc[is_pending, names],
        pending_lines=table.lines(frame.index[is_pending]),
        dropped=dropped,
    )


def _require_own_cells(log: LogFile, results: Iterable[int]) -> None:
    """Copying a merged result to each of its rows would make up replicates."""
    sheet = log.table.source
    for column in results:
        if isinstance(sheet, Sheet) and (line := sheet.first_copied_line(column)):
            raise ValueError(
                f"{log.table.place(line, column)} is part of a merged cell; give each row "
                "a result of its own, or delete the row"
            )


def _without_unplanned(log: LogFile, frame: pd.DataFrame, factors: Iterable[int]) -> pd.DataFrame:
    """Skip rows that hold only a run's number or a remark, as the end of a form does."""
    names = [log.table.header[column] for column in (*factors, log.target)]
    is_blank = frame.isna()[names].all(axis=1)
    if is_blank.any():
        lines = lines_in_words(log.table.lines(frame.index[is_blank]))
        note(f"{log.table.name}, {lines}: skipped, as there is neither a setting nor a result")
    return _without(frame, is_blank)


def _require_settings(log: LogFile, frame: pd.DataFrame, factors: Iterable[int]) -> None:
    table = log.table
    for column in factors:
        is_empty = frame[table.header[column]].isna()
        if is_empty.any() and kinds.heads_groups(table.sample(column)):
            raise ValueError(
                f"{table.quote(int(is_empty.idxmax()), column)} is empty; if that means the "
                "same as above, fill the column down, or else leave it out with --features"
            )
    require_filled(table, frame, factors)


def _without(frame: pd.DataFrame, is_left_out: pd.Series) -> pd.DataFrame:
    """Copies nothing in the usual case, in which no row is left out."""
    return frame[~is_left_out] if is_left_out.any() else frame


def _columns_of(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Before pandas 3, `frame[names]` would copy them."""
    return pd.DataFrame({name: frame[name] for name in names}, copy=False)
