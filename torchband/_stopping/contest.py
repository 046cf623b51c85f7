"""What a rule among arms tells `TopTwo`."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchband._models.record import ArmRecord


class Contest(NamedTuple):
    leader: Tensor
    """(trials,)."""
    doubt: Tensor
    """(trials, K), on any scale: how much each rival stands in the way of a certificate."""
    variances: Tensor
    """(trials, K), on any scale: how uncertain each arm's mean is."""
    begun: Tensor
    """(trials,): whether there are data enough for the other fields to mean anything."""


class Contested(ABC):
    @abstractmethod
    def contest(self, record: ArmRecord) -> Contest:
        """The state of the race, with pending asks counted as if measured."""


def all_but(leader: Tensor, like: Tensor) -> Tensor:
    """(trials, K): True for every arm but the leader."""
    return like.new_ones(like.shape, dtype=torch.bool).scatter(-1, leader.unsqueeze(-1), False)
