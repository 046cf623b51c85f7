"""Advice from a `Study` of named factors."""

from argparse import Namespace
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from torchband._base.text import enumeration, table
from torchband._cli.advice.advice import Advice, in_flags
from torchband._cli.output import note
from torchband._cli.tables.candidates import StudyInput, read_study_input
from torchband._cli.tables.log_file import LogFile
from torchband._cli.tables.log_rows import Data
from torchband._factors.candidates import Candidates
from torchband._factors.factors import encode
from torchband._study.options import AUTO
from torchband._study.study import Study, expect, standing
from torchband._study.summary import level_text

_MOST_LISTED_SINGLY = 24


def advise(options: Namespace, log: LogFile) -> Advice:
    given = read_study_input(options, log)
    study = _study(options, log, given)
    _note_design(options, given, study)
    on_arms = options.arms is not None
    chosen = [study.best] if study.done else study.ask(options.count).to_dict("records")
    entries = _entries(chosen, given, on_arms)
    paragraphs = [str(study)]
    if given.labels and study.count:
        leader = _entries([study.best], given, on_arms)[0]
        paragraphs.append(f"The leader is the arm {leader['label']!r}.")
    if not entries:
        paragraphs.append("Nothing more can be measured until the pending results are in.")
    elif not study.done:
        paragraphs += ["Measure next:", _listing(entries)]
    _, shortfall, needs = standing(study)
    return Advice(
        data=given.data,
        factors=given.candidates,
        labels=given.labels,
        done=study.done,
        accuracy=study.accuracy,
        shortfall=shortfall,
        answer=entries[0] if study.done else None,
        suggestions=[] if study.done else entries,
        ranking=study.ranking() if study.count else None,
        prose="\n\n".join(paragraphs),
        needs=needs,
        study=study,
    )


def _study(options: Namespace, log: LogFile, given: StudyInput) -> Study:
    data = given.data
    # Nothing records earlier asks, so the log's length keeps each call from repeating the last
    # one's random choices. It must not change the seed under "auto", as that orders the items.
    seed_shift = 0 if options.terms == AUTO else len(data.y)
    bounds = _bounds(options.bounds, log, data)
    try:
        study = Study(
            given.candidates,
            data.target,
            epsilon=options.epsilon,
            delta=options.delta,
            minimize=options.minimize,
            terms=options.terms,
            stop=options.stop,
            noise_std=options.noise_std,
            bounds=bounds,
            seed=options.seed + seed_shift,
            ideal=options.ideal,
            items=given.items,
            block=None if log.block is None else log.table.header[log.block],
        )
    except ValueError as error:
        raise ValueError(in_flags(str(error))) from None
    log.table.close()
    rows = pd.DataFrame({**data.settings, data.target: data.y}, copy=False)
    rows.index += 1  # so that the study's notes count rows as a reader does
    study.tell(rows)
    expect(study, data.pending, earlier_asks=len(data.y) - seed_shift)
    return study


def _note_design(options: Namespace, given: StudyInput, study: Study) -> None:
    if given.items and options.items is None:
        (items,) = given.items.values()
        note(
            f"the answer is about the {len(items):,} items in the log; if there are others, list "
            "them all in a file for --items"
        )
    if options.block is not None and options.count == 1 and not study.done:
        note(
            "a block with only one row compares nothing; measure this setting in a block that has "
            "other rows, or pass a --count of 2 or more"
        )


def _bounds(given: list[float] | None, log: LogFile, data: Data) -> tuple[float, float] | None:
    if given is None:
        return (0, 1) if data.is_yes_no else None
    low, high = given
    is_outside = (data.y < low) | (data.y > high)
    if low < high and is_outside.any():
        row = int(data.settings.index[is_outside.argmax()])
        raise ValueError(f"{log.table.quote(row, log.target)} lies outside --bounds")
    return low, high


def _entries(chosen: list[Any], given: StudyInput, on_arms: bool) -> list[dict[str, Any]]:
    if not on_arms:
        return [{"values": values} for values in chosen]
    arms = _first_arms(given.candidates, pd.DataFrame(chosen)) if chosen else []
    return [
        {
            "arm": arm,
            "label": given.labels.texts[arm] if given.labels else None,
            "values": values,
        }
        for arm, values in zip(arms, chosen, strict=True)
    ]


def _first_arms(arms: pd.DataFrame, settings: pd.DataFrame) -> list[int]:
    """The first row of --arms that has each setting, up to rounding."""
    candidates = Candidates.of(arms, target=None)
    _, first = np.unique(candidates.find(encode(candidates.factors, arms)), return_index=True)
    return first[candidates.find(encode(candidates.factors, settings))].tolist()


def _listing(entries: list[dict[str, Any]]) -> str:
    """Names are never shortened here, since the user must set up exactly these."""
    header = list(entries[0]["values"])
    rows = [list(map(level_text, entry["values"].values())) for entry in entries]
    if entries[0].get("label") is not None:
        header = ["arm", *header]
        rows = [[entry["label"], *row] for entry, row in zip(entries, rows, strict=True)]
    if len(rows) > _MOST_LISTED_SINGLY:
        header.append("times")
        rows = [[*row, f"{times:,}"] for row, times in Counter(map(tuple, rows)).most_common()]
    whole = table(header, rows, fit=False)
    if whole == table(header, rows):
        return whole
    return "\n".join(
        enumeration(f"{number}.", map("{} = {}".format, header, row))
        for number, row in enumerate(rows, 1)
    )
