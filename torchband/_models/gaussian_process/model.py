"""From a study's rows to the posterior of a Gaussian process, and the sizes at which it can."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchband._estimation.reward_range import FEWEST_BINARY_ROWS
from torchband._factors.factors import Factor
from torchband._models.gaussian_process.kernel import coordinates, is_ranked
from torchband._models.gaussian_process.observations import observe
from torchband._models.gaussian_process.posterior import Measured, ProcessPosterior
from torchband._models.gaussian_process.process import Process
from torchband._models.protocol import Model
from torchband._models.rows import NO_CANDIDATE, Rows, tally_of

MOST_FACTORS = 50
_MOST_CELLS = 5000
# A component costs about (K + n)n² operations, for K candidates and n cells.
_MOST_WORK = 2.5e11
_MOST_WORK_OF_MIXTURE = 1e10


class CellLayout(NamedTuple):
    """Where the rows were measured.

    Attributes:
        cells: (rows,), each row's index among the distinct pairs of setting and block.
        points: (cells, factors), their coordinates.
        blocks: (cells,), numbered from 0.
    """

    cells: np.ndarray
    points: Tensor
    blocks: Tensor


class GaussianProcess(Model):
    """For the candidates `settings` (K, factors). `noise_std` is σ, or None to learn it."""

    def __init__(
        self, factors: Sequence[Factor], settings: np.ndarray, *, noise_std: float | None
    ) -> None:
        self._factors = factors
        self._noise_std = noise_std
        self.points = coordinates(factors, settings)
        self.are_ranked = torch.from_numpy(np.array([is_ranked(factor) for factor in factors]))

    @property
    def most_cells(self) -> int:
        return min(_MOST_CELLS, int((_MOST_WORK / len(self.points)) ** 0.5))

    def layout(self, rows: Rows) -> CellLayout:
        """Rows of candidates are grouped by their index, which is quick even for millions."""
        places = rows.candidates.copy()
        is_other = places == NO_CANDIDATE
        others = coordinates(self._factors, rows.settings[is_other]).numpy()
        others, among_others = np.unique(others + 0.0, axis=0, return_inverse=True)
        places[is_other] = len(self.points) + among_others.reshape(-1)
        points = torch.cat([self.points, torch.from_numpy(others)])
        if rows.blocks is not None:
            places += len(points) * np.unique(rows.blocks, return_inverse=True)[1]
        distinct, cells = np.unique(places, return_inverse=True)
        blocks, settings = np.divmod(distinct, len(points))
        return CellLayout(cells, points[settings], torch.from_numpy(blocks))

    def fit(self, rows: Rows) -> ProcessPosterior:
        """Raises FitError if that fails."""
        is_proper = self._shows_scale(rows)
        tally = rows.tally(len(self.points))
        if not len(rows):
            # One stand-in row gives a posterior of the right shape, which is marked as improper.
            rows = Rows(np.zeros((1, len(self._factors))), np.zeros(1, dtype=int), np.zeros(1))
        cells, points, blocks = self.layout(rows)
        varies = self._varies(points)
        are_ranked = self.are_ranked[varies]
        observations = observe(rows, cells, points[:, varies], are_ranked, blocks, self._noise_std)
        work = (len(self.points) + len(points)) * len(points) ** 2
        process = Process.fitted(observations, at_mode=work > _MOST_WORK_OF_MIXTURE)
        if blocks.any():
            adjusted = rows.rewards - process.block_effects()[blocks].numpy()[cells]
            is_listed = rows.candidates != NO_CANDIDATE
            scatter = tally_of(rows.candidates[is_listed], adjusted[is_listed], len(self.points))
            tally = tally._replace(squares=scatter.squares)
        are_rates = self._noise_std is None and rows.are_binary
        measured = Measured(tally, is_proper, are_rates, has_blocks=rows.blocks is not None)
        return ProcessPosterior(process, self.points[:, varies], measured)

    def at(self, settings: np.ndarray, rows: Rows, fitted: ProcessPosterior) -> ProcessPosterior:
        """The fit to these rows at any settings, of which no rows are counted."""
        points = coordinates(self._factors, settings)
        varies = self._varies(self.layout(rows).points)
        tally = tally_of(rows.candidates[:0], rows.rewards[:0], len(points))
        measured = Measured(tally, bool(fitted.is_proper), are_rates=False, has_blocks=False)
        posterior = ProcessPosterior(fitted.process, points[:, varies], measured)
        # Nothing is known of moving a factor that has never moved.
        posterior.is_known = (points[:, ~varies] == self.points[0, ~varies]).all(-1).unsqueeze(0)
        return posterior

    def _varies(self, measured: Tensor) -> Tensor:
        """(factors,). A factor that is the same everywhere is left out, and changes nothing."""
        has_levels = torch.tensor([len(factor.levels) > 1 for factor in self._factors])
        varies = has_levels | (measured != self.points[0]).any(0)
        return varies if varies.any() else ~varies

    def _shows_scale(self, rows: Rows) -> bool:
        """Whether some results of one block differ, or σ is given."""
        if self._noise_std is not None or not len(rows):
            return len(rows) > 0
        if rows.are_binary and len(rows) < FEWEST_BINARY_ROWS:
            return False
        if rows.blocks is None:
            return bool(rows.rewards.min() < rows.rewards.max())
        _, first, blocks = np.unique(rows.blocks, return_index=True, return_inverse=True)
        return bool((rows.rewards != rows.rewards[first][blocks]).any())
