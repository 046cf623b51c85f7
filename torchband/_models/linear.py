"""A study's terms as a linear model with a random effect for each candidate."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import torch

from torchband._actions.arms import Arms
from torchband._estimation.reward_range import BINARY_NOISE_STD, FEWEST_BINARY_ROWS
from torchband._estimation.tally import Tally
from torchband._factors.factors import Factor
from torchband._factors.features import NEGLIGIBLE, Features
from torchband._factors.limits import require_room
from torchband._models.blocks import BlockedPosterior
from torchband._models.protocol import Model, Posterior
from torchband._models.random_effects import RandomEffectsPosterior
from torchband._models.record import ArmRecord, OtherRows
from torchband._models.rows import NO_CANDIDATE, Rows, tally_of
from torchband._models.variance_components import RandomEffects


class LinearModel(Model):
    """For the candidates `settings` (K, factors).

    Args:
        noise_std: σ, or None to learn it.
        is_bounded: whether a stop rule relies on bounds of the results.
        listed: the settings from which a transform such as `poly` takes its state, if not these.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        settings: np.ndarray,
        terms: str,
        target: Hashable,
        *,
        noise_std: float | None,
        is_bounded: bool = False,
        listed: np.ndarray | None = None,
    ) -> None:
        self._features = Features(factors, settings, terms, target, listed)
        self._noise_std = noise_std
        self._is_bounded = is_bounded
        self.arms = Arms(torch.from_numpy(self._features.arms), torch.device("cpu"))

    def fit(self, rows: Rows) -> Posterior:
        return self.fit_summed(rows, self.record(rows))

    def fit_summed(self, rows: Rows, record: ArmRecord) -> Posterior:
        """For a caller that already has `record(rows)`."""
        if rows.blocks is not None and len(rows):
            return BlockedPosterior(record, *self._cells(rows), rows.blocks, rows.rewards)
        if self._noise_std is None and rows.are_binary:
            record = _with_variances_of_rates(record)
        return RandomEffectsPosterior(record, RandomEffects())

    def record(self, rows: Rows) -> ArmRecord:
        """The rows, summed by candidate."""
        noise_std = self._noise_std
        shows_scale = len(rows) > 0 and rows.rewards.min() < rows.rewards.max()
        if noise_std is None and rows.are_binary:
            noise_std = BINARY_NOISE_STD
            shows_scale = shows_scale and len(rows) >= FEWEST_BINARY_ROWS
        return ArmRecord(
            arms=self.arms,
            tally=rows.tally(len(self.arms)),
            noise_std=noise_std,
            scattered=torch.tensor([self._noise_std is not None or bool(shows_scale)]),
            others=self._other_rows(rows),
        )

    def unused_count(self, rows: Rows) -> int:
        """How many rows inform nothing, as they lie outside the candidates' span."""
        if self._may_combine(rows) or rows.blocks is not None:
            return 0
        _, excess = self._features_of_others(rows)
        return int(excess.any(1).sum())

    def _may_combine(self, rows: Rows) -> bool:
        """A combination of results would leave their bounds, and would not be 0 or 1."""
        return not self._is_bounded and not rows.are_binary

    def _features_of_others(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Of the rows that are no candidates: their features, and what no candidate has."""
        settings = rows.settings[rows.candidates == NO_CANDIDATE]
        if not len(settings):
            return self._features.arms[:0], np.empty((0, 0))
        require_room(len(settings), self._features.width - 1)  # the intercept does not count
        return self._features(settings)

    def _other_rows(self, rows: Rows) -> OtherRows | None:
        """Rows outside the candidates' span are replaced by combinations that lie inside it."""
        features, excess = self._features_of_others(rows)
        others = np.column_stack([features, rows.rewards[rows.candidates == NO_CANDIDATE]])
        is_outside = excess.any(1)
        usable = others[~is_outside]
        if is_outside.any() and self._may_combine(rows):
            outside = np.column_stack([excess, others])[is_outside]
            outside = outside[np.lexsort(outside.T)]  # so that their order changes nothing
            usable = np.vstack([usable, _without_excess(outside, excess.shape[1])])
        if not len(usable):
            return None
        distinct, cells = _distinct(usable[:, :-1])
        in_basis = self.arms.basis.features(torch.from_numpy(distinct))
        return OtherRows(in_basis, tally_of(cells, usable[:, -1], len(distinct)))

    def _cells(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The columns of the candidates and then of other settings, and each row's among them."""
        features, excess = self._features_of_others(rows)
        features = self.arms.basis.features(torch.from_numpy(features)).numpy()
        others, other_cells = _distinct(np.column_stack([features, excess]))
        cells = rows.candidates.copy()
        cells[cells == NO_CANDIDATE] = len(self.arms) + other_cells
        candidates = np.pad(self.arms.features.numpy(), ((0, 0), (0, excess.shape[1])))
        return np.vstack([candidates, others]), cells


def variances_of_rates(tally: Tally) -> torch.Tensor:
    """Of one 0/1 result at each setting.

    Two more successes and failures keep the variance of a few results near its greatest (Agresti
    and Coull, 1998).
    """
    rates = (tally.counts * tally.means.abs() + 2) / (tally.counts + 4)
    return rates * (1 - rates)


def _with_variances_of_rates(record: ArmRecord) -> ArmRecord:
    """Count each 0/1 result as the number of results with σ = ½ that would be as precise."""

    def weighted(tally: Tally) -> Tally:
        return tally._replace(counts=tally.counts * BINARY_NOISE_STD**2 / variances_of_rates(tally))

    others = record.others and record.others._replace(tally=weighted(record.others.tally))
    return replace(record, tally=weighted(record.tally), others=others)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, places = np.unique(rows + 0.0, axis=0, return_inverse=True)  # + 0.0 turns −0 into 0
    return distinct, places.reshape(-1)


def _without_excess(rows: np.ndarray, width: int) -> np.ndarray:
    """Cancel the first `width` columns of rows [excess, features, result].

    Say that all candidates run at 100 °C, and some rows ran at 90 °C. The effect of temperature
    is of no interest, but those rows still compare the other factors. Under a flat prior,
    integrating that effect out equals reflecting the rows until only one holds it, and fitting
    the rest. Reflections are orthogonal, so the noise stays independent and of the same size.

    Returns:
        The rest, as [features, result].
    """
    rows = rows.copy()
    sizes = np.linalg.norm(rows[:, :width], axis=0)
    held = 0
    for column, size in enumerate(sizes):
        rest = rows[held:]
        length = np.linalg.norm(rest[:, column])
        if length > NEGLIGIBLE * size:
            mirror = rest[:, column].copy()
            mirror[0] += np.copysign(length, mirror[0])
            mirror /= np.linalg.norm(mirror)
            rest -= 2 * np.outer(mirror, mirror @ rest)
            held += 1
        rows[held:, column] = 0.0
    return rows[held:, width:]
