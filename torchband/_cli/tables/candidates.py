"""Read a study's rows, and its candidates from --arms, --factor or the log's own levels."""

import csv
import re
from argparse import Namespace
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchband._cli.output import note
from torchband._cli.tables import kinds, numbers
from torchband._cli.tables.arms_file import ArmsFile, Labels
from torchband._cli.tables.items_file import listed_items, with_items
from torchband._cli.tables.kinds import Kind
from torchband._cli.tables.layout import tidy
from torchband._cli.tables.log_file import LogFile, dialect_of, kind_of_column
from torchband._cli.tables.log_rows import Data, read_log
from torchband._cli.tables.notes import note_possible_typos
from torchband._cli.tables.table_file import TableFile
from torchband._cli.tables.values import level_key, read_columns, respell
from torchband._factors.dataframes import all_combinations
from torchband._factors.factors import listed


class StudyInput(NamedTuple):
    data: Data
    candidates: pd.DataFrame
    """With the data's factors, and the same spelling of levels."""
    labels: Labels | None
    items: dict[Hashable, pd.Index] | None


def read_study_input(options: Namespace, log: LogFile) -> StudyInput:
    items = listed_items(options, log)
    if options.arms is None:
        data, candidates = _from_levels(options, log, items)
        labels = None
    else:
        arms = ArmsFile(options, log)
        data, candidates, labels = _from_arms(log, arms, options.label is not None, items)
    data, study_items = with_items(data, log)
    return StudyInput(data, _whole_as_integers(candidates), labels, study_items)


def read_settings(path: str, like: pd.DataFrame, options: Namespace) -> pd.DataFrame:
    """Read the columns of `like` from the file of --predict, with their levels spelt alike."""
    table = TableFile(path, list(like), dialect_of(options)._replace(sheet=None))
    table.remedy = "fill it in, or delete the row"
    columns = {table.column(name, "--predict"): cells for name, cells in like.items()}
    column_kinds = {column: kind_of_column(cells) for column, cells in columns.items()}
    frame = read_columns(table, column_kinds).set_axis(like.columns, axis=1)
    for (column, kind), name in zip(column_kinds.items(), like.columns, strict=True):
        if kind is not Kind.NUMBER:
            known = like[name].cat.remove_unused_categories().cat.categories
            frame[name] = respell(table, column, frame[name], kind, known, "the data's levels")
    return frame


def _from_levels(
    options: Namespace, log: LogFile, items: dict[int, pd.Index]
) -> tuple[Data, pd.DataFrame]:
    """The candidates are all combinations of the levels in --factor, and else in the log."""
    given = dict(_parse_factor(text, log) for text in options.factor or [])
    if len(given) < len(options.factor or []):
        raise ValueError(f"--factor must name each factor once, got {options.factor}")
    columns = sorted({*log.factors(keep=given), *given})
    factors = {column: log.kind(column, given.get(column)) for column in columns}
    header = log.table.header
    typed = {
        column: _typed_levels(header[column], levels, factors[column], log.table.match_case)
        for column, levels in given.items()
    }
    data = read_log(log, factors, levels=_categories(typed) | items)
    if not given:
        note_possible_typos(data.listed[[header[column] for column in factors]])
    log.note_nuisance_factors(column for column in factors if column not in given)
    levels = {}
    for column in factors:
        name = header[column]
        levels[name] = typed[column] if column in typed else data.listed[name].drop_duplicates()
        if not len(levels[name]):
            raise ValueError(
                f"{log.table.name} has no rows to show the levels of {name!r}; list them with "
                f"--factor '{name}=A,B,C', or the candidates with --arms. If it is no factor, "
                f"list the others in --features{log.hint(column)}"
            )
    try:
        return data, all_combinations(levels)
    except ValueError as error:
        raise ValueError(f"{error}, and pass it as --arms; the log itself will do") from None


def _from_arms(
    log: LogFile, arms: ArmsFile, label_is_given: bool, items: dict[int, pd.Index]
) -> tuple[Data, pd.DataFrame, Labels | None]:
    table = arms.table
    shared = [column for column in arms.logged if table.has(log.table.header[column])]
    if not log.chosen:
        arms.require_logged_numbers()
    places = {c: table.column(log.table.header[c], "--features") for c in log.chosen or shared}
    if not log.chosen:
        places = _without_names(log, arms, places, label_is_given)
    factors = {column: log.kind(column, table.sample(place)) for column, place in places.items()}
    candidates = read_columns(table, {places[column]: kind for column, kind in factors.items()})
    candidates.columns = [log.table.header[column] for column in factors]
    levels = {column: candidates[log.table.header[column]] for column in factors}
    data = read_log(log, factors, levels=_categories(levels) | items)
    if not log.chosen:
        _check_unlogged(log, arms, candidates.duplicated().any())
    labels = None if arms.label in places.values() else arms.labels()
    return data, candidates, labels


