"""The two variances of a random-effects model: σ² of the noise, and r²σ² of an arm's own effect.

The ratio r is called the misfit. Each r of a grid makes one component of the posterior, and an
unknown σ is integrated out under p(σ²) ∝ 1/σ².
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchband._estimation.tally import Tally
from torchband._models.protocol import Differences, Posterior, all_but, at_candidate
from torchband._models.record import SMALLEST_VARIANCE, ArmRecord, repeats_show_the_noise

_LARGEST_MISFIT = 2.0**12
# The variance of a difference keeps this share of the terms that cancel in it, so that rounding
# cannot tell nearly equal arms apart.
_CANCELLATION = 1e-12
# As many settings as features always fit exactly, and say nothing about the misfit.
_SPARE_SETTINGS = 3
# Two precautions against unequal noise. They only delay a stop; docs/stopping.md measures them.
CONFIRMATIONS = 4
_PRESUMED_VARIANCE_RATIO = 3.0


class RandomEffects(NamedTuple):
    """The prior, and how much of the posterior to keep.

    Attributes:
        prior_precision: θ ~ N(0, σ²I/prior_precision), which is flat at 0.
        misfit: r, or None to learn it.
        negligible_weight: components that weigh less are left out.
    """

    prior_precision: float = 0.0
    misfit: float | None = None
    negligible_weight: float = 1e-13


class VarianceComponents(Posterior):
    """What the random-effects posteriors with and without blocks share."""

    _noise_variance: Tensor
    """(trials, components, 1): σ², or its estimate."""

    def __init__(self, record: ArmRecord, model: RandomEffects) -> None:
        self._record = record
        self._model = model
        self._squared_misfits, self._log_prior = _misfit_grid(model.misfit, record.tally.counts)

    def is_confirmed(self, leader: Tensor) -> Tensor:
        if not self._takes_precautions:
            return super().is_confirmed(leader)
        count = self._record.tally.counts.gather(-1, leader[:, None])[:, 0]
        return (count >= CONFIRMATIONS) & repeats_show_the_noise(self._record.tally)

    def unequal_noise_allowance(self, leader: Tensor) -> Tensor | None:
        if not self._takes_precautions:
            return None
        tally = self._record.tally
        return allowance_for_unequal_noise(tally, self.variances, self._noise_variance, leader)

    @property
    def _takes_precautions(self) -> bool:
        return self._record.noise_std is None and self._model.misfit != 0

    def _shrinkage_for(self, counts: Tensor) -> Tensor:
        """k = 1/(1 + nr²): the weight of the linear model in an arm's posterior mean."""
        return (counts.unsqueeze(1) * self._squared_misfits).add_(1).reciprocal_()

    def _cell_weights(self, counts: Tensor) -> Tensor:
        """w = nk: the precision of a cell's average about the linear model."""
        return self._shrinkage_for(counts).mul_(counts.unsqueeze(1))

    def _weigh(self, squares: Tensor, half_log_det: Tensor, counts: Tensor, rank: Tensor) -> None:
        """Set the weights of the components, and all that depends on σ.

        Args:
            squares: (trials, components), the residual sum of squares Q.
            half_log_det: (trials, components), of the precision of the coefficients.
            counts: (trials, cells), of all measured settings.
            rank: (trials,), the number of coefficients under a flat prior.
        """
        self.is_proper = self._record.scattered
        self.degrees_of_freedom = None
        if self._record.noise_std is None:
            degrees = counts.sum(-1) - rank
            self.is_proper = self.is_proper & (degrees > 0)
            self.degrees_of_freedom = degrees.clamp_min(1)[:, None, None]
            self._noise_variance = squares.unsqueeze(-1) / self.degrees_of_freedom
            log_likelihood = -degrees.unsqueeze(-1) / 2 * squares.log()
        else:
            variance = max(self._record.noise_std**2, SMALLEST_VARIANCE)
            self._noise_variance = torch.full_like(squares, variance).unsqueeze(-1)
            log_likelihood = (squares.amin(-1, keepdim=True) - squares) / (2 * variance)
        inflation = (counts.unsqueeze(1) * self._squared_misfits).log1p().sum(-1)
        weights = (self._log_prior + log_likelihood - half_log_det - inflation / 2).softmax(-1)
        self.weights = torch.where(weights > self._model.negligible_weight, weights, 0.0)

    def _keep_likely(self) -> Tensor:
        """Drop the components that have no weight in any trial, and return the others' indices."""
        likely = self.weights.any(0).nonzero().squeeze(-1)
        self._squared_misfits = self._squared_misfits[likely]
        self.weights = self.weights[:, likely]
        self._noise_variance = self._noise_variance[:, likely]
        return likely

    def _shows_misfit(self, spare_settings: Tensor) -> Tensor:
        """(trials,), given how many more settings were measured than there are coefficients."""
        return (spare_settings >= _SPARE_SETTINGS) | (self._record.tally.counts > 0).all(-1)

    def _differences(self, leader: Tensor, covariances: Tensor) -> Differences:
        """From each arm's covariance (trials, components, K) with the leader."""
        variances = self.variances + at_candidate(self.variances, leader)
        variances = variances.sub_(covariances, alpha=2 * (1 - _CANCELLATION)).clamp_min_(0)
        counts = self._record.tally.counts
        # Arms with equal features have equal means only where there is no misfit.
        is_exact = self._model.misfit == 0
        rivals = self._record.arms.rivals(leader) if is_exact else all_but(leader, counts)
        means = self.means - at_candidate(self.means, leader)
        means = torch.where(rivals.unsqueeze(1), means, -torch.inf)
        if self._model.misfit is None:
            # The largest misfit stands for all larger ones, which leave an unmeasured arm open.
            is_largest = self._squared_misfits[-1] >= _LARGEST_MISFIT**2
            means[:, -1].masked_fill_(is_largest & rivals & (counts == 0), torch.inf)
        return Differences(means, variances, self.degrees_of_freedom)

    def _draws(
        self, component: int, shared: np.ndarray, shrinkage: Tensor, generator: np.random.Generator
    ) -> np.ndarray:
        """mean + σ(shared + r√k·Z), from draws (count, known) of the coefficients' errors."""
        known = self.is_known[0]
        own_variances = shrinkage[0, component, known] * self._squared_misfits[component]
        errors = shared + own_variances.sqrt().numpy() * generator.standard_normal(shared.shape)
        noise_variance = np.full((len(shared), 1), self._noise_variance[0, component].item())
        if self.degrees_of_freedom is not None:
            degrees = self.degrees_of_freedom[0].item()
            noise_variance *= degrees / generator.chisquare(degrees, noise_variance.shape)
        return self.means[0, component, known].numpy() + np.sqrt(noise_variance) * errors


