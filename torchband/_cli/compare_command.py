"""`torchband compare`."""

from argparse import Namespace

import numpy as np

from torchband._base import checks
from torchband._cli import compare_json, compare_text
from torchband._cli.output import as_json, note, save_figure
from torchband._cli.tables.log_file import announce_factors
from torchband._cli.tables.log_rows import Data, read_data
from torchband._cli.tables.notes import note_possible_typos
from torchband._factors.terms import NamedColumns, named_columns
from torchband.bayes import Comparison, compare

_INTERCEPT = "intercept"


def run(options: Namespace) -> None:
    _check_flags(options)
    data = read_data(options)
    if not len(data.y):
        raise ValueError("DATA must have at least one row, got only a header")
    columns = _columns(data, options)
    _check_data(data, columns, options)
    note_possible_typos(data.settings)
    if options.out is not None:
        options.out.mkdir(parents=True, exist_ok=True)
    comparison = compare(
        columns.x,
        data.y,
        options.regularizer,
        noise_std=options.noise_std,
        methods=options.method or (),
        likelihood=options.likelihood,
        unpenalized=_unpenalized(columns),
        names=columns.names,
        seed=options.seed,
    )
    if options.regularizer != "evidence" and _penalty_decides(comparison, columns.x, data.y):
        note("the penalty outweighs the residuals; try a smaller --regularizer, or evidence")
    if options.out is not None:
        _write_figures(comparison, options)
        if options.regularizer == "evidence":
            _write_path(columns, data.y, options)
    announce_factors(data.settings, options.json)
    if options.json:
        print(as_json(compare_json.report(comparison, len(data.y), options)))
    else:
        print(compare_text.report(comparison, data, columns, options))


def _check_flags(options: Namespace) -> None:
    if options.regularizer != "evidence":
        checks.non_negative("--regularizer", options.regularizer)
    if options.likelihood == "student-t" and "exact" in (options.method or ()):
        raise ValueError(
            "--method must be nuts, svi or mean-field for --likelihood student-t, got exact: "
            "that posterior has no closed form"
        )


def _columns(data: Data, options: Namespace) -> NamedColumns:
    """With the intercept's column last, if there is one."""
    columns = named_columns(
        data.settings, options.terms, data.target, intercept=not options.no_intercept
    )
    if not columns.intercept:
        return columns
    if _INTERCEPT in columns.names:
        raise ValueError(
            f"a column is already named {_INTERCEPT!r}; pass --no-intercept, or leave it out "
            "with --features"
        )
    x = np.column_stack([columns.x, np.ones(len(data.y))])
    return columns._replace(names=[*columns.names, _INTERCEPT], x=x)


def _unpenalized(columns: NamedColumns) -> list[int]:
    return [-1] if columns.intercept else []


def _check_data(data: Data, columns: NamedColumns, options: Namespace) -> None:
    free = len(columns.names) if options.regularizer == 0 else len(_unpenalized(columns))
    if options.noise_std is None and len(data.y) < free + 2:
        raise ValueError(
            f"{free + 2} rows are needed to learn the noise's size, got {len(data.y)}; "
            "add rows, or pass --noise-std"
        )
    if options.likelihood == "student-t" and data.is_yes_no:
        raise ValueError(
            f"--likelihood must be gaussian for the yes/no results in {data.target!r}, got "
            "student-t, which would take the rarer answer for an outlier"
        )


def _penalty_decides(comparison: Comparison, x: np.ndarray, y: np.ndarray) -> bool:
    estimate = comparison.estimate
    penalties = comparison.posteriors["exact"].regularizer
    assert penalties is not None
    return bool((penalties * estimate**2).sum() > np.square(y - x @ estimate.numpy()).sum())


def _write_figures(comparison: Comparison, options: Namespace) -> None:
    from torchband.plot import ellipses, intervals  # slow to import, and needed only with --out

    count = len(comparison.names)
    width = 7 + 0.07 * max(map(len, comparison.names))
    height = min(1.8 + 0.35 * count, 100)
    save_figure(
        options.out / "intervals.png",
        lambda ax: intervals(comparison, ax=ax),
        (width, height),
    )
    if count > 1:
        save_figure(options.out / "ellipses.png", lambda ax: ellipses(comparison, ax=ax))


def _write_path(columns: NamedColumns, y: np.ndarray, options: Namespace) -> None:
    from matplotlib.figure import Figure  # slow to import, and needed only with --out

    from torchband.plot._path import regularizer_path, stacked_panels

    figure = Figure(layout="constrained")
    regularizer_path(
        columns.x,
        y,
        noise_std=options.noise_std,
        unpenalized=_unpenalized(columns),
        names=columns.names,
        axes=stacked_panels(figure),
    )
    figure.savefig(options.out / "path.png", dpi=150)
