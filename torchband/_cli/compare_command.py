"""`torchband compare`."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from torchband._base import checks
from torchband._cli import compare_json, compare_text
from torchband._cli.output import as_json, note, save_figure, show
from torchband._cli.tables.candidates import read_settings
from torchband._cli.tables.log_file import announce_factors
from torchband._cli.tables.log_rows import Data, read_data
from torchband._cli.tables.notes import note_possible_typos
from torchband.bayes import TableFit
from torchband.bayes._coding import columns_used
from torchband.bayes._regress import fit_table
from torchband.bayes._table_fit import cautions, penalty_outweighs_residuals

_MOST_LINES_LISTED = 100


def run(options: Namespace) -> None:
    _check_flags(options)
    data = read_data(options, drop_missing=options.drop_missing)
    _check_data(data, options)
    note_possible_typos(data.settings)
    # Files and folders come before the fit, which may take a minute.
    new_rows = None
    if options.predict is not None:
        used = columns_used(data.settings, options.terms, data.target)
        new_rows = read_settings(options.predict, data.settings[used], options)
    if options.out is not None:
        options.out.mkdir(parents=True, exist_ok=True)

    is_learnt = options.regularizer == "evidence"
    fit = fit_table(
        data.settings,
        pd.Series(data.y, name=data.target),
        terms=options.terms,
        regularizer=options.regularizer,
        standardize=is_learnt if options.standardize is None else options.standardize,
        likelihood=options.likelihood,
        methods=options.method or (),
        intercept=not options.no_intercept,
        noise_std=options.noise_std,
        seed=options.seed,
    )
    if options.json:
        report = as_json(compare_json.report(fit, data, new_rows))
    else:
        report = compare_text.report(fit, data, options, new_rows)
    for caution in cautions(fit):
        note(caution)
    if not is_learnt and penalty_outweighs_residuals(fit):
        note("the penalty outweighs the residuals; try a smaller --regularizer, or evidence")
    if options.out is not None:
        _write_figures(fit, options.out, with_path=is_learnt)
    announce_factors(data.settings, options.json)
    show(report)


def _check_flags(options: Namespace) -> None:
    if options.regularizer != "evidence":
        checks.non_negative("--regularizer", options.regularizer)
    if options.likelihood == "student-t" and "exact" in (options.method or ()):
        raise ValueError(
            "--method must be nuts, svi or mean-field for --likelihood student-t, got exact: "
            "that posterior has no closed form"
        )
    if options.table == options.predict == "-":
        raise ValueError("DATA and --predict cannot both be standard input; give one as a file")


def _check_data(data: Data, options: Namespace) -> None:
    if data.dropped:
        note(_dropped_in_words(data.dropped))
    if not len(data.y):
        found = "none that is complete" if data.dropped else "only a header"
        raise ValueError(f"DATA must have at least one row, got {found}")
    if options.likelihood == "student-t" and data.is_yes_no:
        raise ValueError(
            f"--likelihood must be gaussian for the yes/no results in {data.target!r}, got "
            "student-t, which would take the rarer answer for an outlier"
        )


def _dropped_in_words(lines: list[int]) -> str:
    if len(lines) == 1:
        return f"left out 1 row with a missing cell, on line {lines[0]}"
    listed = ", ".join(map(str, lines[:_MOST_LINES_LISTED]))
    if len(lines) > _MOST_LINES_LISTED:
        listed += " and more, all of which --json lists"
    return f"left out {len(lines):,} rows with a missing cell, on lines {listed}"


def _write_figures(fit: TableFit, folder: Path, with_path: bool) -> None:
    # Matplotlib is slow to import, and is needed only with --out.
    from matplotlib.figure import Figure

    from torchband.plot._bayes import ellipses, intervals, size_of_intervals
    from torchband.plot._path import regularizer_path, stacked_panels

    size = size_of_intervals(fit.comparison)
    save_figure(folder / "intervals.png", lambda ax: intervals(fit, ax=ax), size)
    if len(fit.comparison.names) > 1:
        save_figure(folder / "ellipses.png", lambda ax: ellipses(fit, ax=ax))
    if with_path:
        figure = Figure(layout="constrained")
        regularizer_path(fit, axes=stacked_panels(figure))
        figure.savefig(folder / "path.png", dpi=150)
