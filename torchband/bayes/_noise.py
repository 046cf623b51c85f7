"""What is assumed of σ."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchband import _checks
from torchband._estimation.regularizer import Regularizer
from torchband._estimation.summary import Summary

_DEFAULT_SHAPE = 0.5  # the weight of one row


class InverseGamma(NamedTuple):
    """σ² has a density proportional to (σ²)^(−shape − 1) exp(−scale/σ²)."""

    shape: float
    scale: Tensor
    """(*batch,)."""


Noise = float | InverseGamma
"""σ itself, or the prior on σ²."""


def checked_noise(
    noise_std: float | None, noise_prior: tuple[float, float] | None, zeros: Tensor
) -> Noise | None:
    """None if neither is given. `zeros` (*batch,) gives the batch shape, dtype and device."""
    if noise_prior is None:
        return None if noise_std is None else _checks.positive("noise_std", noise_std)
    if noise_std is not None:
        raise ValueError(f"noise_prior must be None when noise_std is given, got {noise_prior}")
    if not isinstance(noise_prior, tuple | list) or len(noise_prior) != 2:
        raise TypeError(f"noise_prior must be a pair (shape, scale), got {noise_prior!r}")
    shape, scale = (_checks.positive("noise_prior", value) for value in noise_prior)
    return InverseGamma(shape, zeros + scale)


def default_prior(summary: Summary, regularizer: Regularizer) -> InverseGamma:
    """A weak prior about the data's own estimate of σ², so that it follows the units of y."""
    variance = variance_estimate(summary, regularizer)
    if not _checks.holds((informative_rows(summary, regularizer) > 0) & (variance > 0)):
        raise ValueError(
            f"noise_std or noise_prior must be given, as these {int(summary.count.min())} rows "
            "are fitted exactly and so say nothing of the noise's size"
        )
    return InverseGamma(_DEFAULT_SHAPE, _DEFAULT_SHAPE * variance)


def variance_estimate(summary: Summary, regularizer: Regularizer) -> Tensor:
    """The σ² that maximises the marginal likelihood."""
    return summary.ridge_factor[..., -1, -1].square() / informative_rows(summary, regularizer)


def informative_rows(summary: Summary, regularizer: Regularizer) -> Tensor:
    """Each direction with a flat prior uses up one row."""
    flat = len(regularizer.matrix) - regularizer.rank
    return (summary.weighted_count - flat).to(summary.ridge_factor.dtype)


def degrees_of_freedom(summary: Summary, regularizer: Regularizer, noise: Noise) -> Tensor:
    """Of the exact posterior of θ: infinite where σ is known."""
    rows = informative_rows(summary, regularizer)
    return rows + (2 * noise.shape if isinstance(noise, InverseGamma) else torch.inf)
