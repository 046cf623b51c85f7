"""The unit ball."""

import torch
from torch import Tensor

from torchband._actions.basis import Basis
from torchband._actions.protocol import ActionSet, ChoiceForm
from torchband._linalg.batched import axis, direction
from torchband._linalg.principal_axes import farthest_direction
from torchband._linalg.squaring import farthest_by_squaring


class Ball(ActionSet):
    """All vectors of norm at most 1."""

    arm_count = 0
    description = "the unit ball"

    def __init__(self, dim: int, device: torch.device) -> None:
        self.dim = dim
        self.basis = Basis.identity(dim, device)

    def best(self, theta: Tensor) -> Tensor:
        return direction(theta)

    def optimistic(self, center: Tensor, root: Tensor, radius: Tensor) -> Tensor:
        if center.is_cpu:
            return farthest_direction(center, root, radius)
        return farthest_by_squaring(center, root, radius)  # eigh would wait for the device

    def informative(self, root: Tensor) -> Tensor:
        origin = torch.zeros_like(root[..., 0])
        return self.optimistic(origin, root, torch.ones_like(origin[..., 0]))

    def random(self, normals: Tensor) -> Tensor:
        return direction(normals)

    def after_basis(self, round: Tensor, choice: Tensor) -> Tensor:
        past_basis = (round >= self.dim).to(choice.dtype)
        return axis(round, choice)[:, None].addcmul(choice.T, past_basis).T

    def vector(self, choice: Tensor) -> Tensor:
        return choice

    def in_basis(self, choice: Tensor) -> Tensor:
        return choice

    def choice_form(self, estimate: Tensor) -> ChoiceForm:
        return ChoiceForm("vectors", tuple(estimate.shape), estimate.dtype)
