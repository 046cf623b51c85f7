"""A finite list of arms, the same in every round."""

from functools import cached_property

import torch
from torch import Tensor

from torchband._actions.frame import Frame
from torchband._actions.listed import ListedActions
from torchband._linalg.batched import take
from torchband._linalg.outer_products import OuterProducts


class Arms(ListedActions):
    """The rows of `vectors` (K, d)."""

    def __init__(self, vectors: Tensor, device: torch.device) -> None:
        vectors = vectors.cpu()
        frame, basis = Frame.spanning(vectors)
        self.arm_count, self.dim = vectors.shape
        self.description = f"{self.arm_count} arms"
        self.vectors = vectors.to(device, torch.float64)
        self.frame = frame.to(device)
        self.features = self.frame.features(self.vectors).contiguous()
        self.basis = basis.to(device)
        self._identities = vectors.unique(dim=0, return_inverse=True)[1].to(device)

    @property
    def fixed_arms(self) -> "Arms":
        return self

    @cached_property
    def products(self) -> OuterProducts:
        """Of `features`."""
        return OuterProducts(self.features)

    def rewards(self, theta: Tensor) -> Tensor:
        return (self.vectors @ theta.T).T

    def after_basis(self, round: Tensor, choice: Tensor) -> Tensor:
        opening = self.basis.index_select(0, round.clamp_max(self.frame.rank - 1).unsqueeze(0))
        return torch.where(round < self.frame.rank, opening, choice)

    def vector(self, choice: Tensor) -> Tensor:
        return take(self.vectors, choice)

    def in_frame(self, choice: Tensor) -> Tensor:
        return take(self.features, choice)

    def differences(self, choice: Tensor) -> Tensor:
        """(trials, K, rank): each arm's features less the chosen arm's."""
        return (self.features.unsqueeze(-1) - self.in_frame(choice).T).permute(2, 0, 1)

    def spans(self, x: Tensor) -> Tensor:
        """Whether each action (..., d) is a combination of the arms, to single precision."""
        coordinates = x @ self.frame.inverse
        near = coordinates[..., self.frame.rank :].norm(dim=-1) <= 1e-6 * coordinates.norm(dim=-1)
        # A feature that no arm has gives no unit in which to call a value small.
        return near & ~x[..., ~self.vectors.any(0)].any(-1)

    def rivals(self, choice: Tensor) -> Tensor:
        """(trials, K): which arms' features differ from the choice's."""
        return (self._identities.unsqueeze(-1) != self._identities.index_select(0, choice)).T
