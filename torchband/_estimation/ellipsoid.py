"""A batch of ellipsoids."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vector_norm

from torchband._base import checks, labelled
from torchband._linalg.batched import full_precision
from torchband._linalg.triangular import inverse


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The sets {θ : ‖factor (θ − center)‖ ≤ radius}, as `Ridge.confidence_set` returns them.

    Attributes:
        center: (*batch, d).
        factor: (*batch, d, d), upper triangular and invertible.
        radius: (*batch,).
        feature_names: the names by which the columns of a frame are matched, or None.

    Examples:
        >>> import torch
        >>> import torchband as tb
        >>> circle = tb.Ellipsoid(torch.zeros(2), torch.eye(2), torch.tensor(2.0))
        >>> circle.contains([1, 1]), circle.upper_bound([3, 4])
        (tensor(True), tensor(10.))
    """

    center: Tensor
    factor: Tensor
    radius: Tensor
    feature_names: tuple[str, ...] | None = None

    def contains(self, theta: checks.ArrayLike) -> Tensor:
        """Whether each set holds `theta` (..., d), as booleans. It broadcasts against `center`."""
        theta = _like("theta", labelled.in_order("theta", theta, self.feature_names), self.center)
        try:
            torch.broadcast_shapes(theta.shape[:-1], self.center.shape[:-1])
            fits = theta.shape[-1:] == self.center.shape[-1:]
        except RuntimeError:
            fits = False
        if not fits:
            raise ValueError(
                f"theta must have shape {tuple(self.center.shape)} or "
                f"({self.center.shape[-1]},), got {tuple(theta.shape)}"
            )
        with full_precision(theta.device):
            offset = self.factor @ (theta - self.center).unsqueeze(-1)
        return vector_norm(offset, dim=(-2, -1)) <= self.radius

    def upper_bound(self, x: checks.ArrayLike) -> Tensor:
        """The largest ⟨x, θ⟩ in each set, with the shapes of `Ridge.width`."""
        x = labelled.in_order("x", x, self.feature_names)
        return predict(self.center, x) + width(self.factor, x, self.radius)

    def lower_bound(self, x: checks.ArrayLike) -> Tensor:
        """The smallest ⟨x, θ⟩ in each set, with the shapes of `Ridge.width`."""
        x = labelled.in_order("x", x, self.feature_names)
        return predict(self.center, x) - width(self.factor, x, self.radius)

    @property
    def semi_axes(self) -> Tensor:
        """(*batch, d, d): the columns are the semi-axes, longest first."""
        directions, lengths, _ = torch.linalg.svd(inverse(self.factor))
        return directions * (lengths * self.radius.unsqueeze(-1)).unsqueeze(-2)


def predict(center: Tensor, x: checks.ArrayLike) -> Tensor:
    """⟨x, center⟩: (*batch, n) for x (*batch, n, d) or (n, d), and (*batch,) for x (d,)."""
    rows, single = _queries(x, center)
    with full_precision(rows.device):
        values = (rows @ center.unsqueeze(-1)).squeeze(-1)
    return values.squeeze(-1) if single else values


def width(factor: Tensor, x: checks.ArrayLike, scale: Tensor | None = None) -> Tensor:
    """scale · ‖factor⁻ᵀx‖, with the shapes of `predict`."""
    rows, single = _queries(x, factor[..., 0])
    values = vector_norm(solve_triangular(factor, rows, upper=True, left=False), dim=-1)
    values = values if scale is None else values * scale.unsqueeze(-1)
    return values.squeeze(-1) if single else values


def _queries(x: checks.ArrayLike, center: Tensor) -> tuple[Tensor, bool]:
    x = _like("x", x, center)
    batch, dim = tuple(center.shape[:-1]), center.shape[-1]
    if x.shape[-1:] != (dim,) or not checks.broadcasts_to(x.shape[:-2], batch):
        raise ValueError(
            f"x must have shape (*batch, n, {dim}), (n, {dim}) or ({dim},) with batch {batch}, "
            f"got {tuple(x.shape)}"
        )
    return (x.unsqueeze(0), True) if x.ndim == 1 else (x, False)


def _like(name: str, value: checks.ArrayLike, center: Tensor) -> Tensor:
    if torch.compiler.is_compiling():  # a graph cannot raise; a NaN shows in the result
        return checks.unchecked_tensor(name, value, dtype=center.dtype).to(center.device)
    return checks.real_tensor(name, value, dtype=center.dtype, device=center.device)
