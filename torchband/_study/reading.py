"""From a user's frames to a study's rows, asks and candidates."""

import difflib
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchband._factors.candidates import Candidates
from torchband._factors.dataframes import as_frame
from torchband._factors.factors import (
    Factor,
    column_of,
    encode,
    listed,
    plain_level,
    require_filled,
)
from torchband._factors.limits import MOST_CANDIDATES
from torchband._models.rows import NO_CANDIDATE, Rows
from torchband._study.options import AUTO, Options
from torchband._study.searches.protocol import NO_ITEM
from torchband._study.state import State


def checked_items(items: Any, options: Options, candidates: Candidates) -> Candidates | None:
    """Also checks that factors, items, block and target all have columns of their own."""
    names = [*candidates.names, options.target]
    if options.block in names:
        raise ValueError(f"block must be neither a factor nor the target, got {options.block!r}")
    if items is None:
        return None
    if options.block is not None:
        raise ValueError("items cannot be used with block: each item already has its own effect")
    if options.terms != AUTO:
        raise ValueError(
            "items cannot be used with terms, as candidates are then compared on their shared "
            f"items and not through a model of the factors, got terms={options.terms!r}"
        )
    if options.noise_std is not None:
        raise ValueError(
            "items cannot be used with noise_std: what matters is how the candidates' differences "
            "vary from item to item, and the study learns that"
        )
    if options.is_model_free and options.bounds is None:
        raise ValueError(
            "stop='model-free' needs bounds in a study with items, or one unseen item could "
            "overturn any lead"
        )
    if not isinstance(items, Mapping) or len(items) != 1:
        raise TypeError(
            "items must be a dict from the name of one column to its values, such as "
            f"{{'seed': range(20)}}, got {type(items).__name__}"
        )
    ((name, values),) = items.items()
    if name in names:
        raise ValueError(f"the items' column must be neither a factor nor the target, got {name!r}")
    if isinstance(values, Sized) and len(values) > MOST_CANDIDATES:
        raise ValueError(f"there may be {MOST_CANDIDATES:,} items, got {len(values):,}")
    return Candidates.of(items, options.target)


def with_told(state: State, frame: pd.DataFrame) -> tuple[State, dict[str, Warning]]:
    """The state after the rows of `frame`, and notes on how they were read."""
    options = state.options
    candidates, notes = _with_new_levels(state, frame)
    settings = encode(candidates.factors, frame)
    results = options.checked_results(column_of(frame, options.target))
    found = candidates.find(settings)
    unlisted = np.flatnonzero(found == NO_CANDIDATE)
    found[unlisted] = candidates.find(settings[unlisted], as_readings=True)
    readings = unlisted[found[unlisted] != NO_CANDIDATE]
    if len(readings):
        notes["readings"] = _reading_note(candidates, frame, settings, found, readings[0])
    block_labels, blocks = _blocks(state, frame)
    rows = Rows(settings, found, options.goal.sign * results, _items(state, frame), blocks)
    state = replace(state, candidates=candidates, block_labels=block_labels)
    if state.items is not None:
        notes |= _notes_on_pairs(state, rows, frame)
    return state.with_rows(rows), notes


def asks_in(state: State, rows: Any) -> np.ndarray:
    """(n, 2): the candidate and the item of each row. The candidate may be `NO_CANDIDATE`."""
    frame = as_frame("rows", rows)
    if not len(frame):
        return state.pending[:0]
    candidates, _ = _with_new_levels(state, frame)
    found = candidates.find(encode(candidates.factors, frame), as_readings=True)
    items = _items(state, frame)
    return np.column_stack([found, np.full_like(found, NO_ITEM) if items is None else items])


def matching_candidates(candidates: Candidates, settings: Any) -> np.ndarray:
    """(K,): which candidates agree with one of `settings` on every factor that it names."""
    frame = as_frame("settings", settings)
    if not len(frame):
        return np.zeros(len(candidates), dtype=bool)
    named = [i for i, factor in enumerate(candidates.factors) if factor.name in frame.columns]
    others = [name for name in frame.columns if name not in candidates.names]
    # Whole rows may bring other columns along. Otherwise a misspelt name would exclude too much.
    if not named or (others and len(named) < len(candidates.factors)):
        raise ValueError(
            f"settings must name only factors, which are {listed(candidates.names)}, "
            f"got {listed(others)}"
        )
    factors = [candidates.factors[index] for index in named]
    patterns = Candidates([f.name for f in factors], factors, candidates.settings[:, named])
    wanted = patterns.find(encode(factors, frame))
    if (wanted == NO_CANDIDATE).any():
        row = frame[patterns.names].iloc[[wanted.argmin()]].to_dict("records")[0]
        raise ValueError(f"settings must each match a candidate, got {row}")
    return np.isin(patterns.find(candidates.settings[:, named]), wanted)


