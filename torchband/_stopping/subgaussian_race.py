"""Each rival against the leader, for any means under sub-Gaussian or Gaussian noise.

docs/guarantees.md has the proofs.
"""

import math

import torch
from torch import Tensor

from torchband._estimation.tally import Tally
from torchband._models.record import SMALLEST_VARIANCE

# δ is split between mixtures that suit a few, some hundreds and many thousands of pulls.
_RHOS = (1 / 8, 8.0, 512.0)
# With σ unknown, this share of δ pays for its bound. Any fixed split is valid.
_NOISE_SHARE = 0.1


class SubGaussianRace:
    """For rival b and leader a, μ_b − μ_a ≤ ȳ_b − ȳ_a + σ√(ΛV) at each ρ, where

    V = (n_a + ρ)/n_a² + (n_b + ρ)/n_b², and
    Λ = log(1 + n_a/ρ) + log(1 + n_b/ρ) + 2 log(3(K − 1)/δ).
    """

    def __init__(self, tally: Tally, leader: Tensor, variance: Tensor, level: float) -> None:
        """`variance` (trials,) bounds σ², and `level` is the log((K − 1)/δ) left for the pairs."""
        place = leader.unsqueeze(-1)
        self._leader_mean = tally.means.gather(-1, place)
        self._lead = tally.means - self._leader_mean
        self._variance = variance.clamp_min(SMALLEST_VARIANCE).unsqueeze(-1)
        self._level = level + math.log(len(_RHOS))
        self._measured = tally.counts > 0
        counts = tally.counts.clamp_min(1)
        spreads = torch.stack([(counts + rho) / counts.square() for rho in _RHOS])
        growths = torch.stack([(counts / rho).log1p() for rho in _RHOS])
        place = place.expand(len(_RHOS), -1, -1)
        self._leader_spreads = spreads.gather(-1, place)
        self._spreads = spreads + self._leader_spreads
        self._leader_growths = growths.gather(-1, place)
        self._growths = growths + self._leader_growths

    def greatest_leads(self) -> Tensor:
        """(trials, K): the most by which each arm can beat the leader."""
        squared_widths = (self._growths + 2 * self._level) * self._spreads
        width = (self._variance * squared_widths.amin(0)).sqrt()
        return torch.where(self._measured, self._lead + width, torch.inf)

    def least_leader_means(self) -> Tensor:
        """(trials, K): the least mean of the leader that its pair with each arm allows."""
        growths = torch.where(self._measured, self._growths, self._leader_growths)
        squared_widths = (growths + 2 * self._level) * self._leader_spreads
        return self._leader_mean - (self._variance * squared_widths.amin(0)).sqrt()

    def margins(self, epsilon: float) -> Tensor:
        """(trials, K): the log evidence that an arm's lead is at most ε, less what is needed."""
        squared_gap = (epsilon - self._lead).square() / self._variance
        evidence = (squared_gap / self._spreads - self._growths).amax(0) / 2
        return torch.where(self._measured, evidence, 0.0) - self._level


def variance_and_delta(tally: Tally, noise_std: float | None, delta: float) -> tuple[Tensor, float]:
    """An upper bound (trials,) on σ², and what is left of δ."""
    if noise_std is not None:
        return torch.full_like(tally.counts[:, 0], noise_std**2), delta
    return _variance_bound(tally, _NOISE_SHARE * delta), (1 - _NOISE_SHARE) * delta


def _variance_bound(tally: Tally, delta: float) -> Tensor:
    """E/f, for Gaussian noise, from the squares E within arms; infinite while f ≤ 0.

    f is the greatest, over λ = 2⁻⁷, …, 2⁸, of (Σ[n log(1 + λ) − log(1 + nλ)] − 2 log(16/δ))/λ.
    """
    counts = tally.counts
    tilts = torch.arange(-7, 9, dtype=counts.dtype, device=counts.device).exp2()
    gain = counts.sum(-1, keepdim=True) * tilts.log1p()
    cost_of_means = (counts.unsqueeze(1) * tilts.unsqueeze(-1)).log1p().sum(-1)
    penalty = 2 * math.log(len(tilts) / delta)
    floor = ((gain - cost_of_means - penalty) / tilts).amax(-1)
    return torch.where(floor > 0, tally.squares.sum(-1) / floor, torch.inf)
