"""One batch of `Study.run`: from what a user's function returns to rows that can be told."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from torchband._study.options import Options


class Batch:
    """Keeps each usable result as it comes, so that an exception loses none."""

    def __init__(self, rows: pd.DataFrame, options: Options, block: str) -> None:
        self._rows = rows
        self._options = options
        self._block = block
        self._results: dict[int, float] = {}

    def measure(self, measure: Callable[[pd.DataFrame], Any]) -> None:
        """Raises for the first unusable result, once all are in."""
        size = len(self._rows)
        errors = []
        count = 0
        for result in itertools.islice(self._in_order(measure(self._rows.copy())), size + 1):
            try:
                self._results[count] = self._checked(result, count)
            except ValueError as error:
                errors.append(error)
            count += 1
        if count != size:
            self._results.clear()  # it is not known which rows they belong to
            raise ValueError(
                f"measure must return one result for each of {size} rows, got "
                f"{count if count < size else 'more'}"
            )
        if errors:
            raise errors[0]

    @property
    def finished(self) -> pd.DataFrame:
        rows = self._rows.loc[list(self._results)].copy()
        rows[self._options.target] = list(self._results.values())
        if self._options.block is not None:
            rows[self._options.block] = self._block
        return rows

    @property
    def unfinished(self) -> pd.DataFrame:
        return self._rows.drop(list(self._results))

    def _in_order(self, returned: Any) -> Iterator[Any]:
        if isinstance(returned, pd.DataFrame | Mapping | str):
            raise TypeError(
                f"measure must return one result for each row, got a {type(returned).__name__}"
            )
        if isinstance(returned, pd.Series):
            labels = self._rows.index
            if len(returned) != len(labels) or set(returned.index) != set(labels):
                raise ValueError(
                    f"a Series from measure must have the rows' labels, 0 to {len(labels) - 1}, "
                    f"got {returned.index[:8].tolist()}; to match by position, return an array"
                )
            returned = returned.loc[labels]
        results = returned.tolist() if hasattr(returned, "tolist") else returned
        return iter(results if isinstance(results, Iterable) else [results])

    def _checked(self, result: Any, label: int) -> float:
        value = result.tolist() if hasattr(result, "tolist") else result
        column = pd.Series([value], index=[label], name=self._options.target, dtype=object)
        return self._options.checked_results(column).item()
