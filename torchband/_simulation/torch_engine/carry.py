"""The state of a tile on the torch engine."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchband._estimation.recursive import Fit
from torchband._estimation.reward_range import RewardRange
from torchband._estimation.tally import Tally
from torchband._linalg.batched import dot, take
from torchband._simulation.widths import Widths
from torchband._stopping.least_squares import Moments


class World(NamedTuple):
    """What no round changes. A first axis of 1 is shared by all trials."""

    theta: Tensor
    table: Tensor | None
    """(trials or 1, n, K): the means, unless θ gives them."""
    best_reward: Tensor
    """(trials,), or (trials or 1, n) beside a table."""
    noise_std: Tensor | None
    state: dict[str, Tensor]

    def of(self, trials: Tensor) -> "World":
        def part(value: Tensor | None) -> Any:
            return value if value is None or len(value) == 1 else value.index_select(0, trials)

        return World(
            theta=take(self.theta, trials),
            table=part(self.table),
            best_reward=part(self.best_reward),
            noise_std=part(self.noise_std),
            state={name: part(value) for name, value in self.state.items()},
        )


class Carry(NamedTuple):
    """What passes from round to round. A part that the job has no use for is None."""

    round: Tensor
    fit: Fit
    policy_state: dict[str, Tensor]
    live: Tensor
    """1 for the trials that count, and 0 for the others."""
    regret: Tensor
    """Cumulative, in float64. It is 0 for a trial that is not live."""
    pulls: Tensor | None
    flat_fit: Fit | None = None
    """The fit that a `least_squares` policy sees."""
    widths: Widths | None = None
    moments: Moments | None = None
    """Sums since the stop rule was last asked."""
    tally: Tally | None = None
    reward_range: RewardRange | None = None
    squared_norms: Tensor | None = None
    """The greatest ‖x‖² that a user's policy has played. It is checked at the end."""
    memo: dict[object, Any] | None = None
    """`ArmRecord.memo`, from a check of the rule until the next pull."""

    def of(self, trials: Tensor) -> "Carry":
        """The carry of some trials. The policy must have no state, whose axes are unknown."""

        def part(value: Any) -> Any:
            if isinstance(value, tuple):
                return type(value)(*map(part, value))
            return None if value is None else take(value, trials)

        per_trial = (
            "fit",
            "flat_fit",
            "moments",
            "reward_range",
            "live",
            "regret",
            "squared_norms",
        )
        return self._replace(
            memo=None,
            widths=None if self.widths is None else self.widths.select(trials),
            tally=None if self.tally is None else self.tally.select(trials),
            **{name: part(getattr(self, name)) for name in per_trial},
        )


def scored(carry: Carry, squared_error: Tensor, regret: Tensor) -> tuple[Carry, Tensor]:
    """End a round: the next carry, and the row of sums that `Tile.advance` describes."""
    error = (squared_error * carry.live).double()
    regret = (regret * carry.live).double()
    cumulative = carry.regret + regret
    sums = torch.stack([error.sum(), dot(error, error), regret.sum(), dot(cumulative, cumulative)])
    return carry._replace(round=carry.round + 1, regret=cumulative), sums
