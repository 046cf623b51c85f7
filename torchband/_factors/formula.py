"""The columns of a formula, made by formulaic."""

import math
import re
import warnings
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd
from formulaic import Formula, ModelMatrix, ModelSpec
from formulaic.errors import FormulaicError

from torchband._factors import formula_mistakes
from torchband._factors.factors import Factor, listed
from torchband._factors.formula_guard import rewrite
from torchband._factors.limits import require_room

_STAND_IN = re.compile(r"\b(?P<kind>[xc])(?P<factor>\d+)(?:\[(?:T\.)?(?P<level>\d+)\])?")
_POLY = re.compile(r"poly\( ?x(?P<factor>\d+) ?, [+ ]*(?P<degree>\d+)")
_EXTRA = {"sqrt": np.sqrt}  # formulaic brings the other transforms


class FormulaTerms:
    """A formula's columns. Transforms such as `poly` and `scale` are fitted to `settings`."""

    def __init__(
        self,
        formula: str,
        factors: Sequence[Factor],
        settings: np.ndarray,
        target: Hashable,
        intercept: bool,
    ) -> None:
        self._factors = factors
        try:
            self._spec = self._fitted_spec(formula, settings, target, intercept)
        except FormulaicError as error:
            raise self._refusal(formula, str(error).splitlines()[0]) from None
        except RecursionError:
            raise ValueError(
                "terms is too long a formula; use 'linear', 'interactions' or 'quadratic'"
            ) from None
        self.categories = [
            factors[index] for name, index in self._stand_ins.items() if name.startswith("c")
        ]
        names = self._spec.column_names
        self.intercept = "Intercept" in names
        self._kept = [index for index, name in enumerate(names) if name != "Intercept"]
        self.products = [tuple(_pieces(names[index])) for index in self._kept]
        self.names = [self._in_own_names(names[index]) for index in self._kept]

    def __call__(self, settings: np.ndarray) -> np.ndarray:
        matrix = np.asarray(self._evaluate(self._spec, settings), dtype=float)[:, self._kept]
        if not np.isfinite(matrix).all():
            row, column = np.argwhere(~np.isfinite(matrix))[0]
            setting = {
                factor.name: factor.decode(settings[[row], index]).tolist()[0]
                for index, factor in enumerate(self._factors)
            }
            raise ValueError(f"the term {self.names[column]} is not finite at {setting}")
        return matrix

    def _fitted_spec(
        self, formula: str, settings: np.ndarray, target: Hashable, intercept: bool
    ) -> ModelSpec:
        safe, tree = rewrite(formula, self._factors, target)
        self._stand_ins = {match[0]: int(match["factor"]) for match in _STAND_IN.finditer(safe)}
        for reason in formula_mistakes.errors(tree):
            raise self._refusal(formula, reason)
        parsed = Formula(safe if intercept else f"{safe} - 1")
        require_room(len(settings), sum(self._width(str(term)) for term in parsed))
        spec = ModelSpec(formula=parsed, na_action="ignore", output="numpy")
        spec = self._evaluate(spec, settings).model_spec
        for surprise in dict.fromkeys([*formula_mistakes.surprises(tree), *self._too_curved(safe)]):
            warnings.warn(f"in a formula, {self._in_own_names(surprise)}", stacklevel=2)
        return spec

    def _refusal(self, formula: str, reason: str) -> ValueError:
        return ValueError(f"terms {formula!r} cannot be used: {self._in_own_names(reason)}")

    def _too_curved(self, safe: str) -> Iterator[str]:
        for match in _POLY.finditer(safe):
            name = f"x{match['factor']}"
            levels = len(self._factors[int(match["factor"])].levels)
            if int(match["degree"]) >= levels:
                yield (
                    f"poly({name}, {match['degree']}) is too high for {levels} levels, so its "
                    f"columns past degree {levels - 1} are only rounding error"
                )

    def _evaluate(self, spec: ModelSpec, settings: np.ndarray) -> ModelMatrix:
        data = {}
        for name, index in self._stand_ins.items():
            values = settings[:, index]
            data[name] = values if name.startswith("x") else _category(self._factors[index], values)
        with np.errstate(all="ignore"):  # the caller names what is not finite
            return spec.get_model_matrix(pd.DataFrame(data, range(len(settings))), context=_EXTRA)

    def _width(self, term: str) -> int:
        """An upper bound on the number of columns that a term has."""
        indices = {int(m["factor"]) for m in _STAND_IN.finditer(term) if m["kind"] == "c"}
        degrees = [int(match["degree"]) for match in _POLY.finditer(term)]
        return math.prod([*degrees, *(len(self._factors[index].levels) for index in indices)])

    def _in_own_names(self, text: str) -> str:
        def own_name(match: re.Match[str]) -> str:
            factor = self._factors[int(match["factor"])]
            if match["level"] is None:
                return str(factor.name)
            return factor.indicator_name(int(match["level"]))

        return _STAND_IN.sub(own_name, text)


def _pieces(column: str) -> Iterator[tuple[int, int | str | None]]:
    """The pieces of `Terms.products`, read from a column's name, such as `x0:c1[T.2]:log(x3)`."""
    for part in column.split(":"):
        for match in _STAND_IN.finditer(part):
            level = None if match["level"] is None else int(match["level"])
            yield int(match["factor"]), level if match[0] == part else part


def _category(factor: Factor, values: np.ndarray) -> pd.Categorical:
    indices = factor.level_index(values)
    if (indices < 0).any():
        raise ValueError(
            f"{factor.name!r} is a category in terms, so it must be one of "
            f"{listed(factor.levels)}, got {values[indices.argmin()]}"
        )
    return pd.Categorical.from_codes(indices, range(len(factor.levels)))
