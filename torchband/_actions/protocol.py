"""What policies, rules and drivers know of an action set."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchband._actions.basis import Basis


class ChoiceForm(NamedTuple):
    """What a batch of choices looks like."""

    noun: str
    shape: tuple[int, ...]
    dtype: torch.dtype


class ActionSet(Protocol):
    """The actions on offer.

    A *choice* names one action for each trial: a vector (trials, d) on the unit ball, and an
    index (trials,) among arms.

    Attributes:
        dim: d.
        arm_count: K, and 0 on the unit ball.
    """

    dim: int
    arm_count: int
    basis: Basis
    description: str

    def best(self, theta: Tensor) -> Tensor:
        """The choice that maximises ⟨x, θ⟩, for θ (trials, d)."""

    def optimistic(self, center: Tensor, root: Tensor, radius: Tensor) -> Tensor:
        """The choice that maximises ⟨x, center⟩ + radius · ‖rootᵀx‖, for radius (trials,)."""

    def informative(self, root: Tensor) -> Tensor:
        """The choice that most reduces the trace of the covariance root rootᵀ."""

    def random(self, normals: Tensor) -> Tensor:
        """A uniform choice, from standard normals (trials, d)."""

    def after_basis(self, round: Tensor, choice: Tensor) -> Tensor:
        """One pass over a basis in the first rounds, and `choice` from then on."""

    def vector(self, choice: Tensor) -> Tensor:
        """(trials, d): the features of a choice."""

    # The remaining methods are for `simulate` and `Experiment`, not for policies.

    def offered(self, draw: Tensor) -> "ActionSet":
        """The actions of one round, given each trial's random draw of them."""
        return self

    def in_basis(self, choice: Tensor) -> Tensor:
        """(trials, rank): the features of a choice, in the coordinates of `basis`."""

    def choice_form(self, estimate: Tensor) -> ChoiceForm:
        """The form of the choices for a batch of estimates (trials, d)."""
