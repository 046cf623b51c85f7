"""`torchband next`: an experiment whose only state is the user's log."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from torchband._base import checks
from torchband._cli.advice import by_study, by_vectors
from torchband._cli.advice.advice import Advice, warnings_as_notes
from torchband._cli.flags.next import VECTOR_RULES
from torchband._cli.output import as_json, lines_in_words, note, save_figure, show
from torchband._cli.tables.log_file import LogFile, announce_factors
from torchband._cli.tables.log_rows import Data
from torchband._cli.tables.sheet import Sheet
from torchband._cli.tables.table_file import TableFile
from torchband._cli.tables.writing import require_writable, write_table
from torchband._factors.limits import MOST_ASKS
from torchband._study.ranking import Objective

_LARGE_FRACTION = 0.1


def run(options: Namespace) -> None:
    _check_flags(options)
    on_vectors = options.stop in VECTOR_RULES
    log = LogFile(options, for_study=not on_vectors)
    with warnings_as_notes():
        advice = (by_vectors if on_vectors else by_study).advise(options, log)
    _note_pending(advice.data, log.table)
    if options.stop != "estimate":
        _note_large_epsilon(options.epsilon, advice.data, log)
    if options.out is not None:
        _draw(advice, options)
    if options.write is not None:
        _write_suggestions(options.write, advice, log.table)
    announce_factors(advice.factors, options.json)
    show(as_json(advice.as_dict()) if options.json else advice.prose)


def _check_flags(options: Namespace) -> None:
    if checks.integer("--count", options.count) > MOST_ASKS:
        raise ValueError(f"--count must be at most {MOST_ASKS:,}, got {options.count:,}")
    checks.integer("--seed", options.seed, minimum=0)
    if options.write is not None:
        require_writable(options.write)
    if options.minimize and options.stop == "estimate":
        raise ValueError("--minimize has no meaning for --stop estimate, which seeks no best")
    if options.items is not None and options.item is None:
        raise ValueError("--items needs --item, the name of the column that holds them")
    if [options.table, options.arms, options.items].count("-") > 1:
        raise ValueError("only one of LOG, --arms and --items can be standard input")
    only_for_studies = {
        "--factor": options.factor,
        "--categorical": options.categorical,
        "--bounds": options.bounds,
        "--terms": options.terms not in ("auto", "linear"),
        "--ideal": options.ideal is not None,
        "--item": options.item,
        "--block": options.block,
    }
    for flag, is_given in only_for_studies.items():
        if is_given and options.stop in VECTOR_RULES:
            raise ValueError(f"{flag} does not go with --stop {options.stop}; leave out --stop")


def _note_pending(data: Data, table: TableFile) -> None:
    if data.pending_lines:
        lines = lines_in_words(data.pending_lines)
        note(f"{table.name}, {lines}: taken as pending, since {data.target!r} is empty")


def _note_large_epsilon(epsilon: float, data: Data, log: LogFile) -> None:
    """An ε in the wrong units makes every candidate good enough."""
    sheet = log.table.source
    is_percent = isinstance(sheet, Sheet) and log.target in sheet.percent_columns
    hint = "a cell shown as 50% holds 0.5" if is_percent else "check that it is in their units"
    if data.is_yes_no and epsilon >= 1:
        note(f"--epsilon {epsilon:g} exceeds the range of the results, as a rate of 50% is 0.5")
    elif not data.is_yes_no and len(data.y) > 1 and epsilon > np.ptp(data.y):
        note(
            f"--epsilon {epsilon:g} exceeds the range of the results, {data.y.min():g} to "
            f"{data.y.max():g}, so any of them would count as the best; {hint}"
        )
    elif is_percent and epsilon >= _LARGE_FRACTION:
        note(f"--epsilon {epsilon:g} is {100 * epsilon:g} percentage points, as {hint}")


def _draw(advice: Advice, options: Namespace) -> None:
    if advice.ranking is None:
        note("drew no figure: a ranking needs candidates, and at least one row")
        return
    from matplotlib.figure import Figure  # slow to import, and needed only with --out

    from torchband.plot._effects import effects
    from torchband.plot._ranking import TOP, draw_ranking, size_for

    top = advice.ranking.head(TOP)
    goal = Objective(advice.data.target, options.minimize)
    options.out.mkdir(parents=True, exist_ok=True)
    save_figure(options.out / "ranking.png", lambda ax: draw_ranking(top, goal, ax), size_for(top))
    if advice.study is not None:
        effects(advice.study, figure=Figure()).savefig(options.out / "effects.png", dpi=150)


def _write_suggestions(path: Path, advice: Advice, log: TableFile) -> None:
    """Write the suggestions under the log's own header, with the results left empty."""
    if not advice.suggestions:
        note(f"wrote no {path}: nothing is left to measure")
        return
    rows = [[entry["values"].get(name) for name in log.header] for entry in advice.suggestions]
    if advice.labels is not None and log.has(advice.labels.column):
        place = log.column(advice.labels.column, "--label")
        for row, entry in zip(rows, advice.suggestions, strict=True):
            row[place] = entry["label"]
    write_table(path, [[name or None for name in log.header], *rows], log)