def labelled_rows(state: State, labels: Any) -> np.ndarray:
    """(n,): which rows have one of the labels."""
    if isinstance(labels, pd.DataFrame):
        raise TypeError(
            "labels must come from the index of `study.rows`, got a frame; pass its .index"
        )
    given = labels.tolist() if hasattr(labels, "tolist") else labels
    given = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for label in given:
        if isinstance(label, bool) or not isinstance(label, numbers.Integral):
            raise TypeError(
                f"labels must be whole numbers from the index of `study.rows`, got {label!r}"
            )
    unknown = sorted(set(given) - set(state.labels.tolist()))
    if unknown:
        raise ValueError(f"labels must be in the index of `study.rows`, got {listed(unknown)}")
    return np.isin(state.labels, given)


def _with_new_levels(state: State, frame: pd.DataFrame) -> tuple[Candidates, dict[str, Warning]]:
    candidates = state.candidates
    factors = []
    notes = {}
    for known in candidates.factors:
        factor = known.with_levels_of(column_of(frame, known.name))
        factors.append(factor)
        if factor is not known:
            kind = f"new levels of {factor.name!r} after {state.told} rows"
            notes[kind] = _new_levels_note(known, factor.levels[len(known.levels) :], frame)
    if notes:
        candidates = Candidates(candidates.names, factors, candidates.settings)
    return candidates, notes


def _new_levels_note(factor: Factor, added: np.ndarray, frame: pd.DataFrame) -> Warning:
    """A level that differs from a known one only in case, spaces or type is refused instead."""
    spellings = {_plain_spelling(level): level for level in factor.levels}
    column = frame[factor.name]
    is_respelt = column.isin([level for level in added if _plain_spelling(level) in spellings])
    factor.encode(column[is_respelt])  # which raises for the first of them
    close = difflib.get_close_matches(_plain_spelling(added[0]), spellings, n=1)
    typo = f"a typo for {spellings[close[0]]!r}" if close else "a typo"
    return UserWarning(
        f"no candidate has {factor.name!r} = {listed(added)}. Those rows are kept, and inform "
        f"the other factors. If {added[0]!r} is {typo}, forget its rows and tell them again"
    )


def _plain_spelling(level: Any) -> str:
    return "".join(str(level).casefold().split())


def _reading_note(
    candidates: Candidates, frame: pd.DataFrame, settings: np.ndarray, found: np.ndarray, row: int
) -> Warning:
    levels = candidates.settings[found[row]]
    column = int(np.argmax(np.abs(settings[row] - levels) / np.maximum(np.abs(levels), 1e-300)))
    return UserWarning(
        f"{candidates.factors[column].name!r} in row {frame.index[row]} is "
        f"{settings[row, column]:.10g}, which counts as its level {levels[column]:.10g}. So does "
        "any number that differs from a level by under a tenth of both its size and its distance "
        "from the next level"
    )


def _items(state: State, frame: pd.DataFrame) -> np.ndarray | None:
    if state.items is None:
        return None
    found = state.items.find(encode(state.items.factors, frame))
    if (found == NO_CANDIDATE).any():
        row = int(found.argmin())
        (factor,) = state.items.factors
        raise ValueError(
            f"{factor.name!r} in row {frame.index[row]} must be one of the items "
            f"{listed(factor.levels)}, got {frame[factor.name].iloc[row]}"
        )
    return found


def _notes_on_pairs(state: State, rows: Rows, frame: pd.DataFrame) -> dict[str, Warning]:
    """On new rows that are no candidate, and on those whose pair has been told before."""
    assert state.items is not None
    notes: dict[str, Warning] = {}
    is_listed = rows.candidates != NO_CANDIDATE
    if not is_listed.all():
        notes["unlisted"] = UserWarning(
            f"row {frame.index[is_listed.argmin()]} is no candidate. Such rows are kept, but in a "
            "study with items they inform nothing"
        )
    earlier, new = (told.candidates * len(state.items) + told.items for told in (state.rows, rows))
    pairs = np.sort(np.concatenate([earlier, new]))
    repeated = pairs[1:][pairs[1:] == pairs[:-1]]
    repeats = np.flatnonzero(is_listed & np.isin(new, repeated))
    if len(repeats):
        row = frame[[*state.candidates.names, *state.items.names]].iloc[repeats[-1:]]
        notes["told twice"] = UserWarning(
            f"{row.to_dict('records')[0]} has been told twice or more. The results of any such "
            "pair of candidate and item are averaged, and count as one score"
        )
    return notes


def _blocks(state: State, frame: pd.DataFrame) -> tuple[tuple[Hashable, ...], np.ndarray | None]:
    """All labels so far, and each row's index among them. A label such as a date becomes text."""
    name = state.options.block
    if name is None:
        return (), None
    column = column_of(frame, name)
    require_filled(column)
    codes, found = pd.factorize(column)
    index_of = {label: index for index, label in enumerate(state.block_labels)}
    indices = [index_of.setdefault(_block_label(name, label), len(index_of)) for label in found]
    return tuple(index_of), np.array(indices, dtype=np.int64)[codes]


def _block_label(name: Hashable, label: Any) -> Hashable:
    try:
        return plain_level(name, label)
    except TypeError:
        return str(label).removesuffix(" 00:00:00")  # a date and its midnight are one day
