"""Arms that change from round to round: the paper's D_t."""

import torch
from torch import Tensor

from torchband._actions.arms import ListedActions
from torchband._actions.basis import Basis
from torchband._linalg.batched import matvec


class DecisionSets(ListedActions):
    """n lists of K arms, `sets` (n, K, d), of which each trial is offered one, `vectors`."""

    description = "decision sets that change from round to round"

    def __init__(self, sets: Tensor, basis: Basis, vectors: Tensor) -> None:
        self._sets = sets
        self.basis = basis
        self.vectors = vectors
        self.arm_count = sets.shape[1]
        self.dim = sets.shape[2]

    @classmethod
    def on(cls, sets: Tensor, device: torch.device) -> "DecisionSets":
        """The sets before the first round, when none has been offered."""
        basis, _ = Basis.spanning(_spanning_rows(sets.cpu().double().flatten(0, 1)))
        sets = sets.to(device, torch.float64)
        return cls(sets, basis.to(device), sets[:0])

    def offered(self, decision_set: Tensor) -> "DecisionSets":
        return DecisionSets(self._sets, self.basis, self._sets.index_select(0, decision_set))

    def rewards(self, theta: Tensor) -> Tensor:
        return matvec(self.vectors, theta)

    def after_basis(self, round: Tensor, choice: Tensor) -> Tensor:
        # No basis is sure to be on offer, so the places in the list take turns.
        opening_rounds = max(self.basis.rank, self.arm_count)
        return torch.where(round < opening_rounds, round % self.arm_count, choice)

    def vector(self, choice: Tensor) -> Tensor:
        first_of_trial = self.arm_count * torch.arange(len(choice), device=choice.device)
        return self.vectors.flatten(0, 1).index_select(0, first_of_trial + choice)

    def in_basis(self, choice: Tensor) -> Tensor:
        return self.basis.features(self.vector(choice))


def _spanning_rows(rows: Tensor) -> Tensor:
    """At most d rows that span all the others. A basis is found far sooner from these."""
    from scipy.linalg import qr  # slow to import

    units = rows.abs().amax(0).clamp_min(torch.finfo(rows.dtype).tiny)
    _, order = qr((rows / units).T.numpy(), mode="r", pivoting=True)
    return rows[order[: rows.shape[1]].tolist()]
