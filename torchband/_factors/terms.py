"""From settings to the columns of a linear model."""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Protocol

import numpy as np

from torchband._factors.factors import Factor
from torchband._factors.limits import require_columns, require_room

PRESETS = ("linear", "interactions", "quadratic")


Piece = tuple[int, int | str | None]
"""A factor's index, with None for its value, a level's index for its indicator, or a transform."""


class Terms(Protocol):
    names: list[str]
    products: list[tuple[Piece, ...]]
    """For each column, the pieces that are multiplied to make it."""
    intercept: bool
    """Whether the model has one. It is never among the columns."""
    categories: list[Factor]

    def __call__(self, settings: np.ndarray) -> np.ndarray:
        """(n, len(names))."""


def build_terms(
    terms: str,
    factors: Sequence[Factor],
    settings: np.ndarray,
    target: Hashable,
    *,
    intercept: bool = True,
) -> Terms:
    if not isinstance(terms, str):
        raise TypeError(f"terms must be one of {PRESETS} or a formula as text, got {terms!r}")
    if terms in PRESETS:
        return PresetTerms(terms, factors, len(settings), intercept)
    from torchband._factors.formula import FormulaTerms  # formulaic takes half a second to load

    return FormulaTerms(terms, factors, settings, target, intercept)


class PresetTerms:
    """Main effects; then the products of all pairs; then the squares of numeric factors."""

    def __init__(self, preset: str, factors: Sequence[Factor], rows: int, intercept: bool) -> None:
        self.intercept = intercept
        self.categories = [factor for factor in factors if not factor.is_numeric]
        pieces = [_pieces(index, factor) for index, factor in enumerate(factors)]
        terms = [[main] for main in pieces]
        if not intercept and self.categories:
            # The first category's baseline takes the intercept's place.
            first = factors.index(self.categories[0])
            terms[first] = [[(first, 0), *pieces[first]]]
        require_columns(sum(len(term[0]) for term in terms))  # before their pairs are listed
        if preset != "linear":
            terms += map(list, itertools.combinations(filter(None, pieces), 2))
        if preset == "quadratic":
            # Two levels cannot show a curve.
            curved = [i for i, f in enumerate(factors) if f.is_numeric and len(f.levels) > 2]
            terms += [[pieces[index], pieces[index]] for index in curved]
        if self.categories or preset != "linear":  # else the columns are the table's own
            require_room(rows, sum(math.prod(map(len, term)) for term in terms))
        self.products = [product for term in terms for product in itertools.product(*term)]
        self.names = [_name(product, factors) for product in self.products]

    def __call__(self, settings: np.ndarray) -> np.ndarray:
        columns = np.ones((len(self.products), len(settings)))
        for column, product in zip(columns, self.products, strict=True):
            for factor, level in product:
                column *= settings[:, factor] if level is None else settings[:, factor] == level
        return columns.T


def _pieces(index: int, factor: Factor) -> list[Piece]:
    if factor.is_numeric:
        return [(index, None)]
    return [(index, level) for level in range(1, len(factor.levels))]


def _name(product: tuple[Piece, ...], factors: Sequence[Factor]) -> str:
    names = [
        factors[factor].indicator_name(level)
        if isinstance(level, int)
        else str(factors[factor].name)
        for factor, level in product
    ]
    is_square = len(product) == 2 and product[0] == product[1]
    return f"{names[0]}^2" if is_square else ":".join(names)
