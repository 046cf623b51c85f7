"""`regress`, which fits a table as it comes. `torchband compare` fits through it too."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchband._base import checks
from torchband._estimation.regularizer import Regularizer
from torchband._estimation.statistics import sufficient_statistics
from torchband._factors.dataframes import as_frame
from torchband._factors.factors import as_numbers, listed
from torchband.bayes._coding import Coding, require_complete
from torchband.bayes._compare import METHODS, inferences_for
from torchband.bayes._fit import infer
from torchband.bayes._gaussian import solve
from torchband.bayes._regression import Regression, checked_df, is_learnt
from torchband.bayes._table_fit import TableFit

# In fewer rows, a factor may well have had another level each time.
_FEWEST_ROWS_TO_TELL_IDS = 8


def regress(
    table: Any,
    target: Hashable,
    *,
    terms: str = "linear",
    regularizer: float | str = "evidence",
    standardize: bool = True,
    likelihood: str = "gaussian",
    method: str | None = None,
    intercept: bool = True,
    noise_std: float | None = None,
    seed: int = 0,
) -> TableFit:
    """Fit a table's target to its other columns, and report in the table's own units.

    Numbers are quantities. Words, booleans and categorical columns are categories, whose levels
    are measured against the first in sorted order.

    Args:
        table: a pandas or polars DataFrame, or a dict of columns, with no missing cells.
        target: the column of results, which holds numbers or booleans.
        terms: "linear", "interactions", "quadratic", or a formula such as "a * b + log(c)".
            Columns that a formula does not mention are ignored.
        regularizer: the penalty, on the scale of scikit-learn's `Ridge(alpha=...)`, or "evidence"
            to learn it from the rows. At 0 the fit is ordinary least squares.
        standardize: whether the penalty sees each term with a standard deviation of 1, so that
            the columns' units do not decide the fit.
        likelihood: "gaussian", or "student-t" for results with outliers.
        method: "exact", "svi", "mean-field" or "nuts". By default it is "exact" for Gaussian
            noise, and "nuts" for Student-t noise, where "svi" is far quicker.
        intercept: whether to add one. It is never penalised.
        noise_std: the noise's size, or None to infer it.
        seed: for SVI and NUTS.

    Returns:
        The fit, which prints as a table, predicts new rows, and scores itself against ridge.

    Raises:
        ValueError: if a cell is missing, the rows are too few, or the terms make more than 2,000
            columns; or if the penalty is 0 and the rows cannot tell some terms apart.

    Examples:
        >>> import torchband as tb
        >>> table = {
        ...     "dose": [1, 2, 3, 1, 2, 3],
        ...     "tube": ["a", "a", "a", "b", "b", "b"],
        ...     "signal": [3.1, 4.9, 7.2, 4.0, 6.1, 7.9],
        ... }
        >>> fit = tb.bayes.regress(table, "signal")
        >>> fit.summary()["mean"].round(1).to_dict()
        {'dose': 2.0, 'tube[b]': 0.9, 'intercept': 1.1}
        >>> fit.predict({"dose": [2.5], "tube": ["b"]}).round(1)
           mean  low  high  new_low  new_high
        0   7.0  6.8   7.2      6.6       7.4
    """
    frame = as_frame("table", table)
    if not isinstance(target, Hashable) or target not in frame.columns:
        raise ValueError(f"target must be one of {listed(frame.columns)}, got {target!r}")
    with torch.inference_mode(False):  # SVI and NUTS need gradients
        fit = fit_table(
            frame.drop(columns=[target]),
            frame[target],
            terms=terms,
            regularizer=regularizer,
            standardize=standardize,
            likelihood=likelihood,
            methods=() if method is None else (checks.one_of("method", method, METHODS),),
            intercept=intercept,
            noise_std=noise_std,
            seed=seed,
        )
    for factor in fit._coding.terms.categories:
        if len(factor.levels) == len(frame) >= _FEWEST_ROWS_TO_TELL_IDS:
            message = (
                f"{factor.name!r} has another level in every row, so it cannot help to predict a "
                "new one; if it holds names or IDs, leave it out of the table"
            )
            warnings.warn(message, stacklevel=2)
    return fit


def fit_table(
    frame: pd.DataFrame,
    results: pd.Series,
    *,
    terms: str,
    regularizer: float | str,
    standardize: bool,
    likelihood: str,
    methods: Sequence[str],
    intercept: bool,
    noise_std: float | None,
    seed: int,
) -> TableFit:
    """`regress`, by each of several `methods`. The last one gives the fit's own posterior."""
    df = checked_df(likelihood, None)
    methods = methods or ["exact" if df is None else "nuts"]
    inferences = inferences_for(methods, df, checks.integer("seed", seed, minimum=0), None)
    penalty = None if is_learnt(regularizer) else checks.non_negative("regularizer", regularizer)
    if not len(frame):
        raise ValueError("table must have at least one row, got none")
    if df is not None and results.dtype.kind == "b":
        raise ValueError(
            f"likelihood must be gaussian for the yes/no results in {results.name!r}, got "
            "student-t, which would take the rarer answer for an outlier"
        )
    require_complete(results.to_frame(results.name), [results.name])
    y = torch.from_numpy(as_numbers(results).copy())
    coding, x = Coding.of(frame, terms, results.name, intercept, standardize)

    dim = len(coding.names)
    unpenalized = [dim - 1] if coding.terms.intercept else []
    needed = 2 + (dim if penalty == 0 else len(unpenalized))
    if noise_std is None and len(y) < needed:
        raise ValueError(
            f"{needed} rows are needed to learn the noise's size, got {len(y)}; add rows, or pass "
            "noise_std (--noise-std)"
        )
    weights = y.new_full((dim,), 1.0 if penalty is None else penalty)
    weights[unpenalized] = 0
    regression = Regression(
        x=x,
        y=y,
        dtype=y.dtype,
        feature_names=coding.names,
        regularizer=Regularizer.parse(weights, dim),
        given=None if penalty is None else weights,
        unpenalized=unpenalized,
        noise=None if noise_std is None else checks.positive("noise_std", noise_std),
    )
    statistics = sufficient_statistics(x, y, regression.regularizer)
    if penalty == 0:
        _require_independent(statistics.data_factor[:-1, :-1], coding)
    statistics.require_determined(regression.regularizer)
    gaussian = solve(regression, statistics)
    posteriors = {}
    for name, inference in inferences.items():
        posteriors[name] = infer(regression, gaussian, inference)
    return TableFit(results.name, coding, regression, gaussian, posteriors, standardize)


def _require_independent(factor: Tensor, coding: Coding) -> None:
    """A pivot of the triangular factor is the part of a column that the earlier ones lack."""
    tolerance = 4 * len(factor) * coding.rounding
    is_dependent = factor.diagonal() <= tolerance * factor.norm(dim=0)
    if is_dependent.any():
        name = coding.names[int(is_dependent.nonzero()[0])]
        raise ValueError(
            f"the rows do not determine a fit without a penalty, as {name!r} is constant or is "
            "collinear with the terms before it; leave a column out, add rows, or use a positive "
            "regularizer"
        )
