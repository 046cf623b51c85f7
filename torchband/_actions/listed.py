"""What all finite lists of arms share, whether or not the list changes."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchband._actions.protocol import ActionSet, ChoiceForm
from torchband._linalg.batched import dot, matmul, scaled


class ListedActions(ActionSet):
    """The rows of `vectors`: (K, d), or (trials, K, d) where each trial has its own.

    Always float64: the gap between two good arms is a small difference of large rewards.
    """

    vectors: Tensor

    def __len__(self) -> int:
        return self.arm_count

    @abstractmethod
    def rewards(self, theta: Tensor) -> Tensor:
        """(trials, K): ⟨x, θ⟩, for θ (trials, d)."""

    def best(self, theta: Tensor) -> Tensor:
        return self.rewards(theta).argmax(-1)

    def optimistic(self, center: Tensor, root: Tensor, radius: Tensor) -> Tensor:
        return self.highest_bound(center, self.squared_widths(root).sqrt(), radius)

    def squared_widths(self, root: Tensor) -> Tensor:
        """(trials, K): ‖rootᵀx‖²."""
        spread = matmul(self.vectors, root)
        return dot(spread, spread)

    def highest_bound(self, center: Tensor, widths: Tensor, radius: Tensor) -> Tensor:
        """`optimistic`, given each arm's ‖rootᵀx‖."""
        return (self.rewards(center) + scaled(widths, radius)).argmax(-1)

    def informative(self, root: Tensor) -> Tensor:
        spread = matmul(self.vectors, root)
        influence = matmul(spread, root.mT)
        return (dot(influence, influence) / (1 + dot(spread, spread))).argmax(-1)

    def random(self, normals: Tensor) -> Tensor:
        return uniform_index(torch.special.ndtr(normals[:, 0]), self.arm_count)

    def choice_form(self, estimate: Tensor) -> ChoiceForm:
        return ChoiceForm("arm indices", (len(estimate),), torch.int64)


def uniform_index(uniform: Tensor, count: int) -> Tensor:
    """One of `count` indices with equal chances, from uniform numbers in [0, 1]."""
    return (uniform * count).long().clamp_max(count - 1)
