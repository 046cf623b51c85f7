"""What `torchband compare` prints, for a reader who runs experiments and is no statistician."""

import math
from argparse import Namespace
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from torchband._base.text import paragraph, table
from torchband._cli.tables.log_rows import Data
from torchband.bayes import Comparison, TableFit
from torchband.bayes._comparison import describe, fit_names, penalty, penalty_in_words
from torchband.bayes._leave_one_out import CLEAR_LEAD, CLEAR_STDERRS
from torchband.bayes._table_fit import introduction

_MOST_ROWS_LISTED = 20
_MOST_FACTORS_LISTED = 4  # beside predictions; with more, the row's number must do


def report(fit: TableFit, data: Data, options: Namespace, new_rows: pd.DataFrame | None) -> str:
    comparison = fit.comparison
    parts = [
        paragraph(introduction(fit)),
        *_least_squares(comparison, options),
        *_posteriors(comparison),
        *_scores(comparison),
        *_discounted(fit, data),
        *_predictions(fit, new_rows),
        _legend(fit, data, options),
    ]
    return "\n\n".join(parts)


def _least_squares(comparison: Comparison, options: Namespace) -> Iterator[str]:
    plain = comparison.least_squares
    if plain is None:
        yield paragraph(
            "There is no ordinary least-squares fit: the rows are too few, or cannot tell some "
            "terms apart. What follows leans on the penalty."
        )
        return
    kind = "t" if options.noise_std is None else "normal"
    title = f"Least squares, with ordinary {kind} intervals (noise s.d. {plain.noise_std:.4g})"
    columns = {
        "estimate": plain.estimate,
        "std. error": plain.stderr,
        "95% low": plain.low,
        "95% high": plain.high,
    }
    if comparison.confidence_set is not None:
        columns["anytime +/-"] = comparison.confidence_widths
    yield _coefficients(title, comparison.names, columns)


def _posteriors(comparison: Comparison) -> Iterator[str]:
    for key, name in fit_names(comparison).items():
        posterior = comparison.posteriors[key]
        if key == "exact" and penalty(posterior) == 0 and comparison.least_squares is not None:
            continue  # it would repeat least squares
        title = f"{name}: {describe(posterior)}, with Bayesian intervals"
        if key != "exact" and key in comparison.kl:
            title = f"{name}: KL {comparison.kl[key]:.2g} from the exact fit, where 0 is best"
        if penalty(posterior) == math.inf:
            yield f"{title}\nNo term has an effect that stands out from the noise."
            continue
        low, high = posterior.interval(1 - comparison.delta)
        columns = {
            "estimate": posterior.mean,
            "s.d.": posterior.stddev,
            "95% low": low,
            "95% high": high,
        }
        yield _coefficients(title, comparison.names, columns)


def _coefficients(title: str, names: Sequence[str], columns: dict[str, Tensor]) -> str:
    rows = zip(names, *(values.tolist() for values in columns.values()), strict=True)
    return f"{title}\n{table(['term', *columns], rows, digits=5)}"


def _scores(comparison: Comparison) -> Iterator[str]:
    scores = [
        [name, penalty_in_words(comparison.models[name]), *map(float, score)]
        for name, score in comparison.scores.items()
    ]
    if scores:
        header = ["fit", "penalty", "typical error", "log density"]
        title = "Which predicts better? Each row is predicted from the others."
        yield f"{title}\n{table(header, scores)}"
    differences = []
    for (first, second), found in comparison.differences.items():
        verdict = "no clear winner"
        if found.is_clear:
            verdict = first if found.log_density > 0 else second
        differences.append([f"{first} - {second}", *map(float, found), verdict])
    if differences:
        header = ["difference", "error", "std. error", "log density", "std. error", "better"]
        yield table(header, differences, digits=3)
    for remark in comparison.notes:
        yield paragraph(f"Note: {remark}.")


def _discounted(fit: TableFit, data: Data) -> Iterator[str]:
    comparison = fit.comparison
    if comparison.discounted is None:
        return
    robust = comparison.models["student-t"]
    assert robust.row_weights is not None
    weights = robust.row_weights.numpy()
    found = comparison.discounted.numpy().nonzero()[0]
    if not len(found):
        yield "student-t discounts no row."
        return
    listed = np.sort(found[np.argsort(weights[found])[:_MOST_ROWS_LISTED]])
    expected = fit.predict(data.settings.iloc[listed])["mean"]
    rows = [
        [
            data.settings.index[row] + 1,
            *data.settings.iloc[row],
            data.y[row],
            fitted,
            f"{weights[row]:.2g}",
        ]
        for row, fitted in zip(listed, expected, strict=True)
    ]
    header = ["row", *map(str, data.settings.columns), data.target, "expected", "weight"]
    title = "Rows that student-t discounts, counted from 1 below the header. Check them."
    if len(found) > len(listed):
        title += f"\nThese are the {len(listed)} furthest off, of {len(found)}."
    yield f"{title}\n{table(header, rows, digits=5)}"


def _predictions(fit: TableFit, rows: pd.DataFrame | None) -> Iterator[str]:
    if rows is None:
        return
    settings = rows if len(rows.columns) <= _MOST_FACTORS_LISTED else rows[[]]
    header = ["row", *map(str, settings.columns)]
    header += ["predicted", "95% low", "95% high", "new low", "new high"]
    pairs = zip(settings.itertuples(), fit.predict(rows).itertuples(index=False), strict=True)
    lines = [[row + 1, *setting, *numbers] for (row, *setting), numbers in pairs]
    title = f"Predictions of {fit.target}, by {fit_names(fit.comparison)[fit._key]}"
    yield f"{title}\n{table(header, lines, digits=5)}"


def _legend(fit: TableFit, data: Data, options: Namespace) -> str:
    comparison = fit.comparison
    entries = {
        "std. error, s.d.": "how far an estimate may be off, by chance alone.",
        "95% low to high": "the values that fit the data. If 0 is not among them, the term has a "
        "clear effect. They assume that the number of rows was fixed beforehand.",
    }
    if data.is_yes_no:
        entries["95% low to high"] += " For yes/no results they are approximate."
    if comparison.least_squares is not None and comparison.confidence_set is not None:
        entries["anytime +/-"] = (
            "a wider margin that holds for all terms at once, even if you look after every row "
            "and stop when you like."
        )
    entries["penalty"] = (
        "pulls every estimate but the intercept towards 0, which steadies a fit to few rows."
    )
    if not fit.standardized:
        entries["penalty"] += " Its effect depends on the columns' units, unless you --standardize."
    entries["ridge"] = "the fit with a fixed penalty: the number given to --regularizer, or 1."
    entries["evidence"] = "the fit whose penalty is learnt from the rows."
    if comparison.scores:
        entries["typical error"] = f"the root mean square miss, in the units of {data.target}."
        entries["log density"] = (
            "how likely the fit found the rows that it had not seen; higher is better. A fit "
            f"wins if it leads by over {CLEAR_LEAD}, and by over {CLEAR_STDERRS} standard errors."
        )
    if comparison.discounted is not None:
        entries["student-t"] = (
            "the fit that withstands wild results in under a fifth of the rows. It may "
            "overlook them where there are more."
        )
    if comparison.discounted is not None and comparison.discounted.any():
        entries["weight"] = "how much a row counted; an ordinary one has about 1."
    if options.predict is not None:
        entries["new low to high"] = (
            "where a single new result should fall 95% of the time. The narrower 95% low to high "
            "is for the mean of many such results."
        )
    indent = max(map(len, entries)) + 2
    return "\n".join(paragraph(f"{key:{indent}}{text}", indent) for key, text in entries.items())
