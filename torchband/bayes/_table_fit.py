"""What `regress` returns."""

import html
import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchband._base import checks
from torchband._base.text import paragraph, table
from torchband._estimation.ellipsoid import predict
from torchband._factors.dataframes import as_frame
from torchband._factors.factors import listed
from torchband.bayes._coding import Coding
from torchband.bayes._compare import compare_fits
from torchband.bayes._comparison import Comparison, describe, model_name, penalty
from torchband.bayes._evidence import limit_messages
from torchband.bayes._gaussian import GaussianFit, uneven_scales
from torchband.bayes._posterior import Posterior, transformed
from torchband.bayes._regression import Regression

_ENTRIES_AT_ONCE = 2**20  # bounds the memory of rows × draws
_PRINTED_COLUMNS = ["estimate", "s.d.", "95% low", "95% high"]


class TableFit:
    """A regression on a table, made by `regress`. Print it for a table of its terms.

    Attributes:
        target: the name of the column that was fitted.
        standardized: whether the penalty saw standardised columns.

    Examples:
        >>> import torchband as tb
        >>> table = {"dose": [1, 2, 3, 4, 5], "signal": [3.1, 4.9, 7.2, 8.8, 11.1]}
        >>> print(tb.bayes.regress(table, "signal", regularizer=0))
        5 rows. ...
        term       estimate      s.d.  95% low  95% high
        dose           1.99  0.059722   1.7999    2.1801
        intercept      1.05   0.19807  0.41964    1.6804
    """

    def __init__(
        self,
        target: Hashable,
        coding: Coding,
        regression: Regression,
        gaussian: GaussianFit,
        posteriors: dict[str, Posterior],
        standardized: bool,
    ) -> None:
        self.target = target
        self.standardized = standardized
        self._coding = coding
        self._regression = regression
        self._gaussian = gaussian
        self._posteriors = posteriors
        # This fit's key among the posteriors, and its posterior for the fitted columns.
        self._key, self._fitted = list(posteriors.items())[-1]
        self._is_least_squares = self._fitted.method == "exact" and not regression.penalized.any()
        if self._is_least_squares:
            # Least squares lacks the degree of freedom that the default prior on σ² adds.
            self._fitted = replace(self._fitted, _dof=gaussian.degrees_of_freedom(regression.noise))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's effect, in the table's own units.

        Args:
            level: the posterior probability of each interval.

        Returns:
            A row for each term, with its posterior `mean` and `sd`, and the equal-tailed interval
            from `low` to `high`. At a penalty of 0 these are the estimate, the standard error and
            the t interval of ordinary least squares.
        """
        posterior = self.posterior
        low, high = posterior.interval(level)
        spread = replace(posterior, _dof=None) if self._is_least_squares else posterior
        columns = {"mean": posterior.mean, "sd": spread.stddev, "low": low, "high": high}
        index = pd.Index(self._coding.names, name="term")
        return pd.DataFrame({name: values.numpy() for name, values in columns.items()}, index)

    def predict(self, rows: Any, level: float = 0.95) -> pd.DataFrame:
        """Predict the target at other settings.

        Args:
            rows: a pandas or polars DataFrame, a dict of columns, or one row as a dict. Columns
                are matched by name, and those that the fit does not use are ignored.
            level: the posterior probability of each interval.

        Returns:
            For each row, under its label, the predicted `mean`, the interval from `low` to `high`
            for that mean, and the wider one from `new_low` to `new_high` for a single new result.

        Raises:
            ValueError: for a missing column or cell, or a level that the fitted table lacked.
        """
        tail = (1 - checks.probability("level", level)) / 2
        frame = as_frame("rows", rows)
        x = self._coding(frame)
        draws = self._fitted._draws
        block = _ENTRIES_AT_ONCE // (x.shape[-1] if draws is None else len(draws.theta))
        values = torch.cat([self._predictions(part, tail) for part in x.split(block)])
        columns = ["mean", "low", "high", "new_low", "new_high"]
        return pd.DataFrame(values.numpy(), frame.index, columns)

    def scores(self) -> pd.DataFrame:
        """Which fit predicts better? Each row of the table is predicted from the others.

        The fits are "ridge", with the penalty that was given or else 1, "evidence", whose penalty
        is learnt, and "student-t" if that likelihood was asked for. A warning says if a fit or a
        row could not be scored.

        Returns:
            A row for each fit, best first, with its `penalty`, its root mean squared `error` and
            its `log_density`. `behind` is how far that log density trails the best one, with its
            `stderr`. `clearly_worse` says whether that is over 4 and over two standard errors.
        """
        comparison = self.comparison
        for note in comparison.notes:
            warnings.warn(note, stacklevel=2)
        ranked = sorted(comparison.scores, key=lambda name: -comparison.scores[name].log_density)
        rows = []
        for name in ranked:
            gap = [0.0, 0.0, False]
            for pair, found in comparison.differences.items():
                if set(pair) == {name, ranked[0]}:
                    gap = [abs(found.log_density.item()), found.log_density_stderr.item()]
                    gap.append(bool(found.is_clear))
            score = map(float, comparison.scores[name])
            rows.append([penalty(comparison.models[name]), *score, *gap])
        columns = ["penalty", "error", "log_density", "behind", "stderr", "clearly_worse"]
        return pd.DataFrame(rows, pd.Index(ranked, name="fit"), columns)

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior of the terms' effects, in the table's units and the order of `summary`."""
        return transformed(self._fitted, self._to_units)

    @property
    def regularizer(self) -> float:
        """The penalty, given or learnt. A learnt one may be 0 or infinite."""
        return penalty(self._fitted)

    @cached_property
    def comparison(self) -> Comparison:
        """All that `compare` reports of this fit and its rivals, in the table's units."""
        return compare_fits(
            self._regression,
            self._gaussian,
            self._posteriors,
            names=self._coding.names,
            delta=0.05,
            to_units=self._to_units,
        )

    def __repr__(self) -> str:
        terms = table(["term", *_PRINTED_COLUMNS], self.summary().itertuples(), digits=5)
        parts = [paragraph(introduction(self)), f"{paragraph(self._title)}\n{terms}"]
        return "\n\n".join(parts + list(map(paragraph, self._notes)))

    def _repr_html_(self) -> str:
        summary = self.summary().set_axis(_PRINTED_COLUMNS, axis="columns")
        parts = [_html(introduction(self)), _html(self._title)]
        parts.append(summary.to_html(float_format="{:.5g}".format, border=0))
        return "\n".join(parts + list(map(_html, self._notes)))

    @property
    def _notes(self) -> list[str]:
        """A κ of 0 or ∞ has been warned of, but the table would mislead without the reason."""
        limits = limit_messages(self._fitted.diagnostics)
        return [f"Note: {note}." for note in limits + cautions(self)]

    @property
    def _title(self) -> str:
        title = f"{model_name(self._fitted)}: {describe(self._fitted)}"
        return f"{title}; this is least squares" if self._is_least_squares else title

    @property
    def _to_units(self) -> Tensor | None:
        return self._coding.to_units if self.standardized else None

    def _predictions(self, x: Tensor, tail: float) -> Tensor:
        if not len(x):
            return x.new_empty(0, 5)
        new = self._fitted.predictive(x)
        new_ends = [new.icdf(x.new_tensor(chance)) for chance in (tail, 1 - tail)]
        ends = self._fitted._interval(tail, x)
        return torch.stack([predict(self._fitted.mean, x), *ends, *new_ends], dim=-1)


