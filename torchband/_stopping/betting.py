"""Bets against "the rival leads by more than ε", on bounded scores sampled without replacement.

The method is that of Waudby-Smith and Ramdas (2024), "Estimating means of bounded random variables
by betting", Journal of the Royal Statistical Society B 86. docs/items.md has the proof.
"""

import math
from typing import NamedTuple

import numpy as np

# The stakes are shares of the wealth. Bold ones settle a clear case soonest, so they get most of
# the starting capital. Small ones settle a close case. The shares of the capital sum to 1.
_RANKS = np.arange(1, 13)
_STAKES = 0.99 * (2 / 3) ** (_RANKS - 1)
_CAPITAL = 13 / (12 * _RANKS * (_RANKS + 1))
# The part of δ that is kept for comparisons that matter only once candidates are excluded.
_RESERVE = 0.1
# Rounding must not bring a divisor to 0. A larger divisor only makes a bet pay less.
_SMALLEST_SLACK = 1e-9
_HALVINGS = 30


class Bet(NamedTuple):
    """The leader against one rival.

    Attributes:
        differences: the rival's score less the leader's, on the start of the shuffled order.
        item_count: N.
        width: of the scores' bounds, so that no difference exceeds it.
        ceiling: the rival's lead over all N items, if every empty cell went its way.
    """

    differences: np.ndarray
    item_count: int
    width: float
    ceiling: float

    def log_wealth(self, epsilon: float) -> float:
        """The most that a capital of 1 has grown to, for an ε below the ceiling.

        An item's slack is how far its difference falls short of the greatest possible. Each bet
        pays the slack, divided by what it would be on average if the rival led by exactly ε.
        """
        slack = np.maximum(1 - self.differences / self.width, 0)
        total_slack = self.item_count * (1 - epsilon / self.width)
        slack_left = total_slack - (slack.cumsum() - slack)
        items_left = self.item_count - np.arange(len(slack))
        payoffs = slack * items_left / np.maximum(slack_left, _SMALLEST_SLACK)
        log_wealths = np.log1p(np.outer(_STAKES, payoffs - 1)).cumsum(1)
        peak = log_wealths.max(initial=0.0)
        return peak + math.log((_CAPITAL @ np.exp(log_wealths - peak)).max(initial=math.exp(-peak)))

    def rules_out(self, epsilon: float, log_threshold: float) -> bool:
        """Whether a lead of more than ε is ruled out. If so, it is for every larger ε too."""
        return self.ceiling <= epsilon or self.log_wealth(epsilon) >= log_threshold


def log_threshold(candidate_count: int, delta: float, has_ideal: bool, excludes: bool) -> float:
    """The log of the wealth that dismisses a rival, by a union bound over the possible mistakes.

    `candidate_count` includes the excluded candidates.
    """
    rivals = candidate_count - 1
    mistakes = rivals + has_ideal * candidate_count
    threshold = max(mistakes, 1) / ((1 - _RESERVE) * delta)
    if excludes:
        threshold = max(threshold, math.comb(rivals, 2) / (_RESERVE * delta))
    return math.log(threshold)


def greatest_lead(bets: list[Bet], goal: float, log_threshold: float) -> float:
    """The least ε ≥ 0 that every bet rules out, rounded up but never across `goal`."""
    lead = 0.0
    # The highest ceilings tend to set the result, after which one check settles each of the rest.
    for bet in sorted(bets, key=lambda bet: -bet.ceiling):
        if bet.rules_out(lead, log_threshold):
            continue
        low, high = lead, bet.ceiling
        for halving in range(_HALVINGS):
            middle = goal if halving == 0 and low < goal < high else (low + high) / 2
            if bet.rules_out(middle, log_threshold):
                high = middle
            else:
                low = middle
        lead = high
    return lead
