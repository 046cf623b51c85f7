"""Features that are free of units, and of any column that the candidates do not need."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from torchband._factors.factors import Factor
from torchband._factors.terms import PRESETS, build_terms

# Of columns scaled to [-1, 1]. What is smaller is taken for rounding.
NEGLIGIBLE = 1e-9
_ROUNDING = 1e-13


class _Scale(NamedTuple):
    center: np.ndarray
    radius: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, shift: bool) -> Self:
        """Into [-1, 1]. A column that is constant, up to rounding, keeps its own size as unit."""
        low = columns.min(0)
        high = columns.max(0)
        size = np.maximum(-low, high)
        unit = np.where(size > 0, size, 1.0)
        if not shift:
            return cls(np.zeros_like(low), unit)
        radius = high / 2 - low / 2
        return cls(low + radius, np.where(radius > _ROUNDING * size, radius, unit))

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        return (columns - self.center) / self.radius


class Features:
    """The model's columns, with an intercept.

    Attributes:
        arms: (K, d), the candidates' features, of full column rank.
        width: the number of columns, with those that the candidates do not need.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        settings: np.ndarray,
        terms: str,
        target: Hashable,
        listed: np.ndarray | None = None,
    ) -> None:
        self._terms = build_terms(terms, factors, settings if listed is None else listed, target)
        # A preset spans the same model about any origin, so it multiplies centred values, which
        # keeps their digits. A formula, such as log(x), means the values as they are.
        centred = np.array([f.is_numeric and terms in PRESETS for f in factors])
        center, radius = _Scale.of(settings, shift=True)
        self._before = _Scale(np.where(centred, center, 0.0), np.where(centred, radius, 1.0))
        columns = self._terms(self._before(settings))
        if not columns.size and not self._terms.intercept:
            raise ValueError(f"terms must leave at least one column, got {terms!r}")
        self._after = _Scale.of(columns, shift=self._terms.intercept)
        columns = self._scaled(columns)
        self._basis, self._others, self._relation = _independent_columns(columns)
        self.width = columns.shape[1]
        self.arms = columns[:, self._basis]

    def __call__(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features (n, d) of any settings, and their parts (n, e) that no candidate has."""
        columns = self._scaled(self._terms(self._before(settings)))
        features = columns[:, self._basis]
        excess = columns[:, self._others] - features @ self._relation
        rounding = NEGLIGIBLE * (1 + np.abs(features) @ np.abs(self._relation))
        return features, np.where(np.abs(excess) > rounding, excess, 0.0)

    def _scaled(self, columns: np.ndarray) -> np.ndarray:
        ones = np.ones((len(columns), int(self._terms.intercept)))
        return np.hstack([ones, self._after(columns)])


def _independent_columns(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Indices of a basis and of the others, and R with columns[:, others] = columns[:, basis] R."""
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    # The columns of a grid tie exactly. Favour the earlier, or rounding would choose.
    favour = np.linspace(1, 0.999, columns.shape[1])
    pivoted, order = scipy.linalg.qr(triangle * favour, mode="r", pivoting=True)
    lengths = np.abs(pivoted.diagonal())
    rank = int((lengths > NEGLIGIBLE * lengths[0]).sum())
    basis = np.sort(order[:rank])
    others = np.sort(order[rank:])
    return basis, others, np.linalg.lstsq(triangle[:, basis], triangle[:, others], rcond=None)[0]
