"""All that a study is. Its posterior, its leader and its next asks are derived from this."""

import itertools
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from torchband._factors.candidates import Candidates
from torchband._factors.factors import Factor
from torchband._models.rows import NO_CANDIDATE, Rows
from torchband._study.options import Options
from torchband._study.searches.protocol import NO_ITEM, Problem


class Answer(NamedTuple):
    """A certified candidate, and the shortfall that was certified for it."""

    candidate: int
    accuracy: float


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """Never changed in place, so a refused call changes nothing.

    Candidates are numbered among all that were listed, the excluded ones too.

    Attributes:
        labels: (n,), of the rows, in increasing order.
        told: the number of rows ever told, which is the next label.
        block_labels: what `rows.blocks` index.
        pending: (p, 2), asks [candidate, item] that have no result, oldest first.
        asked: the number of asks ever made, which is the random state.
        noted: the kinds of warning that have been given.
    """

    options: Options
    candidates: Candidates
    items: Candidates | None
    is_excluded: np.ndarray
    rows: Rows
    labels: np.ndarray
    told: int = 0
    block_labels: tuple[Hashable, ...] = ()
    pending: np.ndarray
    asked: int = 0
    answer: Answer | None = None
    noted: frozenset[str] = frozenset()

    @classmethod
    def empty(cls, options: Options, candidates: Candidates, items: Candidates | None) -> Self:
        none = np.empty(0, dtype=np.int64)
        rows = Rows(
            settings=np.empty((0, len(candidates.factors))),
            candidates=none,
            rewards=np.empty(0),
            items=None if items is None else none,
            blocks=None if options.block is None else none,
        )
        return cls(
            options=options,
            candidates=candidates,
            items=items,
            is_excluded=np.zeros(len(candidates), dtype=bool),
            rows=rows,
            labels=none,
            pending=none.reshape(0, 2),
        )

    @property
    def remaining(self) -> np.ndarray:
        """The candidates that are not excluded. A search numbers them from 0."""
        return np.flatnonzero(~self.is_excluded)

    @property
    def new_block_label(self) -> str:
        labels = (f"batch {number}" for number in itertools.count(1))
        taken = set(self.block_labels)
        return next(label for label in labels if label not in taken)

    def problem(self) -> Problem:
        candidates = self.candidates
        if self.is_excluded.any():
            settings = candidates.settings[self.remaining]
            candidates = Candidates(candidates.names, candidates.factors, settings)
        item_count = None if self.items is None else len(self.items)
        return Problem(self.options, candidates, self.candidates, item_count)

    def renumbered(self, candidates: np.ndarray) -> np.ndarray:
        """As a search numbers them. An excluded candidate becomes `NO_CANDIDATE`."""
        if not self.is_excluded.any():
            return candidates
        numbers = np.where(self.is_excluded, NO_CANDIDATE, (~self.is_excluded).cumsum() - 1)
        return np.where(candidates == NO_CANDIDATE, NO_CANDIDATE, numbers[candidates])

    def frame_of_asks(self, asks: np.ndarray) -> pd.DataFrame:
        return self._frame(self.candidates.settings[asks[:, 0]], asks[:, 1])

    def frame_of_rows(self) -> pd.DataFrame:
        frame = self._frame(self.rows.settings, self.rows.items)
        if self.rows.blocks is not None:
            labels = np.array(self.block_labels, dtype=object)[self.rows.blocks]
            frame[self.options.block] = pd.Series(labels, dtype=object).infer_objects()
        frame[self.options.target] = self.options.goal.sign * self.rows.rewards + 0.0  # no −0
        return frame.set_axis(self.labels)

    def with_rows(self, rows: Rows) -> Self:
        """Each row settles the oldest ask for its candidate and item."""
        told = self.told + len(rows)
        items = np.broadcast_to(NO_ITEM, len(rows)) if rows.items is None else rows.items
        may_settle = np.isin(rows.candidates, self.pending[:, 0]) & np.isin(
            items, self.pending[:, 1]
        )
        settled = np.column_stack([rows.candidates[may_settle], items[may_settle]])
        return replace(
            self.without_asks(settled),
            rows=self.rows.followed_by(rows) if len(self.rows) else rows,
            labels=np.concatenate([self.labels, np.arange(self.told, told)]),
            told=told,
        )

    def without_rows(self, is_dropped: np.ndarray) -> Self:
        kept = ~is_dropped
        state = replace(self, rows=self.rows.select(kept), labels=self.labels[kept], answer=None)
        return state._without_unused_levels()

    def with_asks(self, asks: np.ndarray) -> Self:
        return replace(self, pending=np.vstack([self.pending, asks]), asked=self.asked + len(asks))

    def without_asks(self, asks: np.ndarray) -> Self:
        distinct, counts = np.unique(asks, axis=0, return_counts=True)
        left = Counter(dict(zip(map(tuple, distinct.tolist()), counts.tolist(), strict=True)))
        is_kept = np.ones(len(self.pending), dtype=bool)
        for place, ask in enumerate(map(tuple, self.pending.tolist())):
            is_kept[place] = left[ask] <= 0
            left[ask] -= 1
        return replace(self, pending=self.pending[is_kept])

    def without_candidates(self, is_dropped: np.ndarray) -> Self:
        is_excluded = self.is_excluded | is_dropped
        if is_excluded.all():
            raise ValueError(
                "exclude must leave at least one candidate, got settings that leave none"
            )
        # An answer that was good enough among more candidates still is.
        keeps_answer = self.answer is not None and not is_excluded[self.answer.candidate]
        return replace(
            self,
            is_excluded=is_excluded,
            pending=self.pending[~is_excluded[self.pending[:, 0]]],
            answer=self.answer if keeps_answer else None,
        )

    def _without_unused_levels(self) -> Self:
        """A level that only forgotten rows had must not change the model."""
        listed = self.candidates
        factors = list(listed.factors)
        settings = self.rows.settings.copy()
        for column, factor in enumerate(listed.factors):
            if not factor.is_numeric:
                # The candidates' own levels come first, so their indices stay as they are.
                used = np.union1d(listed.settings[:, column], settings[:, column])
                factors[column] = Factor(factor.name, factor.levels[used.astype(int)])
                settings[:, column] = used.searchsorted(settings[:, column])
        candidates = Candidates(listed.names, factors, listed.settings)
        return replace(self, candidates=candidates, rows=replace(self.rows, settings=settings))

    def _frame(self, settings: np.ndarray, items: np.ndarray | None) -> pd.DataFrame:
        frame = self.candidates.frame(settings)
        if self.items is None:
            return frame
        return frame.join(self.items.frame(self.items.settings[items]))
