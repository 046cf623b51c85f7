"""A linear model with a random effect for each arm (Lindley and Smith, 1972).

Arm a has the mean ⟨x_a, θ⟩ + u_a, with the random effect u_a ~ N(0, r²σ²). The ratio r is called
the misfit. Given r the model is conjugate, and each r of a grid makes one component of the
posterior. docs/guarantees.md derives the formulas.
"""

import copy
import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchband._base.tracing import is_cheap_to_read
from torchband._linalg.triangular import diagonal, inverse
from torchband._models.cells import PROBE, Cells, identity_like, measured_cells, span_of
from torchband._models.protocol import Differences, Posterior, all_but, at_candidate
from torchband._models.record import SMALLEST_VARIANCE, ArmRecord, rounding_squares

# The variance of a difference keeps this share of the terms that cancel in it, so that rounding
# cannot tell nearly equal arms apart.
_CANCELLATION = 1e-12
_LARGEST_MISFIT = 2.0**12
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


class RandomEffectsPosterior(Posterior):
    """For a batch of trials, on any device."""

    _noise_variance: Tensor
    """(trials, components, 1): σ², or its estimate."""

    def __init__(self, record: ArmRecord, model: RandomEffects) -> None:
        self._record = record
        self._model = model
        self._products = record.arms.products
        self._cells = measured_cells(record)
        self._squared_misfits, log_prior = misfit_grid(model.misfit, record.tally.counts)
        self._set_prior()

        root, half_log_det, is_definite = self._root(self._cells)
        coefficients, squares = self._fit(root)
        log_likelihood = self._integrate_noise(squares) - half_log_det
        for cells in self._cells:
            inflation = cells.tally.counts.unsqueeze(1) * self._squared_misfits
            log_likelihood -= inflation.log1p().sum(-1) / 2
        weights = (log_prior + log_likelihood).softmax(-1)
        self.weights = torch.where(weights > model.negligible_weight, weights, 0.0)
        if is_cheap_to_read(root):
            likely = self.weights.any(0).nonzero().squeeze(-1)
            self._squared_misfits = self._squared_misfits[likely]
            self.weights = self.weights[:, likely]
            self._noise_variance = self._noise_variance[:, likely]
            coefficients = coefficients[:, likely]
            root = root[:, likely]

        counts = record.tally.counts
        self._set_covariance(root, counts)
        own_means = record.tally.means.unsqueeze(1)
        self.means = own_means.lerp(coefficients @ self._products.rows.T, self._shrinkage)
        self.is_known = self._products.forms(self._span.missing) < PROBE
        self.is_proper = self.is_proper & is_definite
        self.is_ready = self.is_proper & self._span.is_complete
        if model.misfit is None:
            shows_misfit = self._span.settings >= self._span.rank + _SPARE_SETTINGS
            self.is_ready = self.is_ready & (shows_misfit | (counts > 0).all(-1))

    def differences(self, leader: Tensor) -> Differences:
        """The variance is σ²(zᵀA⁻¹z + (k_a + k_b)r²), with z = k_a x_a − k_b x_b."""
        features = self._products.rows.index_select(0, leader)[:, None, :, None]
        with_theta = (self._covariance @ features).squeeze(-1)
        with_theta = with_theta * at_candidate(self._shrinkage, leader) * self._noise_variance
        covariances = self._shrinkage * (with_theta @ self._products.rows.T)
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

    def narrowed(self, pending: Tensor) -> Self:
        expected = self._record.tally._replace(counts=self._record.tally.counts + pending)
        narrowed = copy.copy(self)
        root, _, _ = self._root(measured_cells(replace(self._record, tally=expected)))
        narrowed._set_covariance(root, expected.counts)
        return narrowed

    def draw(self, component: int, count: int, generator: np.random.Generator) -> np.ndarray:
        """μ = mean + k⟨x, θ − θ̂⟩ + σr√k·Z."""
        known = self.is_known[0]
        shrinkage = self._shrinkage[0, component, known].numpy()
        root = np.linalg.cholesky(self._covariance[0, component].numpy())
        theta_errors = generator.standard_normal((count, len(root))) @ root.T
        own_errors = generator.standard_normal((count, len(shrinkage)))
        errors = shrinkage * (theta_errors @ self._products.rows[known].numpy().T)
        errors += np.sqrt(shrinkage * self._squared_misfits[component].item()) * own_errors
        noise_variance = np.full((count, 1), self._noise_variance[0, component].item())
        if self.degrees_of_freedom is not None:
            degrees = self.degrees_of_freedom[0].item()
            noise_variance *= degrees / generator.chisquare(degrees, (count, 1))
        return self.means[0, component, known].numpy() + np.sqrt(noise_variance) * errors

    def is_confirmed(self, leader: Tensor) -> Tensor:
        if not self._takes_precautions:
            return super().is_confirmed(leader)
        count = self._record.tally.counts.gather(-1, leader[:, None])[:, 0]
        return (count >= CONFIRMATIONS) & self._record.repeats_show_the_noise

    def unequal_noise_allowance(self, leader: Tensor) -> Tensor | None:
        """Each arm is presumed noisy, with the weight of one row, until its rows say otherwise.

        A rival is taken to be at least as noisy as the leader, since it matters only if it is as
        good. An arm's average has the weight nv/σ² in its posterior mean, whose variance is v.
        So noise of h times the pooled variance σ² adds (h − 1)nv²/σ².
        """
        if not self._takes_precautions:
            return None
        counts, _, squares = (field.unsqueeze(1) for field in self._record.tally)
        degrees = counts.clamp_min(1)  # its own n − 1, and the presumed row
        ratio = (_PRESUMED_VARIANCE_RATIO + squares / self._noise_variance) / degrees
        ratio = ratio.maximum(at_candidate(ratio, leader).clamp_min(1))
        return (ratio - 1) * counts * self.variances * (self.variances / self._noise_variance)

    @property
    def _takes_precautions(self) -> bool:
        return self._record.noise_std is None and self._model.misfit != 0

    def _set_prior(self) -> None:
        span = span_of(self._cells)
        # Under a flat prior, a direction without data gets a filler that no r can change.
        self._prior = span.missing
        if self._model.prior_precision > 0:
            least_norm = self._record.arms.basis.least_norm
            self._prior = (self._model.prior_precision * least_norm.T @ least_norm).unsqueeze(0)
            span = span._replace(
                is_complete=torch.ones_like(span.is_complete),
                rank=torch.zeros_like(span.rank),
                missing=torch.zeros_like(span.missing),
            )
        self._span = span

    def _set_covariance(self, root: Tensor, counts: Tensor) -> None:
        """θ has the covariance σ²A⁻¹, and an arm's mean the variance σ²(k²xᵀA⁻¹x + kr²)."""
        self._covariance = root @ root.mT
        self._shrinkage = self._shrinkage_for(counts)
        forms = self._products.forms(self._covariance)
        relative = self._shrinkage * self._squared_misfits.addcmul(self._shrinkage, forms)
        self.variances = relative.mul_(self._noise_variance)

    def _shrinkage_for(self, counts: Tensor) -> Tensor:
        """k = 1/(1 + nr²): the weight of the linear model in an arm's posterior mean."""
        return (counts.unsqueeze(1) * self._squared_misfits).add_(1).reciprocal_()

    def _cell_weights(self, counts: Tensor) -> Tensor:
        """w = nk: the precision of a cell's average about the linear model."""
        return self._shrinkage_for(counts).mul_(counts.unsqueeze(1))

    def _root(self, all_cells: list[Cells]) -> tuple[Tensor, Tensor, Tensor]:
        """For A = prior + Σw xxᵀ: a root of A⁻¹, ½ log det A, and whether A is definite."""
        precision = self._prior.unsqueeze(1)
        for products, tally in all_cells:
            precision = precision + products.weighted_sum(self._cell_weights(tally.counts))
        factor, failure = torch.linalg.cholesky_ex(precision, upper=True)
        is_definite = failure == 0
        factor = torch.where(is_definite[..., None, None], factor, identity_like(factor))
        return inverse(factor), diagonal(factor).log().sum(-1), is_definite.all(-1)

    def _fit(self, root: Tensor) -> tuple[Tensor, Tensor]:
        """θ̂ (trials, components, d), and Q = E + Σw(ȳ − ⟨x, θ̂⟩)² + θ̂ᵀ·prior·θ̂."""
        reference = self._span.reference.unsqueeze(1)
        is_flat = self._model.prior_precision == 0
        moment = torch.zeros_like(reference) if is_flat else -reference @ self._prior
        between = -(moment * reference).sum(-1)
        within = torch.zeros_like(between)
        for products, tally in self._cells:
            residuals = tally.means.unsqueeze(1) - reference @ products.rows.T
            weighted = self._cell_weights(tally.counts).mul_(residuals)
            moment = moment + weighted @ products.rows
            between = between + (weighted @ residuals.mT).squeeze(-1)
            within = within + (tally.squares + rounding_squares(tally)).sum(-1, keepdim=True)
        whitened = moment.unsqueeze(-2) @ root
        coefficients = reference + (whitened @ root.mT).squeeze(-2)
        between = (between - whitened.square().sum((-2, -1))).clamp_min(0)
        return coefficients, (within + between).clamp_min(SMALLEST_VARIANCE)

    def _integrate_noise(self, squares: Tensor) -> Tensor:
        """Set what depends on σ, and return its term of log p(data | r)."""
        self.is_proper = self._record.scattered
        self.degrees_of_freedom = None
        if self._record.noise_std is not None:
            variance = max(self._record.noise_std**2, SMALLEST_VARIANCE)
            self._noise_variance = torch.full_like(squares, variance).unsqueeze(-1)
            return (squares.amin(-1, keepdim=True) - squares) / (2 * variance)
        rows = torch.stack([cells.tally.counts.sum(-1) for cells in self._cells]).sum(0)
        degrees = (rows - self._span.rank).unsqueeze(-1)
        self.is_proper = self.is_proper & (degrees[:, 0] > 0)
        self.degrees_of_freedom = degrees.clamp_min(1).unsqueeze(-1)
        self._noise_variance = squares.unsqueeze(-1) / self.degrees_of_freedom
        return -degrees / 2 * squares.log()


def misfit_grid(misfit: float | None, like: Tensor) -> tuple[Tensor, Tensor]:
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
