"""What a study needs to know of its model, its stop rule and its policy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchband._base.random import seeded_generator
from torchband._factors.candidates import Candidates
from torchband._models.linear import LinearModel
from torchband._models.protocol import Posterior
from torchband._models.rows import Rows
from torchband._models.score_table import ItemOrder
from torchband._models.summaries import ArmPosterior, is_probably_wrong, summarize
from torchband._study.options import AUTO, Options

LEVEL = 0.95
NO_ITEM = -1


@dataclass(frozen=True, eq=False)
class Problem:
    """What a study is about, whatever its rows.

    Attributes:
        candidates: those that are not excluded.
        listed: all candidates, with the excluded ones.
    """

    options: Options
    candidates: Candidates
    listed: Candidates
    item_count: int | None

    @cached_property
    def item_order(self) -> ItemOrder:
        assert self.item_count is not None
        return ItemOrder(self.item_count, self.options.seed)

    @cached_property
    def linear_model(self) -> LinearModel:
        return self.linear_model_of(self.candidates.settings)

    def linear_model_of(self, settings: np.ndarray) -> LinearModel:
        options = self.options
        return LinearModel(
            self.candidates.factors,
            settings,
            "linear" if options.terms == AUTO else options.terms,
            options.target,
            noise_std=options.noise_std,
            listed=self.listed.settings,
            is_bounded=options.is_model_free and options.bounds is not None,
        )

    def normals(self, ask_number: int, count: int) -> Tensor:
        """(1, count). Each ask has its own generator, so the only random state is their number."""
        generator = seeded_generator(self.options.seed, ask_number, torch.device("cpu"))
        return torch.empty(1, count, dtype=torch.float64, device="cpu").normal_(generator=generator)


class Standing(NamedTuple):
    """The leader is certified once its shortfall is at most ε and nothing is missing.

    Attributes:
        leader: the index of a candidate.
        shortfall: how far short of the best it may be, at the error rate δ; or infinite.
        missing: what else a certificate needs, in words that follow "it needs"; or None.
    """

    leader: int
    shortfall: float
    missing: str | None


class Search(ABC):
    """A function of a problem and its rows. A new one is made whenever either changes.

    Making it must be quick, and must raise for rows that it cannot use. The fit is left until
    `posterior` is read.

    Attributes:
        is_quick: whether a study can afford to judge its rows after every `tell`. If not, it
            waits until the result is read.
    """

    is_quick = True

    def __init__(self, problem: Problem, rows: Rows) -> None:
        self.problem = problem
        self.rows = rows
        self.options = problem.options

    @property
    @abstractmethod
    def posterior(self) -> Posterior: ...

    @property
    @abstractmethod
    def standing(self) -> Standing: ...

    @abstractmethod
    def choose(self, count: int, pending: np.ndarray, first_number: int) -> np.ndarray:
        """The next asks, at most `count`.

        Asks are rows [candidate, item or `NO_ITEM`], and so is `pending`. `first_number` counts
        the asks so far, for `Problem.normals`.
        """

    @abstractmethod
    def predict(self, settings: np.ndarray) -> Tensor:
        """(3, n): the mean reward at any settings, and the ends of its interval at `LEVEL`."""

    def notes(self) -> dict[str, Warning]:
        """What the user should know of these rows, by kind. Each kind is raised only once."""
        return {}

    @cached_property
    def statistics(self) -> ArmPosterior:
        """For the ranking."""
        tally = self.rows.tally(len(self.problem.candidates))
        return summarize(self.posterior, tally, LEVEL, self.options.seed)

    def differences(self, leader: int) -> np.ndarray | None:
        """(3, K): each mean less the leader's, and its interval, if the ranking shows them."""
        return None

    def contradicts(self, answer: int) -> bool:
        """Whether the posterior chance that `answer` is good enough is under one half."""
        options = self.options
        return is_probably_wrong(
            self.posterior, answer, options.epsilon, options.seed, options.ideal_reward
        )
