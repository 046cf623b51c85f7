"""What policies, rules and drivers know of an action set."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import torch
from torch import Tensor

from torchband._actions.frame import Frame

if TYPE_CHECKING:
    from torchband._actions.arms import Arms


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
    frame: Frame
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

    # The rest serves the drivers.

    @property
    def fixed_arms(self) -> "Arms | None":
        """The arms, if the same ones are on offer in every round."""
        return None

    def offered(self, decision_set: Tensor) -> "ActionSet":
        """The actions of a round in which each trial drew this decision set (trials,)."""
        return self

    def in_frame(self, choice: Tensor) -> Tensor:
        """(trials, rank): the features of a choice, in the coordinates of `frame`."""

    def choice_form(self, estimate: Tensor) -> ChoiceForm:
        """The form of the choices for a batch of estimates (trials, d)."""


def require_fixed_arms(actions: ActionSet, user: object) -> "Arms":
    arms = actions.fixed_arms
    if arms is None:
        raise ValueError(
            f"{type(user).__name__} needs a finite set of arms that is the same in every round, "
            f"got {actions.description}; pass arms of shape (K, d)"
        )
    return arms
