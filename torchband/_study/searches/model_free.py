"""The model-free rule, sampled by top two. A model serves only the ranking and the predictions."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchband._models.record import ArmRecord
from torchband._models.rows import Rows
from torchband._models.summaries import ArmPosterior
from torchband._policies.top_two import top_two_choice
from torchband._stopping.model_free_best import ModelFreeBest
from torchband._study.searches.linear import LinearSearch
from torchband._study.searches.protocol import Problem, Search, Standing


class ModelFreeSearch(LinearSearch):
    """`described_by` gives the ranking and the predictions."""

    def __init__(self, problem: Problem, rows: Rows, described_by: Search) -> None:
        super().__init__(problem, rows)
        self._described_by = described_by
        options = self.options
        self._rule = ModelFreeBest(options.epsilon, options.delta, bounds=options.reward_bounds)

    @cached_property
    def standing(self) -> Standing:
        leader, shortfall = self._rule._certificate(self._record, self.options.ideal_reward)
        unmeasured = int((self._record.tally.counts == 0).sum())
        missing = None
        if shortfall.isinf() and unmeasured and self.options.ideal_reward is None:
            missing = f"a measurement of every candidate, and {unmeasured:,} have none"
        return Standing(int(leader), float(shortfall), missing)

    def predict(self, settings: np.ndarray) -> Tensor:
        return self._described_by.predict(settings)

    @cached_property
    def statistics(self) -> ArmPosterior:
        return self._described_by.statistics

    def notes(self) -> dict[str, Warning]:
        return super().notes() | self._described_by.notes()

    def _leader_near_ideal(self, least: float) -> int | None:
        leader = self.standing.leader
        return leader if len(self.rows) and self._record.tally.means[0, leader] > least else None

    def _choice(self, record: ArmRecord, normals: Tensor) -> int:
        contest = self._rule.contest(record)
        if self.options.ideal_reward is None:
            return int(top_two_choice(contest, record, normals))
        is_untried = record.tally.counts == 0
        if record.pending is not None:
            is_untried &= record.pending == 0
        # The promise holds under any policy, so the model may say which to try first.
        if is_untried.any() and self.posterior.is_ready:
            return int(torch.where(is_untried, self.posterior.mean, -torch.inf).argmax())
        return int(top_two_choice(contest, record, normals))
