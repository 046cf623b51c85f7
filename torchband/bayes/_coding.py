"""From a table's rows to the columns that are fitted, and from their coefficients to its units."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import scipy.linalg
import torch
from torch import Tensor

from torchband._factors.factors import Factor, Level, column_of, encode
from torchband._factors.formula_guard import names_used
from torchband._factors.limits import require_room
from torchband._factors.terms import PRESETS, Piece, Terms, build_terms

INTERCEPT = "intercept"
_EPSILON = torch.finfo(torch.float64).eps
# A column whose standard deviation is below this share of its mean differs by rounding alone.
_ROUNDING = 1e-14
_ROWS_AT_ONCE = 2**15  # spares a copy of a long table


@dataclass(frozen=True, eq=False)
class Coding:
    """The fitted columns are (terms(settings − origin) − center)/scale, and then the intercept.

    Without standardising, the origin and the centre are 0, and the scale is 1.
    """

    factors: list[Factor]
    terms: Terms
    origin: np.ndarray
    """(factors,)."""
    center: np.ndarray
    """(terms,)."""
    scale: np.ndarray
    """(terms,)."""
    rounding: float
    """About how far the table's rounding can have moved a fitted column, relative to its size."""

    @classmethod
    def of(
        cls, frame: pd.DataFrame, terms: str, target: Hashable, intercept: bool, standardize: bool
    ) -> tuple[Self, Tensor]:
        """The coding of a frame that lacks the target, and the frame's own columns (n, d)."""
        names = columns_used(frame, terms, target)
        require_room(len(frame), len(names))
        require_complete(frame, names)
        factors = [_factor(frame[name], terms) for name in names]
        # Only a formula reads the settings as it is built, so a preset is spared a copy of them.
        settings = np.empty((len(frame), 0)) if terms in PRESETS else encode(factors, frame)
        model = build_terms(terms, factors, settings, target, intercept=intercept)
        _check_names(model)

        # Centring cancels a column's leading digits, and so magnifies its rounding.
        magnifications = [1.0]
        origin = np.zeros(len(factors))
        for index in _factors_to_center(model) if standardize else ():
            mean, deviation = _moments(factors[index].encode(frame[names[index]]))
            if deviation:
                origin[index] = mean
                magnifications.append(abs(mean) / deviation)
        x = _columns(frame, factors, origin, model)

        center = np.zeros(len(model.names))
        scale = np.ones(len(model.names))
        for index in range(len(model.names)) if standardize else ():
            mean, deviation = _moments(x[:, index])
            if not deviation:
                x[:, index] = mean
            center[index] = mean if model.intercept else 0.0
            scale[index] = deviation or abs(mean) or 1.0
            magnifications.append(abs(center[index]) / scale[index])
        coding = cls(factors, model, origin, center, scale, _EPSILON * max(magnifications))
        return coding, coding._standardized(x)

    def __call__(self, rows: pd.DataFrame) -> Tensor:
        """(n, d): the fitted columns of other rows."""
        require_complete(rows, [factor.name for factor in self.factors])
        return self._standardized(_columns(rows, self.factors, self.origin, self.terms))

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.terms.names, INTERCEPT) if self.terms.intercept else tuple(self.terms.names)

    @property
    def baselines(self) -> dict[Hashable, Level]:
        """For each category, the level that its other levels are measured against."""
        return {
            factor.name: factor.levels[:1].tolist()[0]
            for factor in self.terms.categories
            if factor.indicator_name(0) not in self.terms.names
        }

    @property
    def to_units(self) -> Tensor:
        """(d, d): turns coefficients of the fitted columns into those of the table's own terms."""
        count = len(self.scale)
        matrix = np.eye(len(self.names))
        matrix[:count, :count] /= self.scale
        matrix[count:, :count] = -self.center / self.scale
        if self.origin.any():
            matrix = self._expansion() @ matrix
        return torch.from_numpy(matrix)

    def _standardized(self, x: np.ndarray) -> Tensor:
        """Works in place."""
        terms = x[:, : len(self.scale)]
        terms -= self.center
        terms /= self.scale
        return torch.from_numpy(x)

    def _expansion(self) -> np.ndarray:
        """(d, d): column j multiplies term j out, as in (a − 1)(b − 2) = ab − 2a − b + 2."""
        products = [*self.terms.products, ()]
        position = {_key(product): index for index, product in enumerate(products)}
        matrix = np.eye(len(products))
        for column, product in enumerate(products):
            shifted = [(factor, level) for factor, level in product if self.origin[factor]]
            for size in range(1, len(shifted) + 1):
                for removed in itertools.combinations(shifted, size):
                    weight = math.prod(-self.origin[factor] for factor, _ in removed)
                    matrix[position[_key(product, without=removed)], column] += weight
        return matrix