def introduction(fit: TableFit) -> str:
    """How to read the estimates."""
    coding = fit._coding
    sentences = [
        f"{len(fit._regression.y)} rows. An estimate is the change in {fit.target} for one more "
        "unit of its term, with the other terms held fixed."
    ]
    if coding.baselines:
        levels = ", ".join(f"{name} = {level}" for name, level in coding.baselines.items())
        sentences.append(f"A level in [brackets] is measured against the baseline: {levels}.")
    if coding.terms.intercept:
        sentences.append(f"The intercept is the {fit.target} where every other term is 0.")
    if fit.standardized:
        sentences.append("Penalties act on standardised terms, so units do not matter to them.")
    return " ".join(sentences)


def cautions(fit: TableFit) -> list[str]:
    """What in the table's columns could mislead a reader of the estimates."""
    regression = fit._regression
    found = []
    uneven = None if fit.standardized else uneven_scales(regression, fit._gaussian.statistics)
    if uneven is not None:
        found.append(f"{uneven}; pass standardize=True (--standardize)")
    if fit._coding.terms.intercept:
        is_constant = (regression.x == regression.x[0]).all(0).tolist()
        terms = fit._coding.terms.names
        constant = [name for name, flag in zip(terms, is_constant, strict=False) if flag]
        if constant:
            found.append(
                f"the rows say nothing about terms that never vary, so ignore {listed(constant)}"
            )
    return found


def penalty_outweighs_residuals(fit: TableFit) -> bool:
    """Whether a given penalty makes up over half of the least ridge objective."""
    estimate = fit._gaussian.mean
    penalty_term = estimate @ fit._regression.regularizer.matrix @ estimate
    return bool(2 * penalty_term > fit._gaussian.objective)


def _html(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"
