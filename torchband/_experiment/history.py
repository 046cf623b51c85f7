"""All that an experiment has been told, as its rule and its policy see it.

Nothing here changes in place: more rows make a new `History`. Rows come as NumPy arrays, since
they are mostly single, and NumPy's calls cost less than torch's.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchband._actions.arms import as_fixed_arms
from torchband._actions.protocol import ActionSet
from torchband._estimation.reward_range import BINARY_NOISE_STD, FEWEST_BINARY_ROWS, RewardRange
from torchband._estimation.settings import Settings
from torchband._estimation.statistics import SufficientStatistics, rounding_allowance
from torchband._estimation.tally import Tally
from torchband._estimation.updating import updated
from torchband._experiment.matching import row_keys
from torchband._experiment.pending import NO_ARM, Pending
from torchband._linalg import host
from torchband._models.record import ArmRecord, OtherRows
from torchband._stopping.evidence import Evidence
from torchband._stopping.least_squares import LeastSquares


class UnlistedRows(NamedTuple):
    """The distinct told rows that are none of the arms, and the tally of each."""

    rows: Tensor
    tally: Tally
    places: dict[bytes, int]
    """The index of each row, by its `row_keys`."""

    @classmethod
    def of(cls, rows: Tensor, tally: Tally) -> "UnlistedRows":
        return cls(rows, tally, {key: place for place, key in enumerate(row_keys(rows.numpy()))})

    def with_rows(self, rows: np.ndarray, rewards: np.ndarray) -> "UnlistedRows":
        keys = row_keys(rows)
        places = dict(self.places)
        fresh = []
        for index, key in enumerate(keys):
            if key not in places:
                places[key] = len(places)
                fresh.append(index)
        distinct = torch.cat([self.rows, torch.from_numpy(rows[fresh])])
        grown = Tally(*(torch.nn.functional.pad(field, (0, len(fresh))) for field in self.tally))
        indices = distinct.new_tensor([places[key] for key in keys], dtype=torch.int64)
        return UnlistedRows(distinct, grown.with_rows(indices, torch.from_numpy(rewards)), places)


@dataclass(frozen=True, eq=False, kw_only=True)
class History:
    actions: ActionSet
    settings: Settings
    statistics: SufficientStatistics
    given_noise_std: float | None
    reward_range: RewardRange
    """It is kept only where the noise's size is not given."""
    keeps_record: bool
    """Whether the rule or the policy reads the tally. Only then are unlisted rows kept."""
    tally: Tally
    """Of the arms, of which the unit ball has none."""
    unlisted: UnlistedRows

    @classmethod
    def empty(
        cls, actions: ActionSet, settings: Settings, noise_std: float | None, keeps_record: bool
    ) -> "History":
        zero = actions.basis.matrix.new_zeros(())
        return cls(
            actions=actions,
            settings=settings,
            statistics=SufficientStatistics.empty(settings.regularizer, zero),
            given_noise_std=noise_std,
            reward_range=RewardRange.empty(zero.unsqueeze(0)),
            keeps_record=keeps_record,
            tally=Tally.zeros(1, actions.arm_count, zero.device),
            unlisted=UnlistedRows(
                zero.new_zeros(0, actions.dim), Tally.zeros(1, 0, zero.device), {}
            ),
        )

    def with_rows(self, rows: np.ndarray, rewards: np.ndarray, arms: list[int]) -> "History":
        """After rows (n, d) and their rewards (n,). `arms` says which arm each row is."""
        if not len(rows):
            return self
        statistics = updated(self.statistics, self.settings, rows, rewards)
        tally, unlisted = self._tallies_after(rows, rewards, arms)
        seen = self.reward_range
        if self.given_noise_std is None and (len(rows) > 1 or not seen.covers(rewards.item())):
            seen = seen.with_rewards(torch.from_numpy(rewards[None]))
        return replace(
            self, statistics=statistics, tally=tally, unlisted=unlisted, reward_range=seen
        )

    def named(self, feature_names: tuple[str, ...] | None) -> "History":
        """With these feature names, unless it has some already."""
        settings = self.settings.named(feature_names)
        return self if settings is self.settings else replace(self, settings=settings)

    def record(self, pending: Pending | None = None) -> ArmRecord | None:
        arms = as_fixed_arms(self.actions)
        if arms is None or not self.keeps_record:
            return None
        others = None
        if len(self.unlisted.rows):
            others = OtherRows(arms.basis.features(self.unlisted.rows), self.unlisted.tally)
        return ArmRecord(
            arms=arms,
            tally=self.tally,
            noise_std=self.noise_std,
            scattered=self.shows_noise,
            others=others,
            pending=pending.counts(len(arms)) if pending and pending.arms else None,
        )

    @cached_property
    def evidence(self) -> Evidence:
        statistics = self.statistics
        ridge_estimate = host.least_squares(statistics.ridge_factor.numpy())
        return Evidence(
            actions=self.actions,
            rows=statistics.count,
            noise_std=None if self.noise_std is None else self.noise_std + self._rounding,
            scattered=self.shows_noise,
            ridge_estimate=torch.from_numpy(ridge_estimate[None]),
            fit=LeastSquares.of(statistics, self.actions.basis, self.residual_rounding),
            record=self.record(),
        )

    @cached_property
    def count(self) -> int:
        return int(self.statistics.count)

    @cached_property
    def is_binary(self) -> bool:
        """Whether the noise's size is not given, and every reward so far was 0 or 1."""
        return self.given_noise_std is None and bool(self.reward_range.binary)

    @property
    def is_surely_binary(self) -> bool:
        return self.is_binary and self.count >= FEWEST_BINARY_ROWS

    @property
    def noise_std(self) -> float | None:
        """The size of the noise as rules are told it, or None if it is unknown."""
        return BINARY_NOISE_STD if self.is_binary else self.given_noise_std

    @cached_property
    def shows_noise(self) -> Tensor:
        """(1,): whether the noise's size is given, or the rewards say something of it."""
        has_scale = self.is_surely_binary or not self.is_binary
        return (self.reward_range.scattered & has_scale) | (self.given_noise_std is not None)

    @property
    def residual_rounding(self) -> float:
        """How far rounding may have moved the norm of the residuals."""
        return self._rounding * math.sqrt(self.count)

    @cached_property
    def _rounding(self) -> float:
        targets = self.statistics.data_factor.numpy()[:, -1].tolist()
        return rounding_allowance(math.hypot(*targets), self.count, len(targets), torch.float64)

    def _tallies_after(
        self, rows: np.ndarray, rewards: np.ndarray, arms: list[int]
    ) -> tuple[Tally, UnlistedRows]:
        if not self.actions.arm_count:
            return self.tally, self.unlisted
        if len(arms) == 1 and NO_ARM not in arms:
            return self.tally.with_row(arms[0], rewards.item()), self.unlisted
        indices = np.array(arms, dtype=np.int64)
        listed = indices != NO_ARM
        tally = self.tally.with_rows(*map(torch.from_numpy, (indices[listed], rewards[listed])))
        if listed.all() or not self.keeps_record:
            return tally, self.unlisted
        return tally, self.unlisted.with_rows(rows[~listed], rewards[~listed])
