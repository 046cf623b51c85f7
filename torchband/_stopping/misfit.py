"""The posterior of the arms' means, when each departs from the linear model by its own amount.

Arm a has the mean ⟨x_a, θ⟩ + u_a, with u_a ~ N(0, r²σ²). Given the level r all is conjugate, and
r is averaged over a grid. docs/guarantees.md derives the formulas. Variances are in units of σ².
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchband._estimation.tally import Tally
from torchband._linalg.outer_products import OuterProducts
from torchband._linalg.triangular import diagonal, inverse
from torchband._models.record import ArmRecord, rounding_squares
from torchband._stopping.goal import SMALLEST_VARIANCE

# Finds the directions that no measured setting has. In the arms' basis one arm counts about 1.
_PROBE = 1e-8
_LEAST_DEFICIT = 1e-3
# Kept of a variance that cancels, so that rounding cannot tell nearly equal arms apart.
_CANCELLATION = 1e-12
NEGLIGIBLE_WEIGHT = 1e-13
LARGEST_MISFIT = 2.0**12


class Model(NamedTuple):
    prior_precision: float = 0.0
    misfit: float | None = None


class _Cells(NamedTuple):
    """Distinct settings with their rewards."""

    products: OuterProducts
    tally: Tally


class Span(NamedTuple):
    """What the measured settings determine."""

    complete: Tensor
    """(trials,): whether they span all arms."""
    rank: Tensor
    settings: Tensor
    """(trials,): how many different ones were measured."""
    missing: Tensor
    """(trials, rank, rank): the projection on the other directions."""
    reference: Tensor
    """(trials, rank): a rough fit of their means, taken out first so that no sum cancels."""


class Spread(NamedTuple):
    """The posterior covariance of the means at each level."""

    covariance: Tensor
    """(trials, levels, rank, rank): A⁻¹, that of θ."""
    trust: Tensor
    """(trials, levels, K): k = 1/(1 + nr²), the weight of the linear model in each arm's mean."""
    variances: Tensor
    """(trials, levels, K): k²xᵀA⁻¹x + kr²."""