def allowance_for_unequal_noise(
    tally: Tally,
    variances: Tensor,
    noise_variance: Tensor,
    leader: Tensor,
    ordinary_rows: float = 0,
) -> Tensor:
    """Each arm is presumed noisy, with the weight of one row, until its rows say otherwise.

    A rival is taken to be at least as noisy as the leader, since it matters only if it is as
    good. An arm's average has the weight nv/σ² in its posterior mean, whose variance is v.
    So noise of h times the pooled variance σ² adds (h − 1)nv²/σ².

    `ordinary_rows` more presumed rows, with the pooled variance, soften the presumption.
    """
    counts, _, squares = (field.unsqueeze(1) for field in tally)
    degrees = counts.clamp_min(1) + ordinary_rows  # its own n − 1, and the presumed rows
    ratio = (_PRESUMED_VARIANCE_RATIO + ordinary_rows + squares / noise_variance) / degrees
    ratio = ratio.maximum(at_candidate(ratio, leader).clamp_min(1))
    return (ratio - 1) * counts * variances * (variances / noise_variance)


def _misfit_grid(misfit: float | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """r² (components, 1), and the logarithms of weights in proportion to the prior's.

    r = 2⁻⁴, 2^−3.5, …, 2⁴ have equal weight. For very precise measurements r = 2⁵, 2⁶, …, 2¹²
    follow, each with half the weight of the one before.
    """
    if misfit is not None:
        return like.new_full((1, 1), misfit**2), like.new_zeros(1)
    usual = torch.arange(-8, 9, dtype=like.dtype, device=like.device) / 2
    beyond = torch.arange(1, 9, dtype=like.dtype, device=like.device)
    exponents = torch.cat([usual, 4 + beyond])
    log_weights = torch.cat([torch.zeros_like(usual), -math.log(2) * beyond])
    return (2 * exponents).exp2().unsqueeze(-1), log_weights
