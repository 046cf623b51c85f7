"""The result of a fit."""

from dataclasses import dataclass, field
from typing import Any

import pyro.distributions as dist
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution

from torchband import _checks
from torchband._estimation.ellipsoid import Ellipsoid, predict, width
from torchband._linalg.batched import full_precision
from torchband._linalg.triangular import inverse, log_det, triangularize
from torchband._random import borrowed_global_generator


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """The distribution of θ: Gaussian where σ is known, and Student-t where it is not.

    After NUTS, samples, intervals, ellipsoids and predictions come from the draws.

    Attributes:
        mean: (*batch, d).
        noise_std: (*batch,), σ if it is known, and its posterior scale if not.
        method: "exact", "svi" or "nuts".
        diagnostics: for SVI "steps" and "converged"; for NUTS "r_hat" and "ess" (*batch, d),
            with a further entry for σ² if it is unknown, "divergences" and "converged".
    """

    mean: Tensor
    noise_std: Tensor
    method: str
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    _factor: Tensor
    """Upper triangular; the scale matrix is (factorᵀ factor)⁻¹."""
    _freedom: Tensor | None = None
    """None for a Gaussian."""
    _evidence: Tensor | str = "it is exact only for method='exact'"
    """The log evidence, or why there is none."""

    @property
    def covariance(self) -> Tensor:
        """(*batch, d, d). An error where it is infinite."""
        root = inverse(self._covariance_factor)
        with full_precision(root.device):
            return root @ root.mT

    @property
    def stddev(self) -> Tensor:
        """(*batch, d)."""
        return inverse(self._covariance_factor).norm(dim=-1)

    @property
    def log_evidence(self) -> Tensor:
        """(*batch,): log p(y | x). An error where it is not exact or does not exist."""
        if isinstance(self._evidence, str):
            raise ValueError(f"there is no log evidence: {self._evidence}")
        return self._evidence

    @property
    def distribution(self) -> Distribution:
        """As a `torch.distributions` object; after NUTS, the Gaussian with the draws' moments."""
        scale_tril = triangularize(inverse(self._factor).mT).mT
        if self._freedom is None:
            return dist.MultivariateNormal(self.mean, scale_tril=scale_tril)
        return dist.MultivariateStudentT(self._freedom, self.mean, scale_tril)

    def sample(self, n: int, *, seed: int = 0) -> Tensor:
        """(n, *batch, d). The global generator is left alone."""
        n, seed = _checks.integer("n", n), _checks.integer("seed", seed, minimum=0)
        with borrowed_global_generator(seed, self.mean.device):
            return self._sample(n)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends, each (*batch, d), of each coefficient's equal-tailed credible interval."""
        return self._interval((1 - _checks.probability("level", level)) / 2)

    def ellipsoid(self, level: float = 0.95) -> Ellipsoid:
        """The ellipsoid about the mean that holds `level` of the posterior's mass."""
        return Ellipsoid(self.mean, self._factor, self._radius(_checks.probability("level", level)))

    def predictive(self, x: _checks.ArrayLike) -> Distribution:
        """A new reward at each x, noise included, with the shapes of `Ridge`'s prediction."""
        center = predict(self.mean, x)
        per_row = (..., *[None] * (center.ndim - self.noise_std.ndim))
        scale = torch.hypot(width(self._factor, x), self.noise_std[per_row])
        if self._freedom is None:
            return dist.Normal(center, scale)
        return _StudentT(self._freedom[per_row], center, scale)

    def kl(self, other: "Posterior") -> Tensor:
        """(*batch,): KL(self ‖ other) between the Gaussians with their means and covariances."""
        if other.mean.shape != self.mean.shape:
            raise ValueError(
                f"other must have shape {tuple(self.mean.shape)}, got {tuple(other.mean.shape)}"
            )
        ours, theirs = self._covariance_factor.double(), other._covariance_factor.double()
        offset = (self.mean.double() - other.mean.double()).unsqueeze(-1)
        spread = (theirs @ torch.cat([inverse(ours), offset], dim=-1)).square().sum((-2, -1))
        divergence = (spread - offset.shape[-2] + log_det(ours) - log_det(theirs)) / 2
        return divergence.clamp_min(0).to(self.mean.dtype)

    def __repr__(self) -> str:
        return f"Posterior(method={self.method!r}, mean={self.mean})"

    @property
    def _covariance_factor(self) -> Tensor:
        if self._freedom is None:
            return self._factor
        require_finite_covariance(self._freedom)
        return self._factor * (1 - 2 / self._freedom).sqrt()[..., None, None]

    def _sample(self, n: int) -> Tensor:
        return self.distribution.sample((n,))

    def _interval(self, tail: float) -> tuple[Tensor, Tensor]:
        freedom = self._freedom
        quantile = stats.norm.isf(tail) if freedom is None else stats.t.isf(tail, _array(freedom))
        reach = self._per_problem(quantile).unsqueeze(-1) * inverse(self._factor).norm(dim=-1)
        return self.mean - reach, self.mean + reach

    def _radius(self, level: float) -> Tensor:
        dim = self.mean.shape[-1]
        if self._freedom is None:
            return self._per_problem(stats.chi2.ppf(level, dim) ** 0.5)
        return self._per_problem((dim * stats.f.ppf(level, dim, _array(self._freedom))) ** 0.5)

    def _per_problem(self, values: Any) -> Tensor:
        return self.mean.new_tensor(values).expand(self.mean.shape[:-1])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledPosterior(Posterior):
    _draws: Tensor
    """(*batch, draws, d)."""
    _noise_draws: Tensor
    """(*batch, draws): σ."""

    def predictive(self, x: _checks.ArrayLike) -> Distribution:
        per_row = predict(self.mean, x).ndim - self.noise_std.ndim
        centers = predict(self._draws.movedim(-2, 0), x).movedim(0, -1)
        scales = self._noise_draws.unsqueeze(-2) if per_row else self._noise_draws
        equal = dist.Categorical(logits=torch.zeros_like(centers))
        return dist.MixtureSameFamily(equal, dist.Normal(centers, scales))

    def _sample(self, n: int) -> Tensor:
        draws = self._draws.movedim(-2, 0)
        # Without replacement for as long as the draws last.
        return draws[torch.randperm(max(n, len(draws)), device=draws.device)[:n] % len(draws)]

    def _interval(self, tail: float) -> tuple[Tensor, Tensor]:
        return self._draws.quantile(tail, dim=-2), self._draws.quantile(1 - tail, dim=-2)

    def _radius(self, level: float) -> Tensor:
        offsets = (self._draws - self.mean.unsqueeze(-2)) @ self._factor.mT
        return offsets.norm(dim=-1).quantile(level, dim=-1)


class _StudentT(dist.StudentT):
    """Torch's has no quantiles, which prediction intervals need. These carry no gradient."""

    def cdf(self, value: _checks.ArrayLike) -> Tensor:
        return self._through(stats.t.cdf, value)

    def icdf(self, value: _checks.ArrayLike) -> Tensor:
        return self._through(stats.t.ppf, value)

    def _through(self, function: Any, value: _checks.ArrayLike) -> Tensor:
        arguments = torch.as_tensor(value, dtype=torch.float64), self.df, self.loc, self.scale
        return self.loc.new_tensor(function(*map(_array, arguments)))


def require_finite_covariance(freedom: Tensor) -> None:
    if not _checks.holds(freedom > 2):
        raise ValueError(
            f"the posterior's covariance is infinite: it is Student-t with {freedom.min():g} "
            "degrees of freedom, and needs more than 2; add rows or give the noise's size"
        )


def factor_from_root(root: Tensor) -> Tensor:
    """The upper-triangular R with (RᵀR)⁻¹ = root rootᵀ."""
    return inverse(triangularize(root.flip(-2).mT).mT.flip(-2, -1))


def _array(tensor: Tensor) -> Any:
    return tensor.double().numpy(force=True)
