"""The scores of candidates on shared items, in the shuffled order that every candidate follows."""

import itertools
from collections.abc import Iterator

import numpy as np

from torchband._models.rows import Rows


class ItemOrder:
    """One random order of the items. It depends on their number and the seed alone.

    Attributes:
        items: (N,), the item at each position of the order.
        positions: (N,), the position of each item.
    """

    def __init__(self, item_count: int, seed: int) -> None:
        # A stream of its own, or a table that a user made from the same seed could share it.
        stream = np.random.SeedSequence(seed, spawn_key=tuple(b"items"))
        self.items = np.random.default_rng(stream).permutation(item_count)
        self.positions = np.argsort(self.items).astype(np.int32)

    def __len__(self) -> int:
        return len(self.items)


class ScoreTable:
    """The filled cells of a table of K candidates by N items. A cell told twice holds the average.

    A candidate's *sample* is its scores on the start of the order, up to the first item that it
    has not had. That is a simple random sample of the items, however the rows were chosen. Cells
    after a gap join the sample once the gap is filled.

    Attributes:
        item_count: N.
        positions: for each candidate, the positions in the order that it has had, ascending.
        scores: for each candidate, its scores at those positions.
        counts: (K,), how many items each candidate has had.
        sample_sizes: (K,), the length of each candidate's sample.
    """

    def __init__(self, rows: Rows, candidate_count: int, order: ItemOrder) -> None:
        assert rows.items is not None
        self.item_count = len(order)
        self.positions: list[np.ndarray] = []
        self.scores: list[np.ndarray] = []
        for own in rows_of_each(rows.candidates, candidate_count):
            positions, cells = np.unique(order.positions[rows.items[own]], return_inverse=True)
            self.positions.append(positions)
            self.scores.append(np.bincount(cells, rows.rewards[own]) / np.bincount(cells))
        self.counts = np.array([len(positions) for positions in self.positions])
        # After a gap, every position exceeds its place in the ascending list.
        self.sample_sizes = np.array([(p == np.arange(len(p))).sum() for p in self.positions])

    def __len__(self) -> int:
        return len(self.scores)

    def sample(self, candidate: int) -> np.ndarray:
        return self.scores[candidate][: self.sample_sizes[candidate]]

    def paired_samples(self, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        """Both samples, cut to the items that they share."""
        size = min(self.sample_sizes[first], self.sample_sizes[second])
        return self.scores[first][:size], self.scores[second][:size]

    def mean_difference(self, first: int, second: int) -> float:
        """Of all the cells, in the samples or not, paired wherever the two share any item."""
        _, in_first, in_second = np.intersect1d(
            self.positions[first], self.positions[second], assume_unique=True, return_indices=True
        )
        if not len(in_first):
            return self.scores[first].mean() - self.scores[second].mean()
        return self.scores[first][in_first].mean() - self.scores[second][in_second].mean()

    def mean_if_filled(self, candidate: int, score: float) -> float:
        """The candidate's mean over all items, if it had this score on each that it has not had."""
        missing = self.item_count - self.counts[candidate]
        return (self.scores[candidate].sum() + missing * score) / self.item_count

    def open_positions(self, candidate: int, pending: np.ndarray) -> Iterator[int]:
        """In order, the positions that the candidate has not had and that are not `pending`."""
        size = self.sample_sizes[candidate]
        taken = np.concatenate([self.positions[candidate][size:], pending[pending >= size]])
        edges = np.concatenate([[size - 1], np.sort(taken), [self.item_count]])
        gaps = np.flatnonzero(np.diff(edges) > 1)
        return itertools.chain.from_iterable(range(edges[i] + 1, edges[i + 1]) for i in gaps)


def rows_of_each(candidates: np.ndarray, candidate_count: int) -> list[np.ndarray]:
    """For each candidate, the indices at which it stands. `NO_CANDIDATE` is left out."""
    by_candidate = np.argsort(candidates, kind="stable")
    starts = np.searchsorted(candidates, np.arange(candidate_count), sorter=by_candidate)
    return np.split(by_candidate, starts)[1:]
