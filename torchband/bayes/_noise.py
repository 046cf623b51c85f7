"""What is assumed of the noise."""

from typing import NamedTuple

from torch import Tensor

from torchband._base import checks

DEFAULT_SHAPE = 0.5  # of the prior on σ²: the weight of one row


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
        return None if noise_std is None else checks.positive("noise_std", noise_std)
    if noise_std is not None:
        raise ValueError(f"noise_prior must be None when noise_std is given, got {noise_prior}")
    if not isinstance(noise_prior, tuple | list) or len(noise_prior) != 2:
        raise TypeError(f"noise_prior must be a pair (shape, scale), got {noise_prior!r}")
    shape, scale = (checks.positive("noise_prior", value) for value in noise_prior)
    return InverseGamma(shape, zeros + scale)


def checked_df(likelihood: str, df: float | None) -> float | None:
    """The noise's degrees of freedom, ν, and None for Gaussian noise."""
    if checks.one_of("likelihood", likelihood, ("gaussian", "student-t")) == "gaussian":
        if df is not None:
            raise ValueError(f"likelihood must be 'student-t' for df={df}, got 'gaussian'")
        return None
    if df is None:
        return 4.0
    if checks.number("df", df) <= 2:
        raise ValueError(f"df must be above 2, so that the noise has a variance, got {df}")
    return float(df)


def noise_variance(noise: Noise | None, objective: Tensor, rows: Tensor) -> Tensor:
    """1/E[1/σ²] after `rows` informative rows with a least ridge objective of `objective`."""
    if noise is None:  # the default prior lies about this value, and so leaves it as it is
        return objective / rows
    if isinstance(noise, InverseGamma):
        return (2 * noise.scale + objective) / (2 * noise.shape + rows)
    return objective.new_full(objective.shape, noise**2)
