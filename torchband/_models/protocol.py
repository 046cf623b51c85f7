"""What every model of the candidates' means provides.

Stop rules, policies and rankings know a model by this protocol alone. Shapes are given for a
batch of trials, which has one trial in a study, and for K candidates.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchband._models.rows import Rows


class Differences(NamedTuple):
    """Each candidate's mean less the leader's. Within a component it is Student's t.

    Attributes:
        means: (trials, components, K). It is −∞ for the leader and for any candidate that cannot
            differ from it, and +∞ where the component leaves a rival unbounded.
        variances: (trials, components, K), the squares of the scales.
        degrees_of_freedom: broadcasts to that shape from three dimensions; None for a normal.
    """

    means: Tensor
    variances: Tensor
    degrees_of_freedom: Tensor | None


class Posterior(ABC):
    """The posterior of the candidates' means: a mixture of multivariate Student-t components.

    A component stands for one value of the model's hyperparameters.

    Attributes:
        weights: (trials, components), which sum to 1.
        means: (trials, components, K).
        variances: (trials, components, K), the squares of the scales.
        degrees_of_freedom: broadcasts to that shape from three dimensions; None for a normal.
        is_known: (trials, K), False for a candidate of which neither rows nor prior say anything.
        is_proper: (trials,), False while the rows bound no mean. Variances are then fillers.
        is_ready: (trials,), whether the rows are enough to compare all the candidates.
    """

    weights: Tensor
    means: Tensor
    variances: Tensor
    degrees_of_freedom: Tensor | None
    is_known: Tensor
    is_proper: Tensor
    is_ready: Tensor

    @abstractmethod
    def differences(self, leader: Tensor) -> Differences:
        """From each trial's leader (trials,)."""

    @abstractmethod
    def narrowed(self, pending: Tensor) -> "Posterior":
        """The same means, with the variances after so many more rows (trials, K) of each."""

    @abstractmethod
    def draw(self, component: int, count: int, generator: np.random.Generator) -> np.ndarray:
        """(count, known candidates): joint draws of the first trial's means."""

    @property
    def mean(self) -> Tensor:
        """(trials, K), averaged over the components."""
        weights = self.weights / self.weights.sum(-1, keepdim=True)
        return (weights.unsqueeze(1) @ self.means).squeeze(1)

    @property
    def leader(self) -> Tensor:
        """(trials,): the known candidate with the greatest posterior mean."""
        return torch.where(self.is_known, self.mean, -torch.inf).argmax(-1)

    def is_confirmed(self, leader: Tensor) -> Tensor:
        """(trials,): whether the leader's own rows are enough for it to be certified."""
        return torch.ones_like(self.is_ready)

    def unequal_noise_allowance(self, leader: Tensor) -> Tensor | None:
        """(trials, components, K): variance that a stop rule adds to each mean, if any."""
        return None

    def to_rewards(self, values: Tensor) -> Tensor:
        """Undo the increasing transform, if any, that the model applied to the rewards.

        A transform must leave the good rewards alone, as ε and an ideal are in their units.
        """
        return values


class Model(Protocol):
    """Made once for a study's candidates, and fitted anew whenever the rows change."""

    def fit(self, rows: Rows) -> Posterior: ...


def at_candidate(values: Tensor, candidate: Tensor) -> Tensor:
    """(trials, components, 1): of values (trials, components, K), each trial's candidate's."""
    return values.gather(-1, candidate.view(-1, 1, 1).expand(-1, values.shape[1], 1))


def all_but(leader: Tensor, like: Tensor) -> Tensor:
    """(trials, K): True for every candidate but the leader."""
    return like.new_ones(like.shape, dtype=torch.bool).scatter(-1, leader.unsqueeze(-1), False)
