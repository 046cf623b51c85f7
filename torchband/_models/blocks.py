"""The random-effects model with a fixed effect for each block, such as a day.

A row of arm a in block b has the mean μ_a + β_b. The β have a flat prior and sum to zero, so μ is
the mean in an average block. The rows split into two independent parts. Differences within a
cell (a measured setting) depend on β alone. A cell's average is ⟨x, θ⟩ + ⟨z̄, β⟩, where z̄ is the
average of its rows' block contrasts, and has the precision w of the model without blocks.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchband._factors.limits import require_room
from torchband._linalg.triangular import diagonal, inverse, least_squares
from torchband._models.protocol import Differences
from torchband._models.record import SMALLEST_VARIANCE, ArmRecord, rounding_squares
from torchband._models.variance_components import RandomEffects, VarianceComponents

# In the arms' basis, where one measurement counts about 1.
_NEGLIGIBLE = 1e-7
_WEIGHT_OF_THETA = 1e-6


class _BlockedRows:
    """Rows grouped by cell, for the p coefficients [θ, β].

    Attributes:
        measured: (m,), the cells that have rows, in order.
        counts: (m,).
        averages: (m, p + 1), each cell's [x, z̄, ȳ].
        within: (n, blocks), each row's [z − z̄, y − ȳ].
        unseen: (p, directions), those of the coefficients that change no row's mean.
    """

    def __init__(self, columns: Tensor, cells: Tensor, blocks: Tensor, rewards: Tensor) -> None:
        self.measured, places, counts = cells.unique(return_inverse=True, return_counts=True)
        labels, blocks = blocks.unique(return_inverse=True)
        require_room(len(rewards), len(labels))
        contrasts = torch.from_numpy(scipy.linalg.helmert(len(labels)).T)
        rows = torch.column_stack([contrasts[blocks], rewards])
        self.counts = counts.double()
        sums = rows.new_zeros(len(counts), len(labels)).index_add_(0, places, rows)
        averages = sums / self.counts.unsqueeze(-1)
        self.averages = torch.column_stack([columns[self.measured], averages])
        self.within = rows - averages[places]

        width = columns.shape[1]
        within = torch.nn.functional.pad(_factor(self.within), (width, 0))
        _, singular_values, axes = torch.linalg.svd(_factor(self.averages, within)[:-1, :-1])
        self.unseen = axes[singular_values < _NEGLIGIBLE].T
        # These rows pin the unseen directions, and leave the fit as it is. Their small weight on
        # θ takes blocks that cannot be compared to be alike.
        pins = torch.nn.functional.pad(self.unseen.T, (0, 1))
        pins[:, :width] *= _WEIGHT_OF_THETA
        self._fixed_rows = torch.cat([within, pins])

    def factors(self, cell_weights: Tensor) -> Tensor:
        """(components, p + 1, p + 1): the triangular factor of each weighted regression."""
        roots = cell_weights.sqrt().unsqueeze(-1)
        return torch.stack([_factor(root * self.averages, self._fixed_rows) for root in roots])


class BlockedPosterior(VarianceComponents):
    """For one trial, on the CPU.

    Args:
        record: the rows summed by arm, whatever their blocks.
        columns: (settings, d), the features of the K arms and then of any other settings.
        cells: (n,), each row's index into `columns`.
        blocks: (n,), each row's block.
        rewards: (n,).
    """

    def __init__(
        self,
        record: ArmRecord,
        columns: np.ndarray,
        cells: np.ndarray,
        blocks: np.ndarray,
        rewards: np.ndarray,
    ) -> None:
        super().__init__(record, RandomEffects())
        self._columns = torch.from_numpy(columns)
        self._rows = [torch.from_numpy(field) for field in (cells, blocks, rewards)]
        design = _BlockedRows(self._columns, *self._rows)
        factors = design.factors(self._cell_weights(design.counts[None])[0])
        squares = factors[:, -1, -1].square() + rounding_squares(record.tally).sum()
        half_log_det = diagonal(factors[:, :-1, :-1]).abs().log().sum(-1)
        rank = torch.tensor([len(design.unseen) - design.unseen.shape[1]])
        squares = squares.clamp_min(SMALLEST_VARIANCE)
        self._weigh(squares[None], half_log_det[None], design.counts[None], rank)
        factors = factors[self._keep_likely()]

        self._set_covariance(design, factors, record.tally.counts)
        coefficients = least_squares(factors)
        fitted = [part @ each for part, each in zip(self._loadings(), coefficients, strict=True)]
        self.means = torch.stack(fitted) + (1 - self._shrinkage) * record.tally.means
        self._set_aside_blocks(coefficients[self.weights.argmax(), columns.shape[1] :])

        # Two arms can be compared if no unseen direction moves one of them against the other.
        drift = self._columns[: len(record.arms)] @ design.unseen[: columns.shape[1]]
        drift = drift - drift[record.tally.counts.argmax()]
        self.is_known = (drift.norm(dim=-1) < _NEGLIGIBLE**0.5).unsqueeze(0)
        feature_rank = torch.linalg.matrix_rank(self._columns[design.measured], atol=_NEGLIGIBLE)
        self.is_known &= bool(record.tally.counts.any()) or not design.unseen.numel()
        shows_misfit = self._shows_misfit(len(design.measured) - feature_rank)
        self.is_ready = self.is_proper & self.is_known.all(-1) & shows_misfit

    def differences(self, leader: Tensor) -> Differences:
        pairs = zip(self._loadings(), self._roots, strict=True)
        covariances = [part @ (root @ (part[int(leader)] @ root)) for part, root in pairs]
        return self._differences(leader, torch.stack(covariances) * self._noise_variance)

    def narrowed(self, pending: Tensor) -> Self:
        """The pending rows share one new block."""
        cells = torch.arange(pending.shape[-1]).repeat_interleave(pending[0].long())
        new_block = torch.full_like(cells, int(self._rows[1].max()) + 1)
        added = cells, new_block, torch.zeros(len(cells), dtype=torch.float64)
        design = _BlockedRows(self._columns, *map(torch.cat, zip(self._rows, added, strict=True)))
        factors = design.factors(self._cell_weights(design.counts[None])[0])
        narrowed = copy.copy(self)
        narrowed._set_covariance(design, factors, self._record.tally.counts + pending)
        return narrowed

    def draw(self, component: int, count: int, generator: np.random.Generator) -> np.ndarray:
        root = self._roots[component].numpy()
        errors = generator.standard_normal((count, len(root))) @ root.T
        shared = errors @ self._loading(component)[self.is_known[0]].numpy().T
        return self._draws(component, shared, self._shrinkage, generator)

    def _set_covariance(self, design: _BlockedRows, factors: Tensor, counts: Tensor) -> None:
        self._design = design
        self._roots = inverse(factors[:, :-1, :-1])
        self._shrinkage = self._shrinkage_for(counts)
        pairs = zip(self._loadings(), self._roots, strict=True)
        shared = torch.stack([(part @ root).square().sum(-1) for part, root in pairs])
        self.variances = (shared + self._shrinkage * self._squared_misfits) * self._noise_variance

    def _loadings(self) -> Iterator[Tensor]:
        return map(self._loading, range(len(self._roots)))

    def _loading(self, component: int) -> Tensor:
        """(K, p): [kx, (k − 1)z̄], by which an arm's mean moves with the coefficients."""
        shrinkage = self._shrinkage[0, component].unsqueeze(-1)
        arm_count, width = len(shrinkage), self._columns.shape[1]
        measured_contrasts = self._design.averages[:, width:-1]
        contrasts = shrinkage.new_zeros(len(self._columns), measured_contrasts.shape[1])
        contrasts[self._design.measured] = measured_contrasts
        features = self._columns[:arm_count]
        return torch.column_stack([shrinkage * features, (shrinkage - 1) * contrasts[:arm_count]])

    def _set_aside_blocks(self, effects: Tensor) -> None:
        """So that the allowance for unequal noise sees each arm's scatter without the blocks'."""
        residuals = self._design.within[:, -1] - self._design.within[:, :-1] @ effects
        squares = residuals.new_zeros(len(self._columns))
        squares.index_add_(0, self._rows[0], residuals.square())
        tally = self._record.tally._replace(squares=squares[None, : len(self._record.arms)])
        self._record = replace(self._record, tally=tally)


def _factor(*parts: Tensor) -> Tensor:
    """The square triangular factor of the stacked rows."""
    width = parts[0].shape[1]
    return torch.linalg.qr(torch.cat([*parts, parts[0].new_zeros(width, width)]), mode="r").R
