"""The posterior rule on a Gaussian process, which serves `terms="auto"`."""

import itertools
from collections import Counter
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchband._models.gaussian_process.hyperparameters import FitError
from torchband._models.gaussian_process.model import GaussianProcess
from torchband._models.gaussian_process.posterior import ProcessPosterior
from torchband._models.protocol import Posterior
from torchband._models.rows import NO_CANDIDATE, Rows
from torchband._models.summaries import estimates, joint_draws
from torchband._models.variance_components import CONFIRMATIONS
from torchband._policies.expected_excess import Shortlist
from torchband._policies.spread import POOL, Spread
from torchband._stopping.posterior_race import PosteriorRace
from torchband._study.searches.linear import LinearSearch, is_leaders_turn, missing_confirmation
from torchband._study.searches.protocol import LEVEL, NO_ITEM, Problem, Search, Standing

# The process chooses the asks once so many different settings have results.
_OPENING = 5
# What a certificate still needs is asked for once the chance of a wrong answer is below this.
_NEARLY_DONE = 0.5
# Real means crowd just below an ideal such as 100%, which the prior does not expect. Each of them
# may pass for good enough by luck, so that chance is counted this many times.
_TRIES_AT_IDEAL = 5
_SHORTLIST = 150
# So many asks at a time allow for one another. Any more are the best of random draws.
_MOST_PLANNED = 400
_TIE = 1e-6


