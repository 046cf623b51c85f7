"""The posterior rule on a linear model with random effects, sampled by top two."""

from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchband._models.protocol import Posterior
from torchband._models.record import ArmRecord
from torchband._models.rows import NO_CANDIDATE, Rows
from torchband._models.summaries import estimates
from torchband._models.variance_components import CONFIRMATIONS
from torchband._policies.top_two import top_two_choice
from torchband._stopping.posterior_race import PosteriorRace
from torchband._study.searches.protocol import LEVEL, NO_ITEM, Problem, Search, Standing


class LinearSearch(Search):
    def __init__(self, problem: Problem, rows: Rows) -> None:
        super().__init__(problem, rows)
        self._record = problem.linear_model.record(rows)

    @cached_property
    def posterior(self) -> Posterior:
        return self.problem.linear_model.fit_summed(self.rows, self._record)

    @cached_property
    def standing(self) -> Standing:
        race = PosteriorRace(self.posterior, self.options.ideal_reward)
        leader = int(race.leader)
        shortfall = float(race.shortfall(self.options.epsilon, self.options.delta))
        if self.has_separate_blocks:
            return Standing(leader, shortfall, "a block that joins candidates from separate blocks")
        if race.is_confirmed or not self.posterior.is_ready or len(self.problem.candidates) == 1:
            return Standing(leader, shortfall, None)
        return Standing(leader, shortfall, missing_confirmation(self._count_of(leader)))

    @property
    def has_separate_blocks(self) -> bool:
        """Whether the blocks' effects hide the difference of two measured candidates."""
        is_measured = self._record.tally.counts > 0
        return self.rows.blocks is not None and bool((is_measured & ~self.posterior.is_known).any())

    def choose(self, count: int, pending: np.ndarray, first_number: int) -> np.ndarray:
        waiting = Counter(pending[:, 0].tolist())
        # A lone ask is taken to join the latest block.
        opens_block = self.options.block is not None and count + len(pending) > 1
        # A leader that seems to be within ε of the ideal needs no rival, and gets every other ask.
        ideal = self.options.ideal_reward
        near_ideal = (
            None if ideal is None else self._leader_near_ideal(ideal - self.options.epsilon)
        )
        asks = np.full((count, 2), NO_ITEM)
        for place in range(count):
            record = replace(self._record, pending=self._as_counts(waiting))
            normals = self.problem.normals(first_number + place, 2)
            if opens_block:
                choice = self._choice_within_block(record, normals, waiting)
            elif near_ideal is not None and (first_number + place) % 2 == 0:
                choice = near_ideal
            else:
                choice = self._choice(record, normals)
            asks[place, 0] = choice
            waiting[choice] += 1
        return asks

    def predict(self, settings: np.ndarray) -> Tensor:
        """Settings that are no candidates join them for one fit."""
        listed = self.problem.candidates
        places = listed.find(settings)
        is_new = places == NO_CANDIDATE
        posterior, rows = self.posterior, self.rows
        new, among_new = np.unique(settings[is_new], axis=0, return_inverse=True)
        if len(new):
            places[is_new] = len(listed) + among_new.reshape(-1)
            index_of = {tuple(setting): len(listed) + i for i, setting in enumerate(new.tolist())}
            candidates = rows.candidates.copy()
            for row in np.flatnonzero(candidates == NO_CANDIDATE):
                candidates[row] = index_of.get(tuple(rows.settings[row]), NO_CANDIDATE)
            rows = replace(rows, candidates=candidates)
            posterior = self.problem.linear_model_of(np.vstack([listed.settings, new])).fit(rows)
        tally = rows.tally(len(listed) + len(new))
        return estimates(posterior, torch.from_numpy(places), tally, LEVEL)

    def notes(self) -> dict[str, Warning]:
        unused = self.problem.linear_model.unused_count(self.rows)
        if not unused:
            return {}
        message = (
            f"{unused} of these rows vary something that the candidates do not. They are kept, "
            "but with bounded or 0/1 results they inform nothing unless they are candidates"
        )
        return {"unused rows": UserWarning(message)}

    def _choice(self, record: ArmRecord, normals: Tensor) -> int:
        contest = self._narrowed_race(record).contest(self.options.epsilon)
        return int(top_two_choice(contest, record, normals))

    def _choice_within_block(self, record: ArmRecord, normals: Tensor, batch: Counter[int]) -> int:
        """The leader ties a block to the others, and its rivals are compared with it there."""
        contest = self._narrowed_race(record).contest(self.options.epsilon)
        leader = int(contest.leader)
        if len(self.rows) and is_leaders_turn(leader, batch):
            return leader
        # With no variance of its own, the leader is never the one of the two that is measured.
        variances = torch.ones_like(contest.variances)
        variances[0, leader] = 0
        return int(top_two_choice(contest._replace(variances=variances), record, normals))

    def _narrowed_race(self, record: ArmRecord) -> PosteriorRace:
        pending = record.pending
        return PosteriorRace(
            self.posterior if pending is None else self.posterior.narrowed(pending)
        )

    def _leader_near_ideal(self, least: float) -> int | None:
        """The leader, if its mean seems to exceed `least`."""
        leader = int(self.posterior.leader)
        is_near = self.posterior.is_ready and self.posterior.mean[0, leader] > least
        return leader if is_near else None

    def _count_of(self, candidate: int) -> int:
        return int(self._record.tally.counts[0, candidate])

    def _as_counts(self, waiting: Counter[int]) -> Tensor | None:
        if not waiting:
            return None
        counts = torch.zeros_like(self._record.tally.counts)
        counts[0, list(waiting)] = counts.new_tensor(list(waiting.values()))
        return counts


def missing_confirmation(count: int) -> str:
    """For a leader that has been measured so many times, and is not confirmed."""
    if count >= CONFIRMATIONS:
        return "repeats that differ, to show the size of the noise"
    return f"{CONFIRMATIONS} measurements of the leader (it has {count})"


def is_leaders_turn(leader: int, batch: Counter[int]) -> bool:
    """Within a block, the best design has n_leader² = Σn_rival² (Dunnett, 1955)."""
    rivals = sum(count**2 for candidate, count in batch.items() if candidate != leader)
    return batch[leader] == 0 or (batch[leader] + 1) ** 2 <= rivals
