"""A checked request to simulate, and the contract between the runner and an engine."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchband._actions.arms import Arms
from torchband._actions.ball import Ball
from torchband._estimation.regularizer import Regularizer
from torchband._policies.orthogonal import Orthogonal
from torchband._policies.protocol import Policy
from torchband._simulation.bandit import LinearBandit
from torchband._stopping.rules import StopRule


@dataclass(frozen=True, eq=False)
class Job:
    bandit: LinearBandit
    policy: Policy
    actions: Ball | Arms
    regularizer: Regularizer
    stop: StopRule | None
    noise_std: float | None
    """What policies and rules are told: the sub-Gaussian constant, or None."""
    rounds: int
    trials: int
    seed: int
    device: torch.device
    dtype: torch.dtype

    @cached_property
    def draws(self) -> int:
        return self.policy.draws(self.actions.dim)

    @cached_property
    def isotropic(self) -> bool:
        """Whether every action is an eigenvector of W, so that a round costs O(d)."""
        return type(self.policy) is Orthogonal and self.regularizer.is_isotropic

    @cached_property
    def prior_root(self) -> Tensor:
        return self.regularizer.root.to(self.device, self.dtype)

    @cached_property
    def checks(self) -> frozenset[int]:
        """The rounds after which the stop rule is asked.

        They are about √t apart, so both their cost and the delay they add fade as t grows. They
        fall on multiples of the rank, where an orthonormal block has just ended.
        """
        rank, rounds = self.actions.frame.rank, [0]
        last = 0 if self.stop is None else self.rounds // rank * rank
        while rounds[-1] < last:
            rounds.append(min(rounds[-1] + rank * max(1, math.isqrt(rounds[-1]) // rank), last))
        return frozenset(rounds[1:])


class Outcome(NamedTuple):
    """The end of each trial in a tile."""

    error: Tensor
    """(size, d): θ̂ − θ when the trial stopped, or after its last round."""
    stop_time: Tensor
    """(size,): 0 for a trial that has not stopped."""
    answer: Tensor | None
    """The certified answers of the trials that stopped."""
    pulls: Tensor | None = None
    """(K,), summed over trials."""


class Tile(Protocol):
    """Trials that advance together. Those that pad the last tile are never live."""

    def advance(self, start: int, noise: Tensor, normals: Tensor) -> Tensor:
        """Play from round `start` with noise (n, size) and normals (n, draws, size).

        Returns:
            (n, 3) in float64: the sums over live trials of the squared error, of its square
            and of the round's regret.
        """

    def finished(self) -> bool:
        """Whether every trial has stopped."""

    def outcome(self) -> Outcome: ...


class Engine(Protocol):
    name: str
    tile_size: int
    tile_bytes: int
    """An upper estimate of one tile's working memory."""
    stride: int
    """The most rounds in one call of `Tile.advance`: few enough that Ctrl-C is prompt."""
    threaded: bool
    """Whether tiles should run on threads of their own."""

    def prepare(self) -> None:
        """Do slow, one-off work in the caller's thread."""

    def start(self, theta: Tensor, live: Tensor) -> Tile: ...
