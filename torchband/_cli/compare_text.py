"""What `torchband compare` prints, for a reader who runs experiments and is no statistician."""

import math
import textwrap
from argparse import Namespace
from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from torchband._base.text import table
from torchband._cli.tables.log_rows import Data
from torchband._factors.terms import NamedColumns
from torchband.bayes import Comparison, Posterior
from torchband.bayes._comparison import has_learnt_penalty, penalty, penalty_in_words

_WIDTH = 92
_MOST_ROWS_LISTED = 20
# A fit wins if its log density leads by both of these. The standard error of a lead under 4 is
# unreliable (Sivula, Magnusson, Matamoros and Vehtari, arXiv:2008.10296).
_CLEAR = 2  # standard errors
_LEAST_LEAD = 4
_TITLES = {"ridge": "ridge", "evidence": "learnt penalty", "student-t": "robust"}


def report(comparison: Comparison, data: Data, columns: NamedColumns, options: Namespace) -> str:
    parts = [
        _opening(data, columns),
        *_least_squares(comparison, options),
        *_posteriors(comparison),
        *_scores(comparison),
        *_discounted(comparison, data, columns.x),
        _legend(comparison, data),
    ]
    return "\n\n".join(parts)


def _opening(data: Data, columns: NamedColumns) -> str:
    sentences = [
        f"{len(data.y)} rows. An estimate is the change in {data.target} for one more unit of "
        "its term, with the other terms held fixed."
    ]
    if columns.baselines:
        levels = ", ".join(f"{name} = {level}" for name, level in columns.baselines.items())
        sentences.append(f"A level in [brackets] is measured against the baseline: {levels}.")
    if columns.intercept:
        sentences.append(f"The intercept is the {data.target} where every other term is 0.")
    return _paragraph(" ".join(sentences))


def _least_squares(comparison: Comparison, options: Namespace) -> Iterator[str]:
    plain = comparison.least_squares
    if plain is None:
        yield _paragraph(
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
    for name, posterior in comparison.posteriors.items():
        if name == "exact" and penalty(posterior) == 0 and comparison.least_squares is not None:
            continue  # it would repeat least squares
        title = _posterior_title(comparison, name, posterior)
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


def _posterior_title(comparison: Comparison, name: str, posterior: Posterior) -> str:
    strength = f"penalty {penalty_in_words(posterior)}"
    if has_learnt_penalty(posterior):
        strength = f"learnt {strength}"
    if posterior.df is not None:
        return f"Robust fit ({name}), {strength} (noise scale {posterior.noise_std:.4g})"
    if name == "exact":
        return f"Ridge, {strength}, with Bayesian intervals (noise s.d. {posterior.noise_std:.4g})"
    return f"The same model by {name} (KL {comparison.kl[name]:.2g} from the exact fit; 0 is best)"


def _coefficients(title: str, names: Sequence[str], columns: dict[str, Tensor]) -> str:
    rows = zip(names, *(values.tolist() for values in columns.values()), strict=True)
    return f"{title}\n{table(['term', *columns], rows, digits=5)}"


def _scores(comparison: Comparison) -> Iterator[str]:
    scores = [
        [_TITLES[name], penalty_in_words(comparison.models[name]), *map(float, score)]
        for name, score in comparison.scores.items()
    ]
    if scores:
        header = ["fit", "penalty", "typical error", "log density"]
        title = "Which predicts better? Each row is predicted from the others."
        yield f"{title}\n{table(header, scores)}"
    differences = []
    for (first, second), found in comparison.differences.items():
        verdict = "no clear winner"
        needed = max(_CLEAR * found.log_density_stderr.item(), _LEAST_LEAD)
        if found.log_density.abs() > needed:
            verdict = _TITLES[first if found.log_density > 0 else second]
        differences.append([f"{_TITLES[first]} - {_TITLES[second]}", *map(float, found), verdict])
    if differences:
        header = ["difference", "error", "std. error", "log density", "std. error", "better"]
        yield table(header, differences, digits=3)
    for remark in comparison.notes:
        yield _paragraph(f"Note: {remark}.")


def _discounted(comparison: Comparison, data: Data, x: np.ndarray) -> Iterator[str]:
    if comparison.discounted is None:
        return
    robust = comparison.models["student-t"]
    assert robust.row_weights is not None
    weights = robust.row_weights.numpy()
    found = comparison.discounted.numpy().nonzero()[0]
    if not len(found):
        yield "The robust fit discounts no row."
        return
    listed = np.sort(found[np.argsort(weights[found])[:_MOST_ROWS_LISTED]])
    expected = x[listed] @ robust.mean.numpy()
    rows = [
        [row + 1, *data.settings.iloc[row], data.y[row], fitted, f"{weights[row]:.2g}"]
        for row, fitted in zip(listed, expected, strict=True)
    ]
    header = ["row", *map(str, data.settings.columns), data.target, "expected", "weight"]
    title = "Rows that the robust fit discounts, counted from 1 below the header. Check them."
    if len(found) > len(listed):
        title += f"\nThese are the {len(listed)} furthest off, of {len(found)}."
    yield f"{title}\n{table(header, rows, digits=5)}"


def _legend(comparison: Comparison, data: Data) -> str:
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
        "pulls every estimate but the intercept towards 0, which steadies a fit to few rows. Its "
        "effect depends on the columns' units. Set it with --regularizer."
    )
    if comparison.scores:
        entries["typical error"] = f"the root mean square miss, in the units of {data.target}."
        entries["log density"] = (
            "how likely the fit found the rows that it had not seen; higher is better. A fit "
            f"wins if it leads by over {_LEAST_LEAD}, and by over {_CLEAR} standard errors."
        )
    if comparison.discounted is not None:
        entries["student-t"] = (
            "the robust fit. It withstands wild results in under a fifth of the rows, and may "
            "overlook them where there are more."
        )
    if comparison.discounted is not None and comparison.discounted.any():
        entries["weight"] = "how much a row counted; an ordinary one has about 1."
    indent = max(map(len, entries)) + 2
    return "\n".join(_paragraph(f"{key:{indent}}{text}", indent) for key, text in entries.items())


def _paragraph(text: str, indent: int = 0) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)
