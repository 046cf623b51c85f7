"""Confidence ellipsoids from the sufficient statistics. docs/guarantees.md has the proofs."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vector_norm

from torchband._base import checks
from torchband._estimation import thresholds
from torchband._estimation.ellipsoid import Ellipsoid
from torchband._estimation.regularizer import Regularizer
from torchband._estimation.statistics import SufficientStatistics
from torchband._linalg.triangular import (
    eigenvalues,
    has_full_rank,
    least_squares,
    log_det,
    triangularize,
)


class UnboundedSetError(ValueError):
    """The data do not bound the set yet."""


def confidence_set(
    statistics: SufficientStatistics,
    regularizer: Regularizer,
    *,
    noise_std: float | None,
    delta: float,
    norm_bound: float | None,
    method: str,
    dtype: torch.dtype = torch.float64,
) -> Ellipsoid:
    """Check the arguments of `Ridge.confidence_set`, and build the set, in `dtype`."""
    delta = checks.probability("delta", delta)
    checks.one_of("method", method, ("auto", "paper"))
    if noise_std is not None:
        noise_std = checks.non_negative("noise_std", noise_std)
    if norm_bound is not None:
        norm_bound = checks.non_negative("norm_bound", norm_bound)
    _require_valid_weights(statistics, noise_known=noise_std is not None)
    if method == "paper":
        regularizer.require_definite("for method='paper'")
    if noise_std is not None and norm_bound is not None and regularizer.is_definite:
        region = _about_ridge(statistics, regularizer, noise_std, delta, norm_bound, method)
    elif method == "paper":
        raise ValueError(
            f"method='paper' needs noise_std and norm_bound, got {noise_std} and {norm_bound}"
        )
    else:
        _require_bounded(
            has_full_rank(statistics.data_factor[..., :-1, :-1], statistics.count, dtype),
            "the rows do not span the space; add rows, or pass noise_std and norm_bound with a "
            "positive definite regularizer",
        )
        region = _about_least_squares(statistics, regularizer, noise_std, delta)
    return region if dtype == region.center.dtype else _rounded(region, statistics, dtype)


def _rounded(region: Ellipsoid, statistics: SufficientStatistics, dtype: torch.dtype) -> Ellipsoid:
    """The set in a narrower type, with room for the rounding of its centre and of the targets."""
    center_size = vector_norm(region.factor.abs() @ region.center.abs().unsqueeze(-1), dim=(-2, -1))
    radius = region.radius + statistics.to(dtype).rounding + torch.finfo(dtype).eps * center_size
    return Ellipsoid(region.center.to(dtype), region.factor.to(dtype), radius.to(dtype))


def _about_ridge(
    statistics: SufficientStatistics,
    regularizer: Regularizer,
    noise_std: float,
    delta: float,
    norm_bound: float,
    method: str,
) -> Ellipsoid:
    factor = statistics.ridge_factor[..., :-1, :-1]
    growth = (log_det(factor) - float(log_det(regularizer.factor))).clamp_min(0)
    bias = regularizer.largest_eigenvalue**0.5 * norm_bound
    formula = thresholds.paper_radius if method == "paper" else thresholds.mixture_radius
    radius = formula(growth, noise_std, delta, bias) + statistics.rounding
    return Ellipsoid(least_squares(statistics.ridge_factor), factor, radius)


def _about_least_squares(
    statistics: SufficientStatistics,
    regularizer: Regularizer,
    noise_std: float | None,
    delta: float,
) -> Ellipsoid:
    """‖b − Gθ‖² in the (G + P)⁻¹ norm ≤ σ²Λ, where P is W₀, or I if W₀ is singular."""
    data = statistics.data_factor[..., :-1, :-1]
    mixture = regularizer if regularizer.is_definite else Regularizer.parse(1.0, data.shape[-1])
    mixture_factor = mixture.factor.to(data)
    relative = solve_triangular(mixture_factor, data, upper=True, left=False)
    spectrum = eigenvalues(relative)
    variance: Tensor | float
    if noise_std is None:
        residual = statistics.data_factor[..., -1, -1].square()
        variance = thresholds.noise_variance_bound(
            spectrum, residual, statistics.weighted_count, delta
        ).to(data)
        _require_bounded(variance.isfinite(), "the rows are too few to bound the noise; add rows")
    else:
        variance = noise_std**2
    delta = thresholds.set_delta(delta, noise_known=noise_std is not None)
    # G (G + P)⁻¹ G = MᵀM, with M = (R C⁻¹)ᵀ R for the factors R of G and C of G + P.
    shrunk = solve_triangular(triangularize(data, mixture_factor), data, upper=True, left=False)
    radius = (
        variance * thresholds.mixture_level(spectrum, 1.0, delta)
    ).sqrt() + statistics.rounding
    return Ellipsoid(least_squares(statistics.data_factor), triangularize(shrunk.mT @ data), radius)


def _require_valid_weights(statistics: SufficientStatistics, noise_known: bool) -> None:
    if not checks.holds(statistics.max_weight <= 1):
        raise ValueError(
            "a confidence set needs every weight to be at most 1, as a larger one magnifies its "
            f"row's noise, got {statistics.max_weight.max().item()}; divide the weights by that"
        )
    if not noise_known and not checks.holds(statistics.log_weight == 0):
        raise ValueError("noise_std=None needs every weight to be 0 or 1, got others")


def _require_bounded(bounded: Tensor, cause: str) -> None:
    if not checks.holds(bounded):
        index = tuple((~bounded).nonzero()[0].tolist())
        entry = f" for batch entry {index}" if index else ""
        raise UnboundedSetError(f"the confidence set is still unbounded{entry}: {cause}")
