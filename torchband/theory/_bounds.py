"""The paper's theorems, corrected, and exact results for the orthogonal policy."""

import math

import torch
from torch import Tensor

from torchband._base import checks
from torchband._estimation.thresholds import paper_radius


def confidence_radius(
    dim: int,
    rounds: checks.ArrayLike,
    delta: float,
    *,
    noise_std: float = 1.0,
    norm_bound: float = 1.0,
    regularizer: float = 1.0,
) -> Tensor:
    """Theorem 1: the largest radius β of the confidence set, for actions of norm at most 1.

    Args:
        dim: d.
        rounds: a number of rounds, or an array of them.
        delta: δ, the chance that the bound fails.
        noise_std: σ, the noise's sub-Gaussian constant.
        norm_bound: a bound on ‖θ‖.
        regularizer: the number κ in W₀ = κI.

    Returns:
        A float64 tensor with the shape of `rounds`.

    Examples:
        >>> import torchband as tb
        >>> tb.theory.confidence_radius(dim=5, rounds=1000, delta=0.05)
        tensor(6.7016, dtype=torch.float64)
    """
    t, sigma, kappa = _checked(dim, rounds, noise_std, regularizer)
    bias = kappa**0.5 * checks.non_negative("norm_bound", norm_bound)
    return paper_radius(
        _largest_log_det(dim, t, kappa), sigma, checks.probability("delta", delta), bias
    )


def regret_bound(
    dim: int,
    rounds: checks.ArrayLike,
    delta: float,
    *,
    noise_std: float = 1.0,
    norm_bound: float = 1.0,
    regularizer: float = 1.0,
) -> Tensor:
    """Theorem 1: with probability 1 − δ, OFUL's regret stays below this at all rounds.

    Args:
        dim: d.
        rounds: a number of rounds, or an array of them.
        delta: δ, the chance that the bound fails.
        noise_std: σ, the noise's sub-Gaussian constant.
        norm_bound: a bound on ‖θ‖.
        regularizer: the number κ in W₀ = κI.

    Returns:
        A float64 tensor with the shape of `rounds`.

    Examples:
        >>> import torchband as tb
        >>> tb.theory.regret_bound(dim=5, rounds=1000, delta=0.05)
        tensor(4365.1116, dtype=torch.float64)
    """
    t, _, kappa = _checked(dim, rounds, noise_std, regularizer)
    radius = confidence_radius(
        dim, t, delta, noise_std=noise_std, norm_bound=norm_bound, regularizer=kappa
    )
    # A round's regret is at most 2·min(S, β‖x‖), and β can be below S only when κ < 1.
    return 4 * (t * _largest_log_det(dim, t, kappa)).sqrt() * radius.clamp_min(norm_bound)


def error_bound(
    dim: int,
    rounds: checks.ArrayLike,
    delta: float,
    *,
    noise_std: float = 1.0,
    norm_bound: float = 1.0,
    regularizer: float = 1.0,
) -> Tensor:
    """Theorem 3: with probability 1 − δ, the orthogonal policy's ‖θ̂ − θ‖² is below this.

    It holds for sub-Gaussian noise, at any one multiple of `dim` rounds.

    Args:
        dim: d.
        rounds: a number of rounds, or an array of them.
        delta: δ, the chance that the bound fails.
        noise_std: σ, the noise's sub-Gaussian constant.
        norm_bound: a bound on ‖θ‖.
        regularizer: the number κ in W₀ = κI.

    Returns:
        A float64 tensor with the shape of `rounds`.

    Examples:
        >>> import torchband as tb
        >>> tb.theory.error_bound(dim=5, rounds=1000, delta=0.05)
        tensor(0.0958, dtype=torch.float64)
    """
    t, sigma, kappa = _checked(dim, rounds, noise_std, regularizer)
    blocks, bias = _blocks(dim, t), kappa * checks.non_negative("norm_bound", norm_bound)
    spread = sigma * (blocks * squared_norm_bound(dim, checks.probability("delta", delta))).sqrt()
    return ((bias + spread) / (kappa + blocks)).square()


