"""Each rival against the leader, for any rewards in [0, 1]. docs/guarantees.md has the proof."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, xlogy

from torchband._estimation.tally import Tally

# The search for the Lagrange multiplier: the range of its logarithm, and the steps.
_LOG_TILT_RANGE = 64.0
_HALVINGS = 44


class BoundedRace:
    """An arm with n rewards that sum to s has the evidence against a mean μ of

    M(μ) = B(s + ½, n − s + ½) / (B(½, ½)·μ^s (1 − μ)^(n − s)).

    A pair of means is ruled out once log M_leader + log M_rival reaches the level.
    """

    def __init__(self, tally: Tally, leader: Tensor, level: float) -> None:
        """`level` is log((K − 1)/δ)."""
        self._level = level
        self._wins = tally.counts * tally.means.clamp(0, 1)
        self._losses = tally.counts - self._wins
        place = leader.unsqueeze(-1)
        self._leader_wins = self._wins.gather(-1, place)
        self._leader_losses = self._losses.gather(-1, place)
        log_beta = (self._wins + 0.5).lgamma() + (self._losses + 0.5).lgamma()
        log_beta = log_beta - (tally.counts + 1).lgamma() - math.log(math.pi)
        self._log_betas = log_beta + log_beta.gather(-1, place)

    def greatest_leads(self) -> Tensor:
        """(trials, K): the greatest μ_rival − μ_leader that is not ruled out.

        The problem is convex, so its solution is where both log M have slopes ±t, for the t that
        meets the level.
        """
        leader_mean, rival_shortfall = self._on_the_boundary(self._tilted)
        return 1 - rival_shortfall - leader_mean

    def least_leader_means(self) -> Tensor:
        """(trials, K): the least μ_leader that is not ruled out, whatever the rival's mean is."""
        # A rival's M is least at its own average.
        rival_shortfall = self._losses / (self._wins + self._losses).clamp_min(1)

        def tilted(tilt: Tensor) -> tuple[Tensor, Tensor]:
            return self._tilted(tilt)[0], rival_shortfall

        return self._on_the_boundary(tilted)[0]

    def margins(self, epsilon: float) -> Tensor:
        """(trials, K): at least the log evidence that a lead is below ε, less what is needed.

        It is the evidence against one likely pair of means that lie ε apart.
        """
        if epsilon >= 1:
            return torch.zeros_like(self._wins)
        rival_count = self._wins + self._losses
        count = rival_count + self._leader_wins + self._leader_losses
        pooled = (self._wins + self._leader_wins - epsilon * rival_count) / count.clamp_min(1)
        edge = (1 - epsilon) / (2 * count + 2)
        leader_mean = pooled.clamp(edge, 1 - epsilon - edge)
        return self._log_evidence(leader_mean, 1 - epsilon - leader_mean) - self._level

    def _on_the_boundary(
        self, tilted: Callable[[Tensor], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """`tilted` at the t that meets the level. Bisection keeps a t that is at least that."""
        log_tilt = torch.full_like(self._wins, _LOG_TILT_RANGE / 2)
        for halving in range(1, _HALVINGS + 1):
            lower = log_tilt - _LOG_TILT_RANGE / 2**halving
            is_ruled_out = self._log_evidence(*tilted(lower.exp())) >= self._level
            log_tilt = torch.where(is_ruled_out, lower, log_tilt)
        return tilted(log_tilt.exp())

    def _tilted(self, tilt: Tensor) -> tuple[Tensor, Tensor]:
        """The leader's mean pushed down, and 1 less the rival's pushed up."""
        leader_mean = _pushed_down(self._leader_wins, self._leader_losses, tilt)
        return leader_mean, _pushed_down(self._losses, self._wins, tilt)

    def _log_evidence(self, leader_mean: Tensor, rival_shortfall: Tensor) -> Tensor:
        leader = _log_likelihood(self._leader_wins, self._leader_losses, leader_mean)
        rival = _log_likelihood(self._losses, self._wins, rival_shortfall)
        return self._log_betas - leader - rival


def _log_likelihood(wins: Tensor, losses: Tensor, mean: Tensor) -> Tensor:
    """A chance that rounded to 0 is raised, or a trace of a reward would be infinite evidence."""
    rounding = torch.finfo(mean.dtype)
    of_wins = xlogy(wins, mean.clamp_min(rounding.tiny))
    return of_wins + xlogy(losses, (1 - mean).clamp_min(rounding.eps))


def _pushed_down(wins: Tensor, losses: Tensor, tilt: Tensor) -> Tensor:
    """The μ at which log M has the slope −t: the lesser root of tμ² − (n + t)μ + s."""
    count = wins + losses
    discriminant = (count - tilt).square() + 4 * tilt * losses
    return (2 * wins / (count + tilt + discriminant.sqrt())).clamp_max(1)
