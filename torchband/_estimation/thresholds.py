"""Bounds that hold at all times under any policy. docs/guarantees.md proves each one.

They use the method of mixtures, as in Abbasi-Yadkori, Pál and Szepesvári (2011). A `spectrum` is
the eigenvalues (..., d) of G = Σxxᵀ, and `rho` is the precision of the Gaussian mixture.
"""

import math

import torch
from torch import Tensor

# With σ unknown, δ pays for three events. Any fixed split is valid.
SET_SHARE, ENERGY_SHARE, PROJECTION_SHARE = 0.9, 0.09, 0.01


def set_delta(delta: float, noise_known: bool) -> float:
    """The part of δ that the confidence set itself may spend."""
    return delta if noise_known else SET_SHARE * delta


def level(log_det: Tensor, delta: float) -> Tensor:
    """Λ = log det + 2 log(1/δ)."""
    return log_det - 2 * math.log(delta)


def mixture_level(spectrum: Tensor, rho: Tensor | float, delta: float) -> Tensor:
    """Λ_ρ, with log det(I + G/ρ)."""
    rho = rho.unsqueeze(-1) if isinstance(rho, Tensor) else rho
    return level((spectrum / rho).log1p().sum(-1), delta)


def paper_radius(log_det: Tensor, noise_std: Tensor | float, delta: float, bias: float) -> Tensor:
    """β of Theorem 1, from log det(W W₀⁻¹) and bias = √λ_max(W₀)·S."""
    return noise_std * level(log_det, delta).sqrt() + bias


def mixture_radius(log_det: Tensor, noise_std: float, delta: float, bias: Tensor | float) -> Tensor:
    """The radius of the tighter set about θ̂, from the arguments of `paper_radius`."""
    return (noise_std**2 * level(log_det, delta) + bias**2).sqrt()


def noise_energy_floor(count: Tensor, delta: float) -> Tensor:
    """The value that Ση²/σ² stays above, for Gaussian noise."""
    tilts = torch.logspace(-11, 4, 16, base=2, dtype=torch.float64, device=count.device)
    penalty = 2 * math.log(len(tilts) / (ENERGY_SHARE * delta))
    return ((count.unsqueeze(-1).double() * tilts.log1p() - penalty) / tilts).amax(-1)


def noise_variance_bound(spectrum: Tensor, residual: Tensor, count: Tensor, delta: float) -> Tensor:
    """An upper bound on σ² from the least-squares residual; infinite while rows are too few."""
    fitted = (1 + 1 / spectrum.amin(-1)) * mixture_level(spectrum, 1.0, PROJECTION_SHARE * delta)
    degrees_of_freedom = noise_energy_floor(count, delta) - fitted
    return torch.where(degrees_of_freedom > 0, residual / degrees_of_freedom, torch.inf)
