"""A study's state together with what follows from it: its search, and its certificate."""

import math
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from torchband._base.warnings import MisfitWarning
from torchband._study.cautions import cautions
from torchband._study.ranking import ranked
from torchband._study.searches.protocol import Search
from torchband._study.searches.selection import search_for
from torchband._study.state import Answer, State

_WITHDRAWN = (
    "later rows contradict the answer that was certified: the posterior chance that it is within "
    "epsilon of the best is now under one half. Its certificate is withdrawn, and `best` follows "
    "the rows. If the results have drifted over time, no promise holds"
)


@dataclass(frozen=True, eq=False)
class Progress:
    """`is_judged` says whether `state.answer` has been reviewed in the light of these rows."""

    state: State
    search: Search
    is_judged: bool = False

    @classmethod
    def of(cls, state: State, earlier: "Progress | None" = None) -> Self:
        """The earlier problem is kept if it is the same, as it holds the candidates' features."""
        if (
            earlier is not None
            and earlier.state.candidates is state.candidates
            and earlier.state.is_excluded is state.is_excluded
        ):
            problem = earlier.search.problem
        else:
            problem = state.problem()
        rows = replace(state.rows, candidates=state.renumbered(state.rows.candidates))
        return cls(state, search_for(problem, rows))

    def judged(self) -> tuple[Self, list[Warning]]:
        """A certificate stands until a new one replaces it, or the rows contradict it."""
        leader, shortfall, missing = self.search.standing
        earlier = self.state.answer
        answer = None
        if shortfall <= self.state.options.epsilon and missing is None:
            answer = Answer(int(self.state.remaining[leader]), shortfall)
        withdrawals: list[Warning] = []
        if earlier is not None and (answer is None or answer.candidate != earlier.candidate):
            if self.search.contradicts(self.leader):
                withdrawals.append(MisfitWarning(_WITHDRAWN))
            elif answer is None:
                answer = earlier
        return replace(self, state=replace(self.state, answer=answer), is_judged=True), withdrawals

    def noted(self, notes: dict[str, Warning]) -> tuple[Self, list[Warning]]:
        """Of these notes and of those on the rows, the kinds that have not been given yet."""
        state = self.state
        notes = notes | cautions(state.options, state.rows) | self.search.notes()
        new = [note for kind, note in notes.items() if kind not in state.noted]
        return replace(self, state=replace(state, noted=state.noted.union(notes))), new

    @property
    def leader(self) -> int:
        """As the search numbers it: the certified answer if there is one."""
        if self.state.answer is None:
            return self.search.standing.leader
        return int(self.state.remaining.searchsorted(self.state.answer.candidate))

    @property
    def accuracy(self) -> float:
        """Without a certificate it stays above ε, so that `accuracy <= epsilon` means done."""
        if self.state.answer is not None:
            return self.state.answer.accuracy
        just_above = math.nextafter(self.state.options.epsilon, math.inf)
        return max(self.search.standing.shortfall, just_above)

    @property
    def result_range(self) -> tuple[float, float]:
        """What no estimate of a mean result should leave."""
        bounds = self.state.options.bounds
        if bounds is not None:
            return bounds[0], bounds[1]
        results = self.state.options.goal.sign * self.state.rows.rewards
        may_be_rates = "binary" in self.state.noted or self.state.items is not None
        are_rates = may_be_rates and self.state.rows.are_binary
        return (0.0, 1.0) if are_rates and results.min() == 0 else (-math.inf, math.inf)

    def ranking(self) -> pd.DataFrame:
        candidates = self.search.problem.candidates
        settings = candidates.frame(candidates.settings)
        goal = self.state.options.goal
        statistics, differences = self.search.statistics, self.search.differences(self.leader)
        return ranked(settings, statistics, self.leader, goal, self.result_range, differences)
