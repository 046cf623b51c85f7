"""Read a study's rows, and its candidates from --arms, --factor or the log's own levels."""

import csv
from argparse import Namespace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchband._cli.output import note
from torchband._cli.tables import kinds, numbers
from torchband._cli.tables.arms_file import ArmsFile, Labels
from torchband._cli.tables.kinds import Kind
from torchband._cli.tables.layout import tidy
from torchband._cli.tables.log_file import Data, LogFile
from torchband._cli.tables.notes import note_nuisance_factors, note_possible_typos
from torchband._cli.tables.values import level_key, read_columns
from torchband._factors.dataframes import all_combinations
from torchband._factors.factors import listed


class StudyInput(NamedTuple):
    data: Data
    candidates: pd.DataFrame
    """With the same columns as the data's settings, and the same spelling of levels."""
    labels: Labels | None


def read_study_input(options: Namespace, log: LogFile) -> StudyInput:
    if options.arms is not None:
        return _from_arms(log, ArmsFile(options, log), options.label is not None)
    given = dict(_parse_factor(text, log) for text in options.factor or [])
    if len(given) < len(options.factor or []):
        raise ValueError(f"--factor must name each factor once, got {options.factor}")
    columns = sorted({*log.factors(keep=given), *given})
    factors = {column: log.kind(column, given.get(column)) for column in columns}
    data = log.read(factors)
    if not given:
        note_possible_typos(data.settings)
        if not options.features:
            note_nuisance_factors(data.settings)
    levels = {}
    for column, kind in factors.items():
        name = log.table.header[column]
        if column in given:
            levels[name] = _typed_levels(name, given[column], kind, log.table.match_case)
            _respell(log, data, column, kind, levels[name])
        elif len(data.y):
            levels[name] = data.settings[name].drop_duplicates()
        else:
            raise ValueError(
                f"{log.table.name} has no rows to show the levels of {name!r}; list them with "
                f"--factor '{name}=A,B,C', or the candidates with --arms"
            )
    return StudyInput(data, _whole_as_integers(all_combinations(levels)), None)


def _from_arms(log: LogFile, arms: ArmsFile, label_is_given: bool) -> StudyInput:
    table = arms.table
    shared = [column for column in arms.logged if table.has(log.table.header[column])]
    if not log.chosen:
        arms.require_logged_numbers()
    places = {c: table.column(log.table.header[c], "--features") for c in log.chosen or shared}
    if not log.chosen:
        places = _without_names(log, arms, places, label_is_given)
    factors = {column: log.kind(column, table.sample(place)) for column, place in places.items()}
    data = log.read(factors)
    candidates = read_columns(table, {places[column]: kind for column, kind in factors.items()})
    candidates.columns = data.settings.columns
    if not log.chosen:
        _check_unlogged(log, arms, candidates.duplicated().any())
    for column, kind in factors.items():
        _respell(log, data, column, kind, candidates[log.table.header[column]])
    labels = None if arms.label in places.values() else arms.labels()
    return StudyInput(data, _whole_as_integers(candidates), labels)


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
    if column in (log.target, log.trials):
        raise ValueError(f"--factor must not name the results, got {text[:sign]!r}")
    cells = " ".join(text[sign + 1 :].split())
    reader = csv.reader([cells], delimiter=";" if ";" in cells else ",", skipinitialspace=True)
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


def _respell(log: LogFile, data: Data, column: int, kind: Kind, levels: pd.Series) -> None:
    """Spell the log's levels as the candidates do. One that they lack is an error."""
    if kind is Kind.NUMBER:
        return
    table = log.table
    known = levels.cat.categories
    index_of = {level_key(level, kind, table.match_case): i for i, level in enumerate(known)}
    logged = data.settings[table.header[column]].cat
    keys = [level_key(level, kind, table.match_case) for level in logged.categories]
    codes = np.array([index_of.get(key, -1) for key in keys], dtype=int)[logged.codes]
    if (codes < 0).any():
        row = int(data.settings.index[codes.argmin()])
        raise ValueError(
            f"{table.quote(row, column)} is none of the candidates' levels, {listed(known)}; "
            "correct it, or add it to them"
        )
    data.settings[table.header[column]] = pd.Categorical.from_codes(codes, known)


def _whole_as_integers(frame: pd.DataFrame) -> pd.DataFrame:
    """So that 105 is not shown as 105.0."""
    floats = frame.select_dtypes(float)
    is_whole = ((floats % 1 == 0) & (floats.abs() <= 2**53)).all()
    return frame.astype(dict.fromkeys(floats.columns[is_whole], "int64"))
