"""Finite lists of arms."""

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchband._actions.ball import Ball
from torchband._actions.basis import Basis
from torchband._actions.protocol import ActionSet, ChoiceForm
from torchband._linalg.batched import dot, matmul, scaled, take
from torchband._linalg.outer_products import OuterProducts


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


class Arms(ListedActions):
    """The rows of `vectors` (K, d)."""

    def __init__(self, vectors: Tensor, device: torch.device) -> None:
        vectors = vectors.cpu()
        basis, basis_arms = Basis.spanning(vectors)
        self.arm_count, self.dim = vectors.shape
        self.description = f"{self.arm_count} arms"
        self.vectors = vectors.to(device, torch.float64)
        self.basis = basis.to(device)
        self.features = self.basis.features(self.vectors).contiguous()
        self.basis_arms = basis_arms.to(device)
        self._identities = vectors.unique(dim=0, return_inverse=True)[1].to(device)

    @cached_property
    def products(self) -> OuterProducts:
        """The outer product of each arm's features with themselves."""
        return OuterProducts(self.features)

    def rewards(self, theta: Tensor) -> Tensor:
        return (self.vectors @ theta.T).T

    def after_basis(self, round: Tensor, choice: Tensor) -> Tensor:
        opening = self.basis_arms.index_select(0, round.clamp_max(self.basis.rank - 1).unsqueeze(0))
        return torch.where(round < self.basis.rank, opening, choice)

    def vector(self, choice: Tensor) -> Tensor:
        return take(self.vectors, choice)

    def in_basis(self, choice: Tensor) -> Tensor:
        return take(self.features, choice)

    def differences(self, choice: Tensor) -> Tensor:
        """(trials, K, rank): each arm's features less the chosen arm's."""
        return (self.features.unsqueeze(-1) - self.in_basis(choice).T).permute(2, 0, 1)

    def spans(self, x: Tensor) -> Tensor:
        """Whether each action (..., d) is a combination of the arms, to single precision."""
        coordinates = x @ self.basis.inverse
        near = coordinates[..., self.basis.rank :].norm(dim=-1) <= 1e-6 * coordinates.norm(dim=-1)
        # A feature that no arm has gives no unit in which to call a value small.
        return near & ~x[..., ~self.vectors.any(0)].any(-1)

    def rivals(self, choice: Tensor) -> Tensor:
        """(trials, K): which arms' features differ from the choice's."""
        return (self._identities.unsqueeze(-1) != self._identities.index_select(0, choice)).T


def action_set(dim: int, arms: Tensor | None, device: torch.device) -> ActionSet:
    """The unit ball for None, and otherwise the fixed arms (K, d)."""
    return Ball(dim, device) if arms is None else Arms(arms, device)


def as_fixed_arms(actions: ActionSet) -> Arms | None:
    """The arms, if the same ones are on offer in every round."""
    return actions if isinstance(actions, Arms) else None


def require_fixed_arms(actions: ActionSet, user: object) -> Arms:
    if not isinstance(actions, Arms):
        raise ValueError(
            f"{type(user).__name__} needs a finite set of arms that is the same in every round, "
            f"got {actions.description}; pass arms of shape (K, d)"
        )
    return actions


def uniform_index(uniform: Tensor, count: int) -> Tensor:
    """One of `count` indices with equal chances, from uniform numbers in [0, 1]."""
    return (uniform * count).long().clamp_max(count - 1)