def _without_names(
    log: LogFile, arms: ArmsFile, places: dict[int, int], label_is_given: bool
) -> dict[int, int]:
    """Leave out remarks and IDs, and a label that the other factors determine."""
    reasons = {c: log.reason_to_leave_out(c) for c in places if c not in log.categorical}
    for column, place in places.items():
        others = {c: p for c, p in places.items() if c != column and not reasons.get(c)}
        if place == arms.label and others and column in reasons:
            is_label = label_is_given or _only_names(log, arms, column, others)
            reasons[column] = "the arms' names" if is_label else reasons[column]
    return {column: places[column] for column in log.without(list(places), reasons)}


def _only_names(log: LogFile, arms: ArmsFile, label: int, others: dict[int, int]) -> bool:
    """Whether the other factors tell the arms apart, and no logged row has another arm's name."""
    assert arms.label is not None

    def pairs(samples: list[list[str]]) -> list[tuple[tuple[str, ...], str]]:
        rows = zip(*([cell.casefold() for cell in cells] for cells in samples), strict=True)
        return [(row[1:], row[0]) for row in rows]

    listed_arms = pairs([arms.table.sample(place) for place in (arms.label, *others.values())])
    logged = pairs([log.table.sample(column) for column in (label, *others)])
    name_of = dict(listed_arms)
    agree = all(name_of.get(setting, name) == name for setting, name in logged if name)
    return agree and len(name_of) == len(listed_arms)


def _check_unlogged(log: LogFile, arms: ArmsFile, candidates_repeat: bool) -> None:
    """A column that only the arms have is left out, unless it is needed to tell them apart."""
    table = arms.table
    for column in arms.columns:
        name = table.header[column]
        if log.table.has(name) or column == arms.label:
            continue
        if candidates_repeat and not kinds.reason_to_leave_out(name, table.sample(column)):
            log.table.column(name, f"{table.name}, --label or --features")  # raises
        note(f"{table.name}: left out column {name!r}, which {log.table.name} does not have")


def _parse_factor(text: str, log: LogFile) -> tuple[int, list[str]]:
    signs = [index for index, letter in enumerate(text) if letter == "="]
    if not signs:
        raise ValueError(f"--factor must look like NAME=A,B,C, got {text!r}")
    sign = next((index for index in signs if log.table.has(text[:index])), signs[0])
    column = log.table.column(text[:sign], "--factor")
    if column in log.reserved:
        raise ValueError(
            f"--factor must not name the results, items or blocks, got {text[:sign]!r}"
        )
    cells = " ".join(text[sign + 1 :].split())
    unquoted = re.sub(r'"[^"]*"', "", cells)
    reader = csv.reader([cells], delimiter=";" if ";" in unquoted else ",", skipinitialspace=True)
    levels = list(map(tidy, next(reader)))
    if not levels or not all(levels):
        raise ValueError(f"--factor must have no empty level, got {text!r}")
    return column, levels


def _typed_levels(name: str, levels: list[str], kind: Kind, match_case: bool) -> pd.Series:
    if kind is not Kind.NUMBER:
        if len({level_key(level, kind, match_case) for level in levels}) < len(set(levels)):
            raise ValueError(
                f"--factor spells a level of {name!r} in two ways, got {listed(levels)}; "
                "if they differ, pass --match-case"
            )
        return pd.Series(levels, dtype="category")
    values = numbers.parse(levels, "," if any("," in level for level in levels) else ".")
    if np.isnan(values).any():
        raise ValueError(
            f"--factor has {levels[np.isnan(values).argmax()]!r} among the numbers of {name!r}; "
            "correct it, or see --categorical"
        )
    return pd.Series(values)


def _categories(levels: dict[int, pd.Series]) -> dict[int, pd.Index]:
    """The levels of those columns that are not numbers."""
    return {c: cells.cat.categories for c, cells in levels.items() if cells.dtype == "category"}


def _whole_as_integers(frame: pd.DataFrame) -> pd.DataFrame:
    """So that 105 is not shown as 105.0."""
    floats = frame.select_dtypes(float)
    is_whole = ((floats % 1 == 0) & (floats.abs() <= 2**53)).all()
    return frame.astype(dict.fromkeys(floats.columns[is_whole], "int64"))
