"""A finite list of arms."""

import torch
from torch import Tensor

from torchband._actions.ball import Ball
from torchband._actions.frame import Frame
from torchband._linalg.batched import dot, matmul, scaled, take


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
        self.features = self.frame.features(self.vectors).contiguous()
        self._basis = basis.to(device)
        self._identities = vectors.unique(dim=0, return_inverse=True)[1].to(device)

    def __len__(self) -> int:
        return len(self.vectors)

    def best(self, theta: Tensor) -> Tensor:
        return self.rewards(theta).argmax(-1)

    def optimistic(self, center: Tensor, root: Tensor, radius: Tensor) -> Tensor:
        spread = matmul(self.vectors, root)
        return (self.rewards(center) + scaled(dot(spread, spread).sqrt(), radius)).argmax(-1)

    def informative(self, root: Tensor) -> Tensor:
        spread = matmul(self.vectors, root)
        influence = matmul(spread, root.mT)
        return (dot(influence, influence) / (1 + dot(spread, spread))).argmax(-1)

    def random(self, normals: Tensor) -> Tensor:
        return (torch.special.ndtr(normals[:, 0]) * len(self)).long().clamp_max(len(self) - 1)

    def after_basis(self, round: Tensor, choice: Tensor) -> Tensor:
        opening = self._basis.index_select(0, round.clamp_max(self.frame.rank - 1).unsqueeze(0))
        return torch.where(round < self.frame.rank, opening, choice)

    def vector(self, choice: Tensor) -> Tensor:
        return take(self.vectors, choice)

    def rewards(self, theta: Tensor) -> Tensor:
        """(trials, K), for θ (trials, d)."""
        return (self.vectors @ theta.T).T

    def differences(self, choice: Tensor) -> Tensor:
        """(trials, K, rank): each arm's features less the chosen arm's."""
        chosen = take(self.features, choice).T
        return (self.features.unsqueeze(-1) - chosen).permute(2, 0, 1)

    def spans(self, x: Tensor) -> Tensor:
        """Whether each action (..., d) is a combination of the arms, to single precision."""
        coordinates = x @ self.frame.inverse
        near = coordinates[..., self.frame.rank :].norm(dim=-1) <= 1e-6 * coordinates.norm(dim=-1)
        # A feature that no arm has gives no unit in which to call a value small.
        return near & ~x[..., ~self.vectors.any(0)].any(-1)

    def rivals(self, choice: Tensor) -> Tensor:
        """(trials, K): which arms differ from the choice. A duplicate is no rival."""
        return (self._identities.unsqueeze(-1) != self._identities.index_select(0, choice)).T


def action_set(dim: int, arms: Tensor | None, device: torch.device) -> Ball | Arms:
    return Ball(dim, device) if arms is None else Arms(arms, device)
