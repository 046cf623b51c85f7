"""Keeps each arm's squared width xᵀW⁻¹x for OFUL, in O(Kd) a round.

A pull of x lowers that of an arm a by (aᵀW⁻¹x)²/(1 + xᵀW⁻¹x). Subtracting leaves an error of
about eps times the earlier value, and n pulls shrink a value by at most 1 + nw, where w is the
largest xᵀW₀⁻¹x. So after n updates the relative error is about eps · n(1 + nw) at most, and the
widths are taken afresh from the root before that reaches `_DRIFT`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchband._actions.arms import Arms
from torchband._estimation.recursive import Innovation
from torchband._linalg.batched import scaled, take
from torchband._simulation.job import Job

_DRIFT = 1e-9
_LONGEST_LIFETIME = 64
# Symmetry ties many arms until every direction has been measured, and rounding then decides.
_OPENING_ROUNDS_PER_DIM = 2
TIE_BREAK = 2.0**-40
"""Updated squares are lowered by this share times the arm's index, so that equal ones, which
drift apart, still give the first arm."""


class WidthPlan(NamedTuple):
    opening: int
    lifetime: int

    def is_fresh(self, round: int) -> bool:
        """Whether the widths are taken from the root before this round."""
        return round < self.opening or round % self.lifetime == 0


def plan_for(job: Job) -> WidthPlan:
    updates = math.sqrt(_DRIFT / torch.finfo(torch.float64).eps / (1 + job.widest_action**2))
    lifetime = max(1, min(int(updates), _LONGEST_LIFETIME))
    return WidthPlan(_OPENING_ROUNDS_PER_DIM * job.dim, lifetime)


class Widths(NamedTuple):
    """The widths as the torch engine keeps them."""

    squares: Tensor
    """(trials, K)."""
    tie_break: Tensor
    """(): `TIE_BREAK`, or 0 while the squares come straight from the root."""

    @classmethod
    def fresh(cls, arms: Arms, root: Tensor) -> "Widths":
        return cls(arms.squared_widths(root), root.new_zeros(()))

    def updated(self, arms: Arms, innovation: Innovation) -> "Widths":
        overlaps = arms.rewards(scaled(innovation.gain, innovation.variance.rsqrt()))
        squares = self.squares.addcmul(overlaps, overlaps, value=-1)
        return Widths(squares, torch.full_like(self.tie_break, TIE_BREAK))

    def select(self, trials: Tensor) -> "Widths":
        return self._replace(squares=take(self.squares, trials))

    def values(self) -> Tensor:
        index = torch.arange(self.squares.shape[-1], device=self.squares.device)
        return (self.squares * (1 - self.tie_break * index)).sqrt_()
