"""Coordinates that are free of the features' units, and cover only what the actions span."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import vector_norm

# A flat prior is approximated by one worth 1e-8 of a measurement in each direction.
_FLAT_PRIOR_ROOT = 1e-4


@dataclass(frozen=True, eq=False)
class Basis:
    """Coordinates φ = matrix θ, in which a basis of actions is orthonormal.

    Only the first `rank` coordinates move any reward. With full rank, `matrix` is triangular.
    """

    matrix: Tensor
    inverse: Tensor
    rank: int
    least_norm: Tensor
    """(d, rank): takes the first `rank` coordinates to the shortest θ that has them."""
    is_identity: bool = False

    @classmethod
    def identity(cls, dim: int, device: torch.device) -> "Basis":
        matrix = torch.eye(dim, dtype=torch.float64, device=device)
        return cls(matrix, matrix, dim, least_norm=matrix, is_identity=True)

    @classmethod
    def spanning(cls, arms: Tensor) -> tuple["Basis", Tensor]:
        """A float64 basis for the span of arms (K, d), and the indices of the arms that form it."""
        # The rank is judged in float64: too high a rank only delays a stop, too low falsifies it.
        arms = arms.double()
        rounding = 4 * arms.shape[1] * torch.finfo(torch.float64).eps
        units = arms.abs().amax(0)
        units = torch.where(units > 0, units, 1.0)
        scaled = arms / units
        lengths = vector_norm(scaled, dim=-1, keepdim=True)
        directions = scaled / torch.where(lengths > 0, lengths, 1.0)
        _, spread, axes = torch.linalg.svd(torch.linalg.qr(directions, mode="r").R)
        rank = int((spread > rounding * spread[0]).sum())
        if rank == 0:
            raise ValueError("arms must include one that is not zero, got only zeros")
        basis = greatest_volume(torch.linalg.qr(scaled @ axes[:rank].T).Q)
        matrix = torch.cat([torch.linalg.qr(arms[basis], mode="r").R, axes[rank:] * units])
        inverse = torch.linalg.inv(matrix / units) / units.unsqueeze(-1)
        least_norm = inverse
        if rank < len(matrix):
            span = torch.linalg.qr(matrix[:rank].T).Q
            least_norm = span @ (span.T @ inverse[:, :rank])
        return cls(matrix, inverse, rank, least_norm), basis

    def to(self, device: torch.device) -> "Basis":
        return replace(
            self,
            matrix=self.matrix.to(device),
            inverse=self.inverse.to(device),
            least_norm=self.least_norm.to(device),
        )

    def coordinates(self, theta: Tensor) -> Tensor:
        """θ (trials, d) as φ (trials, rank), in float64."""
        theta = theta.double()
        return theta if self.is_identity else (self.matrix[: self.rank] @ theta.T).T

    def parameter(self, coordinates: Tensor) -> Tensor:
        """φ (..., rank) as θ (..., d): the shortest one, where the actions do not span."""
        return coordinates if self.is_identity else coordinates @ self.least_norm.T

    def user_factor(self, factor: Tensor) -> Tensor:
        """A factor (..., rank, rank) of G, as one (..., rank, d) for the features as given."""
        return factor if self.is_identity else factor @ self.matrix[: self.rank]

    def features(self, x: Tensor) -> Tensor:
        """Actions (..., d) as (..., rank), so that ⟨x, θ⟩ = ⟨features, φ⟩."""
        return x @ self.inverse[:, : self.rank]

    @property
    def flat_prior(self) -> Tensor:
        """(d, d): rows of a regularizer too weak to matter at the actions' scale."""
        return self.matrix * _FLAT_PRIOR_ROOT

    @property
    def flat_root(self) -> Tensor:
        """The inverse of `flat_prior`."""
        return self.inverse / _FLAT_PRIOR_ROOT


def greatest_volume(rows: Tensor) -> Tensor:
    """Indices of independent rows, each the farthest from the span of those before it."""
    chosen = []
    for _ in range(rows.shape[1]):
        lengths = vector_norm(rows, dim=-1)
        # Of rows that tie up to rounding take the first, so that units cannot change the basis.
        chosen.append(int((lengths >= lengths.max() * (1 - 1e-9)).byte().argmax()))
        pivot = rows[chosen[-1]] / lengths[chosen[-1]]
        rows = rows - (rows @ pivot).outer(pivot)
    return torch.tensor(sorted(chosen), device=rows.device)
