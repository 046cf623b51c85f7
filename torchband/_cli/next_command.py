"""`torchband next`: an experiment whose only state is the user's log."""

from argparse import Namespace
from pathlib import Path

from torchband._base import checks
from torchband._cli.advice import by_study, by_vectors
from torchband._cli.advice.advice import Advice
from torchband._cli.flags.next import VECTOR_RULES
from torchband._cli.output import as_json, note, save_figure
from torchband._cli.tables.log_file import LogFile, announce_factors
from torchband._cli.tables.table_file import TableFile
from torchband._cli.tables.writing import write_table
from torchband._study.ranking import Objective


def run(options: Namespace) -> None:
    _check_flags(options)
    on_vectors = options.stop in VECTOR_RULES
    log = LogFile(options, find_trials=not on_vectors)
    advice = (by_vectors if on_vectors else by_study).advise(options, log)
    if options.out is not None:
        _draw(advice, options)
    if options.write is not None:
        _write_suggestions(options.write, advice, log.table)
    announce_factors(advice.factors, options.json)
    print(as_json(advice.as_dict()) if options.json else advice.prose)


def _check_flags(options: Namespace) -> None:
    checks.integer("--count", options.count)
    checks.integer("--seed", options.seed, minimum=0)
    if options.write is not None and options.write.exists():
        raise ValueError(
            f"--write must name a new file, and {options.write} exists; it may hold results, so "
            "move or delete it yourself"
        )
    if options.minimize and options.stop == "estimate":
        raise ValueError("--minimize has no meaning for --stop estimate, which seeks no best")
    only_for_studies = {
        "--factor": options.factor,
        "--categorical": options.categorical,
        "--bounds": options.bounds,
        "--terms": options.terms != "linear",
    }
    for flag, is_given in only_for_studies.items():
        if is_given and options.stop in VECTOR_RULES:
            raise ValueError(f"{flag} does not go with --stop {options.stop}; leave out --stop")


def _draw(advice: Advice, options: Namespace) -> None:
    if advice.ranking is None:
        note("drew no figure: a ranking needs candidates, and at least one row")
        return
    from torchband.plot._ranking import TOP, draw_ranking, size_for  # slow to import

    top = advice.ranking.head(TOP)
    goal = Objective(advice.data.target, options.minimize)
    options.out.mkdir(parents=True, exist_ok=True)
    save_figure(options.out / "ranking.png", lambda ax: draw_ranking(top, goal, ax), size_for(top))


def _write_suggestions(path: Path, advice: Advice, log: TableFile) -> None:
    """Write the suggestions under the log's own header, with the results left empty."""
    if advice.done:
        note(f"wrote no {path}: nothing is left to measure")
        return
    rows = [[entry["values"].get(name, "") for name in log.header] for entry in advice.suggestions]
    if advice.labels is not None and log.has(advice.labels.column):
        place = log.column(advice.labels.column, "--label")
        for row, entry in zip(rows, advice.suggestions, strict=True):
            row[place] = entry["label"]
    write_table(path, [log.header, *rows], log)
