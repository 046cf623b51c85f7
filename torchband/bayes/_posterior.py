"""The result of a fit."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, fields, replace
from typing import Any

import pyro.distributions as dist
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution

from torchband._base import checks, labelled
from torchband._base.random import borrowed_global_generator
from torchband._estimation.ellipsoid import Ellipsoid, predict, width
from torchband._linalg.batched import full_precision
from torchband._linalg.triangular import inverse, log_det, triangularize
from torchband.bayes import _arviz
from torchband.bayes._distributions import (
    CHAINS,
    Draws,
    as_array,
    conjugate_draws,
    equal_mixture,
    margin_of_error,
    noisy,
)

_DRAWS_FOR_ARVIZ = 1000 * CHAINS


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """The distribution of θ: Gaussian where σ is known, and Student-t where it is not.

    After NUTS, samples, intervals, ellipsoids and predictions come from the draws. With
    Student-t noise, predictions do so after SVI too.

    Attributes:
        mean: (*batch, d).
        noise_std: (*batch,), σ if it is known, and its posterior scale if not.
        method: "exact", "svi" or "nuts".
        diagnostics: for SVI "steps" and "converged"; for NUTS "r_hat" and "ess" (*batch, d),
            with a further entry for σ² if it is unknown, "divergences" and "converged". For
            a learnt κ also "at_zero" and "at_infinity" (*batch,): whether the optimum lies there.
        regularizer: the learnt κ, (*batch,); or else W₀, in the shape that it was given.
        feature_names: the columns of x if it was a frame. Frames are then matched by name.
        df: the degrees of freedom of Student-t noise, whose scale is σ. None for Gaussian noise.
        row_weights: (*batch, n) with Student-t noise: how much each row counted. About 1 for an
            ordinary row, and near 0 for an outlier.

    Examples:
        >>> import torchband as tb
        >>> post = tb.bayes.fit([[1.0], [1.0], [1.0]], [1.0, 2.0, 3.0], noise_std=1.0)
        >>> low, high = post.interval(0.95)
        >>> print(f"{low.item():.2f} to {high.item():.2f}")
        0.52 to 2.48
        >>> print(f"{post.predictive([2.0]).stddev:.2f}")
        1.41
    """

    mean: Tensor
    noise_std: Tensor
    method: str
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    regularizer: Tensor | None = None
    feature_names: tuple[str, ...] | None = None
    df: float | None = None
    row_weights: Tensor | None = None
    _factor: Tensor
    """Upper triangular; the scale matrix is (factorᵀ factor)⁻¹."""
    _dof: Tensor | None = None
    """The degrees of freedom of the posterior itself, or None if it is Gaussian."""
    _draws: Draws | None = None
    """Kept where predictions have no closed form."""
    _log_evidence: Tensor | None = None
    _no_evidence: str = "it is exact only for method='exact'"
    """Why `_log_evidence` is None, for the error message."""

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """Draw values of θ.

        Args:
            n: how many.
            seed: makes the draws repeatable, and leaves torch's global generator alone. Without
                it they come from that generator.

        Returns:
            (n, *batch, d).
        """
        n = checks.integer("n", n)
        with self._generator(seed), full_precision(self.mean.device):
            return self._sample(n)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Each coefficient's equal-tailed interval, which holds `level` of its posterior.

        Returns:
            The lower and the upper ends, each (*batch, d).
        """
        return self._interval((1 - checks.probability("level", level)) / 2)

    def ellipsoid(self, level: float = 0.95) -> Ellipsoid:
        """The ellipsoid about the mean that holds `level` of the posterior's mass."""
        radius = self._radius(checks.probability("level", level))
        return Ellipsoid(self.mean, self._factor, radius, self.feature_names)

    def predictive(self, x: checks.ArrayLike) -> Distribution:
        """The distribution of a new result, noise included. Its `icdf` gives intervals.

        Args:
            x: (*batch, n, d), (n, d) or (d,) features, or a frame.

        Returns:
            A distribution whose batch shape is (*batch, n), or (*batch,) for a single row.
        """
        x = labelled.in_order("x", x, self.feature_names)
        center = predict(self.mean, x)
        per_row = (..., *[None] * (center.ndim - self.noise_std.ndim))
        if self._draws is not None:
            centers = predict(self._draws.theta.movedim(-2, 0), x).movedim(0, -1)
            return equal_mixture(centers, self._draws.noise_std[(*per_row, slice(None))], self.df)
        scale = torch.hypot(width(self._factor, x), self.noise_std[per_row])
        return noisy(
            center,
            scale,
            None if self._dof is None else self._dof[per_row],
        )

    def kl(self, other: "Posterior") -> Tensor:
        """How far this posterior is from `other`, which has the same shape.

        Returns:
            KL(self ‖ other) between the Gaussians with their means and covariances, of shape
            (*batch,).
        """
        if other.mean.shape != self.mean.shape:
            raise ValueError(
                f"other must have shape {tuple(self.mean.shape)}, got {tuple(other.mean.shape)}"
            )
        order = labelled.positions("other", other.feature_names, self.feature_names) or slice(None)
        ours = self._covariance_factor.double()
        theirs = triangularize(other._covariance_factor.double()[..., order])
        offset = (self.mean.double() - other.mean.double()[..., order]).unsqueeze(-1)
        spread = (theirs @ torch.cat([inverse(ours), offset], dim=-1)).square().sum((-2, -1))
        divergence = (spread - offset.shape[-2] + log_det(ours) - log_det(theirs)) / 2
        return divergence.clamp_min(0).to(self.mean.dtype)

    def to_arviz(self, *, names: Sequence[str] | None = None, seed: int | None = None) -> Any:
        """Draws of "theta" and "noise_std" for ArviZ, which comes with the extra `loo`.

        They are NUTS's own chains, or else 4,000 independent draws set out as four chains.

        Args:
            names: for the axis "coefficient". By default `feature_names`, or x0, x1 and so on.
            seed: as for `sample`.

        Returns:
            An `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x.
        """
        names = coefficient_names(
            self.feature_names if names is None else names, self.mean.shape[-1]
        )
        with self._generator(seed):
            draws = self._chains()
        return _arviz.inference_data(draws.by_chain(), names)

    @property
    def covariance(self) -> Tensor:
        """(*batch, d, d). Raises `ValueError` if the rows are too few for it to be finite."""
        root = covariance_root(self)
        with full_precision(root.device):
            return root @ root.mT

    @property
    def stddev(self) -> Tensor:
        """(*batch, d): each coefficient's posterior standard deviation."""
        return covariance_root(self).norm(dim=-1)

    @property
    def log_evidence(self) -> Tensor:
        """(*batch,): log p(y | x). Raises `ValueError` unless it is exact, under a proper prior."""
        if self._log_evidence is None:
            raise ValueError(f"there is no log evidence: {self._no_evidence}")
        return self._log_evidence

    @property
    def distribution(self) -> Distribution:
        """As a `torch.distributions` object; after NUTS, the Gaussian with the draws' moments."""
        scale_tril = triangularize(inverse(self._factor).mT).mT
        if self._dof is None:
            return dist.MultivariateNormal(self.mean, scale_tril=scale_tril)
        return dist.MultivariateStudentT(self._dof, self.mean, scale_tril)

    def __repr__(self) -> str:
        return f"Posterior(method={self.method!r}, mean={self.mean})"

    @property
    def _covariance_factor(self) -> Tensor:
        if self._dof is None:
            return self._factor
        require_finite_covariance(self._dof)
        return self._factor * (1 - 2 / self._dof).sqrt()[..., None, None]

    def _generator(self, seed: int | None) -> Any:
        if seed is None:
            return nullcontext()
        return borrowed_global_generator(checks.integer("seed", seed, minimum=0), self.mean.device)

    def _chains(self) -> Draws:
        return independent_draws(self, _DRAWS_FOR_ARVIZ)

    def _sample(self, n: int) -> Tensor:
        return self.distribution.sample((n,))

    def _interval(self, tail: float, x: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The ends for each coefficient, or for the mean result at each row of `x`."""
        if x is None:
            center, scale = self.mean, inverse(self._factor).norm(dim=-1)
        else:
            center, scale = predict(self.mean, x), width(self._factor, x)
        margin = margin_of_error(scale, tail, self._dof)
        return center - margin, center + margin

    def _radius(self, level: float) -> Tensor:
        dim = self.mean.shape[-1]
        if self._dof is None:
            return self._per_problem(stats.chi2.ppf(level, dim) ** 0.5)
        return self._per_problem((dim * stats.f.ppf(level, dim, as_array(self._dof))) ** 0.5)

    def _per_problem(self, values: Any) -> Tensor:
        return self.mean.new_tensor(values).expand(self.mean.shape[:-1])


def covariance_root(posterior: Posterior) -> Tensor:
    """(*batch, d, d), with root rootᵀ the covariance."""
    return inverse(posterior._covariance_factor)


def independent_draws(posterior: Posterior, count: int) -> Draws:
    root = inverse(posterior._factor)
    return conjugate_draws(posterior.mean, root, posterior.noise_std, posterior._dof, count)


def transformed(posterior: Posterior, matrix: Tensor | None) -> Posterior:
    """The posterior of matrix · θ, for an invertible (d, d) matrix. None leaves it as it is."""
    if matrix is None:
        return posterior
    draws = posterior._draws
    return replace(
        posterior,
        mean=posterior.mean @ matrix.T,
        _factor=factor_from_root(matrix @ inverse(posterior._factor)),
        _draws=None if draws is None else draws._replace(theta=draws.theta @ matrix.T),
    )


def in_dtype(posterior: Posterior, dtype: torch.dtype) -> Posterior:
    """Fits compute in float64, and return the data's dtype."""
    require_finite_squares(posterior.noise_std.square().to(dtype))
    values = {entry.name: getattr(posterior, entry.name) for entry in fields(posterior)}
    narrowed: dict[str, Any] = {
        name: value.to(dtype) for name, value in values.items() if isinstance(value, Tensor | Draws)
    }
    return replace(posterior, **narrowed)


def coefficient_names(names: Sequence[str] | None, dim: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{index}" for index in range(dim))
    if len(names) != dim:
        raise ValueError(f"names must have {dim} entries, one for each column, got {len(names)}")
    return tuple(map(str, names))


def require_finite_covariance(dof: Tensor | None) -> None:
    if dof is not None and not checks.holds(dof > 2):
        raise ValueError(
            f"the posterior's covariance is infinite: it is Student-t with {dof.min():g} "
            "degrees of freedom, and needs more than 2; add rows or give the noise's size"
        )


def require_finite_squares(squares: Tensor) -> None:
    if not checks.holds(squares.isfinite()):
        raise ValueError(
            f"y must be small enough for {squares.dtype} to hold its squares; rescale it"
        )


def factor_from_root(root: Tensor) -> Tensor:
    """The upper-triangular R with (RᵀR)⁻¹ = root rootᵀ."""
    return inverse(triangularize(root.flip(-2).mT).mT.flip(-2, -1))