def orthogonal_mse(
    dim: int,
    rounds: checks.ArrayLike,
    *,
    noise_std: float = 1.0,
    theta_norm: float = 1.0,
    regularizer: float = 1.0,
) -> Tensor:
    """The orthogonal policy's exact mean squared error (MSE), at multiples of `dim` rounds.

    It holds for any kind of noise whose standard deviation is σ.

    Args:
        dim: d.
        rounds: a number of rounds, or an array of them.
        noise_std: σ, the noise's sub-Gaussian constant.
        theta_norm: ‖θ‖.
        regularizer: the number κ in W₀ = κI.

    Returns:
        A float64 tensor with the shape of `rounds`.

    Examples:
        >>> import torchband as tb
        >>> tb.theory.orthogonal_mse(dim=5, rounds=1000)
        tensor(0.0248, dtype=torch.float64)
    """
    t, sigma, kappa = _checked(dim, rounds, noise_std, regularizer)
    bias = kappa * checks.non_negative("theta_norm", theta_norm)
    return (bias**2 + sigma**2 * t) / (kappa + _blocks(dim, t)).square()


def mse_lower_bound(
    dim: int,
    rounds: checks.ArrayLike,
    *,
    noise_std: float = 1.0,
    theta_norm: float = 1.0,
    regularizer: float = 1.0,
) -> Tensor:
    """Theorem 4: no policy with unit actions gives the ridge estimate a smaller MSE.

    Args:
        dim: d.
        rounds: a number of rounds, or an array of them.
        noise_std: σ, the noise's sub-Gaussian constant.
        theta_norm: ‖θ‖.
        regularizer: the number κ in W₀ = κI.

    Returns:
        A float64 tensor with the shape of `rounds`.

    Examples:
        >>> import torchband as tb
        >>> tb.theory.mse_lower_bound(dim=5, rounds=1000)
        tensor(0.0010, dtype=torch.float64)
    """
    t, sigma, kappa = _checked(dim, rounds, noise_std, regularizer)
    bias = kappa * checks.non_negative("theta_norm", theta_norm)
    return (bias**2 + sigma**2 * t) / (dim * kappa + t).square()


def bayes_risk_bound(
    dim: int, rounds: checks.ArrayLike, *, noise_std: float = 1.0, regularizer: float = 1.0
) -> Tensor:
    """No policy or estimator has a smaller MSE, for θ ~ N(0, σ²I/κ) and Gaussian noise.

    It is no bound for θ drawn in any other way, such as from the unit sphere.

    Args:
        dim: d.
        rounds: a number of rounds, or an array of them.
        noise_std: σ, the noise's sub-Gaussian constant.
        regularizer: the number κ in W₀ = κI.

    Returns:
        A float64 tensor with the shape of `rounds`.

    Examples:
        >>> import torchband as tb
        >>> tb.theory.bayes_risk_bound(dim=5, rounds=1000)
        tensor(0.0249, dtype=torch.float64)
    """
    t, sigma, kappa = _checked(dim, rounds, noise_std, regularizer)
    return (sigma * dim) ** 2 / (dim * kappa + t)


def squared_norm_bound(dim: int, delta: float) -> float:
    """‖z‖² exceeds this with probability at most δ, for a 1-sub-Gaussian vector z.

    Hsu, Kakade and Zhang (2012), Theorem 2.1.
    """
    return dim + 2 * math.sqrt(-dim * math.log(delta)) - 2 * math.log(delta)


def _largest_log_det(dim: int, rounds: Tensor, kappa: float) -> Tensor:
    return dim * (rounds / (checks.positive("regularizer", kappa) * dim)).log1p()


def _blocks(dim: int, rounds: Tensor) -> Tensor:
    partial = rounds[rounds % dim != 0]
    if len(partial):
        raise ValueError(f"rounds must be multiples of dim={dim}, got {partial[0].item():g}")
    return rounds / dim


def _checked(
    dim: int, rounds: checks.ArrayLike, noise_std: float, regularizer: float
) -> tuple[Tensor, float, float]:
    checks.integer("dim", dim)
    t = checks.real_tensor("rounds", rounds, dtype=torch.float64)
    kappa = checks.non_negative("regularizer", regularizer)
    fewest = 0 if kappa > 0 else dim
    if (t < fewest).any():
        raise ValueError(f"rounds must be at least {fewest}, got {t.min().item():g}")
    return t, checks.non_negative("noise_std", noise_std), kappa
