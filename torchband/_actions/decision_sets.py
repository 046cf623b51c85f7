"""Arms that change from round to round: the paper's D_t."""

import torch
from torch import Tensor

from torchband._actions.arms import ListedActions
from torchband._actions.basis import Basis
from torchband._linalg.batched import dot, matvec

# Unit vectors all tie in LinUCB's first round, and rounding would then decide. So each fresh arm
# is shorter than the one before by this much, a few dozen roundings, and the first one wins.
FRESH_ARM_TIE_BREAK = 2.0**-47


class ChangingArms(ListedActions):
    """Each trial is offered K arms of its own for one round: `vectors` (trials, K, d)."""

    description = "decision sets that change from round to round"

    def __init__(self, basis: Basis, vectors: Tensor) -> None:
        self.basis = basis
        self.vectors = vectors
        self.arm_count = vectors.shape[1]
        self.dim = vectors.shape[2]

    def rewards(self, theta: Tensor) -> Tensor:
        return matvec(self.vectors, theta)

    def after_basis(self, round: Tensor, choice: Tensor) -> Tensor:
        # No basis is sure to be on offer, so the places in the list take turns.
        opening_rounds = max(self.basis.rank, self.arm_count)
        return torch.where(round < opening_rounds, round % self.arm_count, choice)

    def vector(self, choice: Tensor) -> Tensor:
        index = choice.expand(self.dim, 1, -1)
        return self.vectors.permute(2, 1, 0).gather(1, index).squeeze(1).T

    def in_basis(self, choice: Tensor) -> Tensor:
        return self.basis.features(self.vector(choice))


class DecisionSets(ChangingArms):
    """n lists of K arms, `sets` (n, K, d). It offers nothing itself: see `offered`."""

    def __init__(self, sets: Tensor, device: torch.device) -> None:
        basis, _ = Basis.spanning(_spanning_rows(sets.cpu().double().flatten(0, 1)))
        self._sets = sets.to(device, torch.float64)
        super().__init__(basis.to(device), self._sets[:0])

    def offered(self, draw: Tensor) -> ChangingArms:
        """The set with each trial's index (trials,)."""
        return ChangingArms(self.basis, self._sets.index_select(0, draw))


class RandomSets(ChangingArms):
    """K random unit vectors, fresh in each round. It offers nothing itself: see `offered`."""

    def __init__(self, dim: int, arm_count: int, device: torch.device) -> None:
        basis = Basis.identity(dim, device)
        super().__init__(basis, basis.matrix.new_empty(0, arm_count, dim))
        places = torch.arange(arm_count, dtype=torch.float64, device=device)
        self.lengths = 1 - FRESH_ARM_TIE_BREAK * places

    def offered(self, draw: Tensor) -> ChangingArms:
        """The directions of standard normals (trials, K·d)."""
        normals = draw.unflatten(-1, (self.arm_count, self.dim))
        squares = dot(normals, normals)
        # A float32 normal is exactly 0 about once in 2²⁴ draws. At d = 1 it then stands for e₁.
        vanishing = (squares == 0).to(normals.dtype)
        scales = (squares + vanishing).rsqrt() * self.lengths
        vectors = normals * scales.unsqueeze(-1)
        vectors[..., 0] += vanishing
        return ChangingArms(self.basis, vectors)


class Classes(ListedActions):
    """One row's classes, each with a model of its own, as the K axes of a K-dimensional bandit.

    The estimate is then each class's predicted reward, and the root is the diagonal matrix of
    their widths. So a policy plays them unchanged, and never sees a matrix of side Kd.
    """

    description = "classes that each have a model of their own"

    def __init__(self, count: int, device: torch.device, dtype: torch.dtype) -> None:
        self.basis = Basis.identity(count, device)
        self.vectors = self.basis.matrix.to(dtype)
        self.arm_count = count
        self.dim = count

    def rewards(self, theta: Tensor) -> Tensor:
        return theta

    def squared_widths(self, root: Tensor) -> Tensor:
        return root.square().sum(-1)

    def after_basis(self, round: Tensor, choice: Tensor) -> Tensor:
        return torch.where(round < self.arm_count, round, choice)

    def vector(self, choice: Tensor) -> Tensor:
        raise ValueError(
            "a policy cannot read the features of a class in a ClassificationBandit, only its "
            "predicted reward and width; use a ContextualBandit with a block of features for each"
        )

    def in_basis(self, choice: Tensor) -> Tensor:
        return self.vector(choice)


def _spanning_rows(rows: Tensor) -> Tensor:
    """At most d rows that span all the others. A basis is found far sooner from these."""
    from scipy.linalg import qr  # slow to import

    units = rows.abs().amax(0).clamp_min(torch.finfo(rows.dtype).tiny)
    _, order = qr((rows / units).T.numpy(), mode="r", pivoting=True)
    return rows[order[: rows.shape[1]].tolist()]
