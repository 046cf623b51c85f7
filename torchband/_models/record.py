"""The rewards so far, summed arm by arm."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from torchband._actions.arms import Arms
from torchband._estimation.tally import Tally

# Keeps ratios finite for noiseless rewards. A larger σ is always valid.
SMALLEST_VARIANCE = 1e-200
_RELATIVE_ROUNDING = 1e-14
# A few rewards on a coarse scale often agree by chance. So many are taken for an exact response.
_EXACT_REPEATS = 20


class OtherRows(NamedTuple):
    """Settings that were measured in an experiment, and are none of its arms."""

    features: Tensor
    """(m, rank), in the arms' basis."""
    tally: Tally


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmRecord:
    """What was measured arm by arm. Policies may read it too, so it needs no linear fit."""

    arms: Arms
    tally: Tally
    noise_std: float | None
    scattered: Tensor
    others: OtherRows | None = None
    pending: Tensor | None = None
    """(trials, K): asks that wait for a reward."""
    memo: dict[object, Any] | None = None
    """Where a rule may keep what it works out, for a policy that is shown the same data next."""

    def select(self, trials: Tensor) -> "ArmRecord":
        tally = self.tally.select(trials)
        return replace(self, tally=tally, scattered=self.scattered[trials], memo=None)


def repeats_show_the_noise(tally: Tally) -> Tensor:
    """(trials,): whether some arm's rewards have differed, or many repeats have all agreed."""
    have_differed = (tally.squares > rounding_squares(tally)).any(-1)
    repeats = (tally.counts - 1).clamp_min(0).sum(-1)
    return have_differed | (repeats >= _EXACT_REPEATS)


def rounding_squares(tally: Tally) -> Tensor:
    """(trials, K): the squares that rounding alone could give an arm."""
    return tally.counts * (_RELATIVE_ROUNDING * tally.means).square()
