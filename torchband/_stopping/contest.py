"""What a rule among arms tells `TopTwo`."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from torchband._models.record import ArmRecord


class Contest(NamedTuple):
    """The leader of each trial, and what stands between it and a certificate.

    Attributes:
        leader: (trials,).
        rival_weights: (trials, K), on any scale: how much each rival needs to be measured.
        variances: (trials, K), on any scale: how uncertain each arm's mean is.
        is_ready: (trials,), False while there are too few rows for the other fields to be used.
    """

    leader: Tensor
    rival_weights: Tensor
    variances: Tensor
    is_ready: Tensor


class Contested(ABC):
    @abstractmethod
    def contest(self, record: ArmRecord) -> Contest:
        """The state of the race, with pending asks counted as if measured."""