class MisfitPosterior:
    """For a batch of trials. Where it is not `usable`, the values are fillers.

    Attributes:
        levels: (levels, 1), the values of r² that are not negligible.
        weights: (trials, levels), p(r | data).
        means: (trials, levels, K).
        scale: (trials, levels), σ² or its estimate.
        freedom: (trials, 1, 1), of Student's t; None if σ is known.
        spread: the covariances. Pending asks narrow them as if they had been measured.
        usable: (trials,), whether the posterior is proper, given that `span` is complete.
    """

    scale: Tensor
    freedom: Tensor | None
    usable: Tensor

    def __init__(
        self, record: ArmRecord, model: Model, negligible: float = NEGLIGIBLE_WEIGHT
    ) -> None:
        """A level whose weight is below `negligible` is left out."""
        self._products = record.arms.products
        self._cells = [_measured_arms(record)]
        if record.others is not None:
            self._cells.append(_Cells(OuterProducts(record.others.features), record.others.tally))
        self.levels, log_prior = _levels(model.misfit, record.tally.counts)
        self.span = _span(self._cells)
        self._is_flat = model.prior_precision == 0
        # Under a flat prior, a direction without data gets a filler that no r can change.
        self._prior = self.span.missing
        if not self._is_flat:
            least_norm = record.arms.basis.least_norm
            self._prior = (model.prior_precision * least_norm.T @ least_norm).unsqueeze(0)
            self.span = self.span._replace(
                complete=torch.ones_like(self.span.complete),
                rank=torch.zeros_like(self.span.rank),
                missing=torch.zeros_like(self.span.missing),
            )

        root, half_log_det, is_definite = self._root(self._cells)
        coefficients, squares = self._fit(root)
        log_likelihood = self._weigh_noise(record, squares) - half_log_det
        for cells in self._cells:
            log_likelihood -= (cells.tally.counts.unsqueeze(1) * self.levels).log1p().sum(-1) / 2
        weights = (log_prior + log_likelihood).softmax(-1)
        self.weights = torch.where(weights > negligible, weights, 0.0)
        self.usable = self.usable & is_definite
        if is_cheap_to_read(root):
            likely = self.weights.any(0).nonzero().squeeze(-1)
            self.levels = self.levels[likely]
            self.weights = self.weights[:, likely]
            self.scale = self.scale[:, likely]
            coefficients = coefficients[:, likely]
            root = root[:, likely]

        counts = record.tally.counts
        trust = self._trust(counts)
        own_means = record.tally.means.unsqueeze(1)
        self.means = own_means.lerp(coefficients @ self._products.rows.T, trust)
        if record.pending is not None:
            expected = record.tally._replace(counts=counts + record.pending)
            arms = _measured_arms(replace(record, tally=expected))
            root, _, _ = self._root([arms, *self._cells[1:]])
            trust = self._trust(expected.counts)
        covariance = root @ root.mT
        variances = trust * self.levels.addcmul(trust, self._products.forms(covariance))
        self.spread = Spread(covariance, trust, variances)

    @property
    def mean(self) -> Tensor:
        """(trials, K), averaged over the levels."""
        weights = self.weights / self.weights.sum(-1, keepdim=True)
        return (weights.unsqueeze(1) @ self.means).squeeze(1)

    @property
    def reached(self) -> Tensor:
        """(trials, K): the arms of which the data or the prior say anything."""
        return self._products.forms(self.span.missing) < _PROBE

    def against(self, leader: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance (trials, levels, K) of each arm's mean less the leader's.

        The variance is zᵀA⁻¹z + (k_a + k_b)r², with z = k_a x_a − k_b x_b, multiplied out.
        """
        covariance, trust, variances = self.spread
        features = self._products.rows.index_select(0, leader)[:, None, :, None]
        pull_on_theta = (covariance @ features).squeeze(-1) * at_arm(trust, leader)
        shared = trust * (pull_on_theta @ self._products.rows.T)
        variance = variances + at_arm(variances, leader)
        variance = variance.sub_(shared, alpha=2 * (1 - _CANCELLATION)).clamp_min_(0)
        return self.means - at_arm(self.means, leader), variance

    def _trust(self, counts: Tensor) -> Tensor:
        return (counts.unsqueeze(1) * self.levels).add_(1).reciprocal_()

    def _cell_weights(self, counts: Tensor) -> Tensor:
        """w = n/(1 + nr²): the precision of a cell's mean about the linear model."""
        return self._trust(counts).mul_(counts.unsqueeze(1))

    def _root(self, all_cells: list[_Cells]) -> tuple[Tensor, Tensor, Tensor]:
        """For A = prior + Σw xxᵀ: a root of A⁻¹, ½ log det A, and whether A is definite."""
        precision = self._prior.unsqueeze(1)
        for products, tally in all_cells:
            precision = precision + products.weighted_sum(self._cell_weights(tally.counts))
        factor, failure = torch.linalg.cholesky_ex(precision, upper=True)
        is_definite = failure == 0
        factor = torch.where(is_definite[..., None, None], factor, _identity_like(factor))
        return inverse(factor), diagonal(factor).log().sum(-1), is_definite.all(-1)

    def _fit(self, root: Tensor) -> tuple[Tensor, Tensor]:
        """θ̂ (trials, levels, rank), and Q = E + Σw(ȳ − ⟨x, θ̂⟩)² + θ̂ᵀ·prior·θ̂."""
        reference = self.span.reference.unsqueeze(1)
        moment = torch.zeros_like(reference) if self._is_flat else -reference @ self._prior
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

    def _weigh_noise(self, record: ArmRecord, squares: Tensor) -> Tensor:
        """Set what depends on σ, and return its term of log p(data | r)."""
        self.usable = record.scattered
        self.freedom = None
        if record.noise_std is not None:
            variance = max(record.noise_std**2, SMALLEST_VARIANCE)
            self.scale = torch.full_like(squares, variance)
            return (squares.amin(-1, keepdim=True) - squares) / (2 * variance)
        rows = torch.stack([cells.tally.counts.sum(-1) for cells in self._cells]).sum(0)
        freedom = (rows - self.span.rank).unsqueeze(-1)
        self.usable = self.usable & (freedom[:, 0] > 0)
        self.freedom = freedom.clamp_min(1).unsqueeze(-1)
        self.scale = squares / freedom.clamp_min(1)
        return -freedom / 2 * squares.log()


def at_arm(values: Tensor, arm: Tensor) -> Tensor:
    """(trials, levels, 1): from values (trials, levels, K), those of each trial's arm."""
    return values.gather(-1, arm.view(-1, 1, 1).expand(-1, values.shape[1], 1))


def is_cheap_to_read(tensor: Tensor) -> bool:
    """Whether looking at values to skip work pays: not on a GPU, nor in a compiled round."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def _measured_arms(record: ArmRecord) -> _Cells:
    """Arms that no trial has measured add nothing to a fit."""
    products = record.arms.products
    if not is_cheap_to_read(record.tally.counts):
        return _Cells(products, record.tally)
    measured = record.tally.counts.any(0).nonzero().squeeze(-1)
    return _Cells(products.subset(measured), Tally(*(field[:, measured] for field in record.tally)))


def _levels(misfit: float | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """r² (levels, 1), and the logarithms of weights in proportion to the prior's.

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


def _span(all_cells: list[_Cells]) -> Span:
    grams = []
    moments = []
    settings = []
    for products, tally in all_cells:
        is_measured = tally.counts.clamp_max(1)
        grams.append(products.weighted_sum(is_measured))
        settings.append(is_measured.sum(-1))
        moments.append(tally.means @ products.rows)
    gram = torch.stack(grams).sum(0)
    factor, _ = torch.linalg.cholesky_ex(gram + _PROBE * _identity_like(gram), upper=True)
    root = inverse(factor)
    covariance = root @ root.mT
    # Its eigenvalues are 1 where nothing was measured, and about 1e-8 elsewhere.
    unmeasured = _PROBE * covariance
    deficit = diagonal(unmeasured).sum(-1)
    complete = deficit < _LEAST_DEFICIT
    return Span(
        complete=complete,
        rank=gram.shape[-1] - deficit.round(),
        settings=torch.stack(settings).sum(0),
        missing=torch.where(complete[:, None, None], 0.0, unmeasured @ unmeasured),
        reference=(torch.stack(moments).sum(0).unsqueeze(1) @ root @ root.mT).squeeze(1),
    )


def _identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