class ProcessSearch(Search):
    """If the fit fails, the linear model answers in its place, and `notes` says so."""

    is_quick = False

    def __init__(self, problem: Problem, rows: Rows, model: GaussianProcess) -> None:
        super().__init__(problem, rows)
        self._model = model
        self._tally = rows.tally(len(problem.candidates))
        self._notes: dict[str, Warning] = {}

    @property
    def posterior(self) -> Posterior:
        return self._fit.posterior if isinstance(self._fit, Search) else self._fit

    @cached_property
    def standing(self) -> Standing:
        if isinstance(self._fit, Search):
            return self._fit.standing
        leader = int(self._race.leader)
        shortfall = float(self._race.shortfall(self.options.epsilon, self.options.delta))
        if not self._fit.is_ready:
            return Standing(leader, shortfall, None)
        counts = self._tally.counts[0]
        needs = [None if self._is_near_ideal else self._spread(counts).missing()]
        if not self._race.is_confirmed:
            repeats = missing_confirmation(int(counts[leader]))
            needs.append(repeats if self._fit.learns_noise else "a measurement of the leader")
        return Standing(leader, shortfall, ", and ".join(filter(None, needs)) or None)

    def choose(self, count: int, pending: np.ndarray, first_number: int) -> np.ndarray:
        waiting = torch.from_numpy(np.bincount(pending[:, 0], minlength=len(self._model.points)))
        spread = self._spread(self._tally.counts[0] + waiting)
        numbers = range(first_number, first_number + count)
        settings = int(self._tally.counts.count_nonzero()) + len(self._other_points)
        has_begun = settings >= _OPENING or bool(self._tally.counts.all())
        if has_begun and isinstance(self._fit, Search):
            return self._fit.choose(count, pending, first_number)
        choices: Iterator[int]
        if has_begun and isinstance(self._fit, ProcessPosterior) and self._fit.is_ready:
            planned = numbers[: max(_MOST_PLANNED - len(pending), 0)]
            opens_block = self.options.block is not None and count + len(pending) > 1
            choices = itertools.chain(
                self._planned(self._fit, planned, waiting, spread, opens_block),
                self._drawn(first_number),
            )
        else:
            choices = (self._spread_choice(spread, number) for number in numbers)
        return np.array([[choice, NO_ITEM] for choice in itertools.islice(choices, count)])

    def predict(self, settings: np.ndarray) -> Tensor:
        if isinstance(self._fit, Search):
            return self._fit.predict(settings)
        posterior = self._model.at(settings, self.rows, self._fit)
        return estimates(posterior, torch.arange(len(settings)), self._tally, LEVEL)

    def notes(self) -> dict[str, Warning]:
        return self._notes

    @cached_property
    def _fit(self) -> ProcessPosterior | Search:
        try:
            return self._model.fit(self.rows)
        except FitError as error:
            message = (
                f"the Gaussian process could not be fitted to these rows, as {error}. The linear "
                "model is used wherever that happens; check the results for impossible values"
            )
            self._notes = {"failed fit": UserWarning(message)}
            return LinearSearch(self.problem, self.rows)

    @cached_property
    def _race(self) -> PosteriorRace:
        return PosteriorRace(self.posterior, self.options.ideal_reward, _TRIES_AT_IDEAL)

    @cached_property
    def _is_near_ideal(self) -> bool:
        """Whether the leader seems good enough, whatever its rivals are."""
        ideal = self.options.ideal_reward
        mean = self.posterior.mean[0, self._race.leader]
        return ideal is not None and bool(mean > ideal - self.options.epsilon)

    @cached_property
    def _other_points(self) -> Tensor:
        others = self.rows.select(self.rows.candidates == NO_CANDIDATE)
        return self._model.layout(others).points.unique(dim=0)

    def _spread(self, counts: Tensor) -> Spread:
        return Spread(self._model.points, self._model.are_ranked, counts, self._other_points)

    def _spread_choice(self, spread: Spread, number: int) -> int:
        choice = spread.choice(self.problem.normals(number, POOL)[0])
        spread.expect(choice)
        return choice

    def _planned(
        self,
        posterior: ProcessPosterior,
        numbers: range,
        waiting: Tensor,
        spread: Spread,
        opens_block: bool,
    ) -> Iterator[int]:
        if not numbers:
            return
        epsilon = self.options.epsilon
        leader = int(self._race.leader)
        narrowed = posterior.narrowed(waiting[None].double()) if waiting.any() else posterior
        tie_breaks = 1 + _TIE * self.problem.normals(len(self.rows), len(waiting))[0]
        size = max(_SHORTLIST, 2 * len(numbers))
        shortlist = Shortlist(narrowed, self._race.leader, epsilon, size, tie_breaks)
        batch = Counter({int(index): int(waiting[index]) for index in waiting.nonzero()})
        chance = float(self._race.chance_from_below(epsilon))
        is_nearly_done = chance < _NEARLY_DONE
        confirmations = self._confirmations(posterior, chance) if is_nearly_done else 0
        if opens_block:  # results of the leader alone would compare it with nothing
            confirmations = min(confirmations, len(numbers) // 2)
        for number in numbers:
            if (
                batch[leader] < confirmations
                or (opens_block and is_leaders_turn(leader, batch))
                or (self._is_near_ideal and number % 2 == 0)
            ):
                choice = leader
            elif is_nearly_done and not self._is_near_ideal and spread.missing():
                choice = self._spread_choice(spread, number)
            else:
                choice = shortlist.choice(may_be_leader=not opens_block)
                spread.expect(choice)
            shortlist.expect(choice)
            batch[choice] += 1
            yield choice

    def _confirmations(self, posterior: ProcessPosterior, chance: float) -> int:
        """How many more results the leader needs."""
        if self._race.is_confirmed:
            return 0
        if not posterior.learns_noise:
            return 1
        lacking = CONFIRMATIONS - int(self._tally.counts[0, self._race.leader])
        # If all its repeats agree, only more of them can show that the results are exact.
        return CONFIRMATIONS if lacking <= 0 and chance <= self.options.delta else lacking

    def _drawn(self, first_number: int) -> Iterator[int]:
        """Thompson's sampling, without end."""
        draws = joint_draws(self.posterior, self.options.seed + first_number)
        winners = np.concatenate([means.argmax(-1) for means in draws])
        order = self.problem.normals(first_number, len(winners))[0].argsort()
        yield from itertools.cycle(winners[order.numpy()].tolist())
