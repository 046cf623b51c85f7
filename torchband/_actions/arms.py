"""A finite list of arms."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchband._actions.ball import Ball
from torchband._actions.frame import Frame


class Arms:
    """The `ActionSet` of the rows of `vectors` (K, d).

    Always float64: the gap between two good arms is a small difference of large rewards.
    """

    def __init__(self, vectors: Tensor, device: torch.device) -> None:
        vectors = vectors.cpu()
        frame, basis = Frame.spanning(vectors)
        self.dim = vectors.shape[1]
        self.vectors = vectors.to(device, torch.float64)
        self.frame = frame.to(device)
        self.features = self.frame.features(self.vectors)
        self._basis = basis.to(device)
        self._identities = vectors.unique(dim=0, return_inverse=True)[1].to(device)

    def __len__(self) -> int:
        return len(self.vectors)

    def best(self, theta: Tensor) -> Tensor:
        return (theta @ self.vectors.T).argmax(-1)

    def optimistic(self, center: Tensor, root: Tensor, radius: Tensor) -> Tensor:
        widths = vector_norm(self.vectors @ root, dim=-1)
        return (center @ self.vectors.T + radius.unsqueeze(-1) * widths).argmax(-1)

    def informative(self, root: Tensor) -> Tensor:
        spread = self.vectors @ root
        return ((spread @ root.mT).square().sum(-1) / (1 + spread.square().sum(-1))).argmax(-1)

    def random(self, normals: Tensor) -> Tensor:
        return (torch.special.ndtr(normals[:, 0]) * len(self)).long().clamp_max(len(self) - 1)

    def after_basis(self, round: Tensor, choice: Tensor) -> Tensor:
        opening = self._basis.index_select(0, round.clamp_max(self.frame.rank - 1).unsqueeze(0))
        return torch.where(round < self.frame.rank, opening, choice)

    def vector(self, choice: Tensor) -> Tensor:
        return self.vectors.index_select(0, choice)

    def rivals(self, choice: Tensor) -> Tensor:
        """(trials, K): which arms differ from the choice. A duplicate is no rival."""
        return self._identities != self._identities.index_select(0, choice).unsqueeze(-1)


def action_set(dim: int, arms: Tensor | None, device: torch.device) -> Ball | Arms:
    return Ball(dim, device) if arms is None else Arms(arms, device)
