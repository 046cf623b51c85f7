"""`torchband compare`."""

from argparse import Namespace

import numpy as np

import torchband as tb
from torchband import _checks
from torchband._cli.output import as_json, note, save_figure
from torchband._cli.tables.selection import announce_factors, read_data
from torchband._study.terms import named_columns

_INTERCEPT = "intercept"


def run(options: Namespace) -> None:
    data = read_data(options)
    y = data.y
    if not len(y):
        raise ValueError("DATA must have at least one row, got only a header")
    names, x, intercept, _ = named_columns(
        data.settings, options.terms, data.target, intercept=not options.no_intercept
    )
    regularizer = [_checks.non_negative("--regularizer", options.regularizer)] * len(names)
    if intercept:
        if _INTERCEPT in names:
            raise ValueError(
                f"a column is already named {_INTERCEPT!r}; pass --no-intercept, or leave it out "
                "with --features"
            )
        names, regularizer = [*names, _INTERCEPT], [*regularizer, 0.0]
        x = np.column_stack([x, np.ones(len(y))])
    fewest = 2 + regularizer.count(0)
    if options.noise_std is None and len(y) < fewest:
        raise ValueError(
            f"{fewest} rows are needed to learn the noise's size, got {len(y)}; "
            "add rows, or pass --noise-std"
        )
    if options.out is not None:
        options.out.mkdir(parents=True, exist_ok=True)
    comparison = tb.bayes.compare(
        x,
        y,
        regularizer,
        noise_std=options.noise_std,
        methods=options.method or (),
        names=names,
        seed=options.seed,
    )
    estimate = comparison.estimate.numpy()
    if regularizer @ estimate**2 > np.square(y - x @ estimate).sum():
        note("the penalty outweighs the residuals; try a smaller --regularizer")
    if options.out is not None:
        _write_figures(comparison, options)
    announce_factors(data.settings, options.json)
    if options.json:
        posterior = comparison.posteriors[(options.method or ["exact"])[-1]]
        columns = comparison.estimate, posterior.mean, posterior.stddev
        coefficients = {
            name: {"ridge": ridge, "posterior_mean": mean, "posterior_std": std}
            for name, ridge, mean, std in zip(names, *(c.tolist() for c in columns), strict=True)
        }
        print(as_json({"rows": len(y), "coefficients": coefficients}))
    else:
        print(f"{len(y)} rows, regularizer {options.regularizer:g}\n\n{comparison}")


def _write_figures(comparison: "tb.bayes.Comparison", options: Namespace) -> None:
    count = len(comparison.names)
    size = 7 + 0.07 * max(map(len, comparison.names)), min(1.8 + 0.35 * count, 100)
    save_figure(
        options.out / "intervals.png", lambda ax: tb.plot.intervals(comparison, ax=ax), size
    )
    if count > 1:
        save_figure(options.out / "ellipses.png", lambda ax: tb.plot.ellipses(comparison, ax=ax))
