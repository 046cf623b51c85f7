"""Which candidate to score on which item next, in a race on shared items."""

import heapq
from collections.abc import Callable, Iterator

import numpy as np

from torchband._models.sample_means import FEWEST_ITEMS
from torchband._models.score_table import ScoreTable, rows_of_each


def next_cells(
    table: ScoreTable,
    pending: np.ndarray,
    leader: int,
    urgency: Callable[[int, int], float],
    head_start: int = 0,
) -> Iterator[tuple[int, int]]:
    """Every cell [candidate, position] that is neither filled nor pending, the most useful first.

    Each step adds an item to the most urgent comparison of a rival with the leader. Of the two, the
    one that is behind in the order takes its first open position.

    Args:
        table: the cells that are filled.
        pending: (p, 2), the cells that wait for a result.
        leader: the candidate that the others are compared with.
        urgency: of a rival, once it shares so many items with the leader. It must not grow with
            that number, which is less than N.
        head_start: the position that the leader goes to before any rival moves.
    """
    end = table.item_count
    waiting = [pending[own, 1] for own in rows_of_each(pending[:, 0], len(table))]
    queues = [table.open_positions(candidate, own) for candidate, own in enumerate(waiting)]
    fronts = [next(queue, end) for queue in queues]

    def advance(candidate: int) -> tuple[int, int]:
        position = fronts[candidate]
        fronts[candidate] = next(queues[candidate], end)
        return candidate, position

    def shared(rival: int) -> int:
        return min(fronts[rival], fronts[leader])

    def enter(rival: int) -> None:
        """The least entry goes first: a pair's first few items, then the urgent, then the short."""
        size = shared(rival)
        if size < end:
            heapq.heappush(heap, (min(size, FEWEST_ITEMS), -urgency(rival, size), size, rival))

    while fronts[leader] < min(head_start, end):
        yield advance(leader)
    heap: list[tuple[int, float, int, int]] = []
    for candidate in range(len(table)):
        if candidate != leader:
            enter(candidate)
    while heap:
        *_, size, rival = heapq.heappop(heap)
        # The entry is out of date if the leader has since caught up for another rival's sake.
        if size == shared(rival):
            yield advance(leader if fronts[leader] <= fronts[rival] else rival)
        enter(rival)
    while fronts[leader] < end:  # only a lone candidate has cells left
        yield advance(leader)
