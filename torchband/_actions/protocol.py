"""What policies know of an action set."""

from typing import Protocol

from torch import Tensor


class ActionSet(Protocol):
    """The actions on offer.

    A *choice* names one action for each trial: a vector (trials, d) on the unit ball, and an
    index (trials,) among arms.
    """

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
