"""The model-free rule for a study with items. The paired model only names a leader and ranks."""

import math
from functools import cached_property

from torchband._stopping.betting import Bet, greatest_lead, log_threshold
from torchband._study.searches.paired import PairedSearch
from torchband._study.searches.protocol import Standing


class BettingSearch(PairedSearch):
    def _against_the_rivals(self) -> Standing:
        return self._standing_after(list(self._bets.values()))

    def _against_the_ideal(self, ideal: float) -> Standing:
        """The ideal is a rival that has the same score on every item."""
        table = self.posterior.table
        low, high = self._bounds
        differences = ideal - table.sample(self._leader)
        ceiling = ideal - table.mean_if_filled(self._leader, low)
        return self._standing_after([Bet(differences, table.item_count, high - low, ceiling)])

    def _standing_after(self, bets: list[Bet]) -> Standing:
        shortfall = greatest_lead(bets, self.options.epsilon, self._log_threshold)
        return Standing(self._leader, shortfall, None)

    def _urgency(self, rival: int, size: int) -> float:
        """Every rival must be dismissed in the end. Close ones go ahead, to settle who leads."""
        if rival in self._dismissed:
            return -math.inf
        lag = max(-self.posterior.paired(self._leader).means[rival], 0)
        return -size * (self.options.epsilon + lag)

    @cached_property
    def _bets(self) -> dict[int, Bet]:
        table = self.posterior.table
        low, high = self._bounds
        leaders_floor = table.mean_if_filled(self._leader, low)
        bets = {}
        for rival in range(len(table)):
            if rival != self._leader:
                own, leaders = table.paired_samples(rival, self._leader)
                ceiling = table.mean_if_filled(rival, high) - leaders_floor
                bets[rival] = Bet(own - leaders, table.item_count, high - low, ceiling)
        return bets

    @cached_property
    def _dismissed(self) -> set[int]:
        goal = self.options.epsilon, self._log_threshold
        return {rival for rival, bet in self._bets.items() if bet.rules_out(*goal)}

    @property
    def _log_threshold(self) -> float:
        listed = len(self.problem.listed)
        excludes = len(self.problem.candidates) < listed
        return log_threshold(listed, self.options.delta, self._ideal is not None, excludes)

    @property
    def _bounds(self) -> tuple[float, float]:
        assert self.options.reward_bounds is not None
        return self.options.reward_bounds