def columns_used(frame: pd.DataFrame, terms: str, target: Hashable) -> list[Hashable]:
    if not isinstance(terms, str):
        raise TypeError(f"terms must be one of {PRESETS} or a formula as text, got {terms!r}")
    names = list(frame.columns)
    return names if terms in PRESETS else names_used(terms, names, target)


def require_complete(frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
    for name in names:
        missing = column_of(frame, name).isna().to_numpy()
        if missing.any():
            raise ValueError(
                f"{name!r} is missing in {missing.sum():,} of {len(frame):,} rows, first in row "
                f"{frame.index[missing.argmax()]}; fill those cells in, or leave such rows out "
                "with pandas' dropna or polars' drop_nulls"
            )


def _factor(column: pd.Series, terms: str) -> Factor:
    """Linear terms never read the levels of a number, which would take a sort to find."""
    needs_levels = terms != "linear" or column.dtype.kind not in "iuf"
    return Factor.of(column if needs_levels else column.iloc[:1])


def _columns(
    frame: pd.DataFrame, factors: list[Factor], origin: np.ndarray, model: Terms
) -> np.ndarray:
    """The terms, and then the intercept's column of ones if there is one."""
    x = np.ones((len(frame), len(model.names) + model.intercept), order="F")
    for start in range(0, len(frame), _ROWS_AT_ONCE) if factors else ():
        rows = slice(start, start + _ROWS_AT_ONCE)
        x[rows, : len(model.names)] = model(encode(factors, frame.iloc[rows]) - origin)
    return x


def _check_names(model: Terms) -> None:
    if not model.names and not model.intercept:
        raise ValueError("terms must leave at least one column or the intercept, got neither")
    if model.intercept and INTERCEPT in model.names:
        raise ValueError(
            f"a column is already named {INTERCEPT!r}; leave it out, or pass intercept=False "
            "(--no-intercept)"
        )
    for name, count in Counter(model.names).items():
        if count > 1:
            raise ValueError(f"{count} terms would be named {name!r}; rename a column or a level")


def _factors_to_center(model: Terms) -> set[int]:
    """The numeric factors to centre before they are multiplied, so that no origin matters.

    That must leave the model as it is. So a factor qualifies only if it is never transformed, and
    if each term that holds it is still a term, or the intercept, once it is taken out.
    """
    if not model.intercept:
        return set()
    known = {_key(product) for product in [*model.products, ()]}
    multiplied = set()
    fixed = set()
    for product in model.products:
        for factor, level in product:
            if level is not None or _key(product, without=[(factor, level)]) not in known:
                fixed.add(factor)
            elif len(product) > 1:
                multiplied.add(factor)
    return multiplied - fixed


def _key(product: Iterable[Piece], without: Iterable[Piece] = ()) -> frozenset[tuple[Piece, int]]:
    """Identifies a product, whatever the order of its pieces."""
    return frozenset((Counter(product) - Counter(without)).items())


def _moments(column: np.ndarray) -> tuple[float, float]:
    """The mean and the standard deviation, which is 0 for a column that is constant."""
    mean = float(column.mean())
    # BLAS takes the norm without squaring, so that no size of units overflows.
    deviation = scipy.linalg.blas.dnrm2(column - mean) / math.sqrt(len(column))
    return mean, deviation if deviation > _ROUNDING * abs(mean) else 0.0
