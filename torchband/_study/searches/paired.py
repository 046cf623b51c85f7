"""The default rule for a study with items: a posterior race on paired differences."""

import itertools
import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchband._models.paired import PairedModel, PairedPosterior
from torchband._models.rows import NO_CANDIDATE
from torchband._models.sample_means import FEWEST_ITEMS
from torchband._models.summaries import ArmPosterior
from torchband._policies.item_race import next_cells
from torchband._stopping.posterior_race import PosteriorRace
from torchband._study.searches.protocol import LEVEL, Search, Standing

# With the share f of the items seen, one rival may take only f to this power of δ. The form is that
# of a spending function (Kim and DeMets, 1987). It only ever delays a stop.
_SPENDING_POWER = 0.9


class PairedSearch(Search):
    is_quick = False

    @cached_property
    def posterior(self) -> PairedPosterior:
        return PairedModel(len(self.problem.candidates), self.problem.item_order).fit(self.rows)

    @cached_property
    def standing(self) -> Standing:
        standing = self._against_the_rivals()
        if self._ideal is None:
            return standing
        either = standing, self._against_the_ideal(self._ideal)
        return min(either, key=lambda one: (one.missing is not None, one.shortfall))

    def choose(self, count: int, pending: np.ndarray, first_number: int) -> np.ndarray:
        order = self.problem.item_order
        waiting = np.column_stack([pending[:, 0], order.positions[pending[:, 1]]])
        table = self.posterior.table
        cells = next_cells(table, waiting, self._leader, self._urgency, self._head_start())
        asks = np.array(list(itertools.islice(cells, count)), dtype=np.int64).reshape(-1, 2)
        asks[:, 1] = order.items[asks[:, 1]]
        return asks

    def predict(self, settings: np.ndarray) -> Tensor:
        """There is no model of the factors, so nothing is known of any other setting."""
        found = torch.from_numpy(self.problem.candidates.find(settings))
        mean, low, high, *_ = self.statistics
        unknown = mean.new_tensor([[mean.mean()], [-math.inf], [math.inf]])
        return torch.where(found == NO_CANDIDATE, unknown, torch.stack([mean, low, high])[:, found])

    @cached_property
    def statistics(self) -> ArmPosterior:
        summary = super().statistics
        if not len(self.rows):
            return summary
        estimates = torch.from_numpy(self.posterior.estimates)
        means = torch.where(estimates.isfinite(), estimates, summary.mean)
        # The correction for easy items can carry a small sample's mean past every score.
        means = means.clamp(self.rows.rewards.min(), self.rows.rewards.max())
        return summary._replace(mean=means.clamp(summary.low, summary.high))

    def differences(self, leader: int) -> np.ndarray:
        paired = self.posterior.paired(leader)
        margins = paired.margins((1 - LEVEL) / 2)
        margins[leader] = 0
        low, high = paired.means - margins, paired.means + margins
        means = self.statistics.mean.numpy()
        return np.stack([(means - means[leader]).clip(low, high), low, high])

    @cached_property
    def _leader(self) -> int:
        return int(self.posterior.leader)

    @property
    def _ideal(self) -> float | None:
        """One that `bounds` only imply is left out, as it would cost a share of δ."""
        return None if self.options.ideal is None else self.options.ideal_reward

    def _against_the_rivals(self) -> Standing:
        """Their chances must sum to δ, and each must be smaller while few items have been seen."""
        posterior, leader = self.posterior, self._leader
        if len(posterior.table) == 1:
            return Standing(leader, 0.0, None)
        if not posterior.is_known.all():
            first = min(FEWEST_ITEMS, posterior.table.item_count)
            missing = f"every candidate's scores on the first {first} items that it asks for"
            return Standing(leader, math.inf, missing)
        if not posterior.is_proper:
            return Standing(leader, math.inf, "scores that are not all the same")
        paired = posterior.paired(leader)
        seen = paired.sizes[self._longest_rival]
        leads = np.delete(paired.means + paired.margins(self._spendable(seen)), leader)
        together = PosteriorRace(posterior).shortfall(self.options.epsilon, self.options.delta)
        missing = f"the leader and a rival on {self._fewest_seen:,} shared items"
        shortfall = max(float(together), float(leads.max()))
        return Standing(leader, shortfall, missing if seen < self._fewest_seen else None)

    def _against_the_ideal(self, ideal: float) -> Standing:
        """Any of the candidates could have come to lead by luck, so they share the chance."""
        own = self.posterior.unpaired
        seen = own.sizes[self._leader]
        chance = self._spendable(max(seen, 1)) / len(self.problem.listed)
        lowest_mean = float((own.means - own.margins(chance))[self._leader])
        missing = f"the leader's scores on {self._fewest_seen:,} items"
        shortfall = max(ideal - lowest_mean, 0.0)
        return Standing(self._leader, shortfall, missing if seen < self._fewest_seen else None)

    def _spendable(self, seen: int) -> float:
        return self.options.delta * (seen / self.posterior.table.item_count) ** _SPENDING_POWER

    @property
    def _fewest_seen(self) -> int:
        """A few items may hold the large differences, and a small sample tends to miss them."""
        return math.ceil(math.sqrt(self.posterior.table.item_count))

    @cached_property
    def _longest_rival(self) -> int:
        sizes = self.posterior.table.sample_sizes.copy()
        sizes[self._leader] = -1
        return int(sizes.argmax())

    def _urgency(self, rival: int, size: int) -> float:
        """An item does most for a rival that has a large chance and a small sample."""
        is_short = rival == self._longest_rival and size < self._fewest_seen
        if is_short and self.standing.shortfall <= self.options.epsilon:
            return math.inf
        paired = self.posterior.paired(self._leader)
        return paired.chance_above(self.options.epsilon, rival, size) / math.sqrt(max(size, 1))

    def _head_start(self) -> int:
        """A leader that seems to reach the ideal first doubles its sample, which may be enough."""
        if self._ideal is None:
            return 0
        own = self.posterior.unpaired
        is_promising = own.means[self._leader] >= self._ideal - self.options.epsilon / 2
        return 2 * int(own.sizes[self._leader]) if is_promising else 0
