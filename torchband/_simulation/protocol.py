"""The contract between the runner and an engine."""

from typing import NamedTuple, Protocol

from torch import Tensor

from torchband._simulation.streams import Streams
from torchband._worlds.truth import Truth

SUM_COUNT = 4
"""How many sums a tile reports for each round. `Tile.advance` lists them."""


class Outcome(NamedTuple):
    """The end of each trial in a tile."""

    error: Tensor
    """(size, d): θ̂ − θ when the trial stopped, or after its last round."""
    regret: Tensor
    """(size,) in float64: the cumulative regret at that time."""
    stop_time: Tensor | None = None
    """(size,): 0 for a trial that has not stopped."""
    answer: Tensor | None = None
    """Certified for the trials that stopped, and the rule's guess for the others."""
    pulls: Tensor | None = None
    """(K,), summed over trials."""


class Tile(Protocol):
    """Trials that advance together. Those that pad the last tile are never live."""

    def advance(self, start: int, noise: Tensor, normals: Tensor) -> Tensor:
        """Play from round `start` with the noise and normals of `Streams.rounds`.

        Returns:
            (n, 4) in float64: the sums over live trials of the squared error, of its square,
            of the round's regret and of the square of the cumulative regret.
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

    def streams(self, span: range) -> Streams: ...

    def start(self, truth: Truth, live: Tensor) -> Tile: ...
