"""A linear model with a random effect for each arm (Lindley and Smith, 1972).

Arm a has the mean ⟨x_a, θ⟩ + u_a, with the random effect u_a ~ N(0, r²σ²). Given r the model is
conjugate. docs/guarantees.md derives the formulas.
"""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchband._base.tracing import is_cheap_to_read
from torchband._linalg.triangular import diagonal, inverse
from torchband._models.cells import PROBE, CellTally, identity_like, measured_cells, span_of
from torchband._models.protocol import Differences, at_candidate
from torchband._models.record import SMALLEST_VARIANCE, ArmRecord, rounding_squares
from torchband._models.variance_components import RandomEffects, VarianceComponents


class RandomEffectsPosterior(VarianceComponents):
    """For a batch of trials, on any device."""

    def __init__(self, record: ArmRecord, model: RandomEffects) -> None:
        super().__init__(record, model)
        self._products = record.arms.products
        self._cells = measured_cells(record)
        self._set_prior()
        root, half_log_det, is_definite = self._root(self._cells)
        coefficients, squares = self._fit(root)
        counts = torch.cat([cells.tally.counts for cells in self._cells], dim=-1)
        self._weigh(squares, half_log_det, counts, self._span.rank)
        if is_cheap_to_read(root):
            likely = self._keep_likely()
            coefficients = coefficients[:, likely]
            root = root[:, likely]

        self._set_covariance(root, record.tally.counts)
        own_means = record.tally.means.unsqueeze(1)
        self.means = own_means.lerp(coefficients @ self._products.rows.T, self._shrinkage)
        self.is_known = self._products.forms(self._span.missing) < PROBE
        self.is_proper = self.is_proper & is_definite
        self.is_ready = self.is_proper & self._span.is_complete
        if model.misfit is None:
            self.is_ready &= self._shows_misfit(self._span.settings - self._span.rank)

    def differences(self, leader: Tensor) -> Differences:
        """Two arms have the covariance σ²k_a k_b x_aᵀA⁻¹x_b."""
        features = self._products.rows.index_select(0, leader)[:, None, :, None]
        with_theta = (self._covariance @ features).squeeze(-1)
        with_theta = with_theta * at_candidate(self._shrinkage, leader) * self._noise_variance
        return self._differences(leader, self._shrinkage * (with_theta @ self._products.rows.T))

    def narrowed(self, pending: Tensor) -> Self:
        expected = self._record.tally._replace(counts=self._record.tally.counts + pending)
        narrowed = copy.copy(self)
        root, _, _ = self._root(measured_cells(replace(self._record, tally=expected)))
        narrowed._set_covariance(root, expected.counts)
        return narrowed

    def draw(self, component: int, count: int, generator: np.random.Generator) -> np.ndarray:
        known = self.is_known[0]
        root = np.linalg.cholesky(self._covariance[0, component].numpy())
        theta_errors = generator.standard_normal((count, len(root))) @ root.T
        shared = theta_errors @ self._products.rows[known].numpy().T
        shared *= self._shrinkage[0, component, known].numpy()
        return self._draws(component, shared, self._shrinkage, generator)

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

    def _root(self, all_cells: list[CellTally]) -> tuple[Tensor, Tensor, Tensor]:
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
