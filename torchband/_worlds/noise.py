"""The kinds of noise that a world can ask for."""

import torch
from torch import Tensor

from torchband._base import checks

ADDITIVE_KINDS = ("gaussian", "uniform", "rademacher")
KINDS = (*ADDITIVE_KINDS, "bernoulli")


def checked_noise(noise: str | checks.ArrayLike, kinds: tuple[str, ...]) -> str | Tensor:
    """One of `kinds`, or residuals with mean 0 and variance 1."""
    if isinstance(noise, str):
        return checks.one_of("noise", noise, kinds)
    values = checks.real_tensor("noise", noise, dtype=torch.float64).detach().cpu()
    if values.ndim != 1:
        raise ValueError(f"noise must be a name or have shape (n,), got {tuple(values.shape)}")
    if len(values.unique()) < 2:
        raise ValueError(f"noise must hold at least two different residuals, got {values.unique()}")
    return (values - values.mean()) / values.std(correction=0)


def is_kind(noise: str | Tensor, kind: str) -> bool:
    return isinstance(noise, str) and noise == kind


def describe_noise(noise: str | Tensor) -> str:
    return noise if isinstance(noise, str) else f"{len(noise)} residuals"


def subgaussian_factor(noise: str | Tensor) -> float:
    """The sub-Gaussian constant at a standard deviation of 1: half the range, for residuals."""
    if isinstance(noise, str):
        return 1.0
    residuals = torch.as_tensor(noise, dtype=torch.float64, device="cpu")
    return float((residuals.max() - residuals.min()) / residuals.std(correction=0)) / 2


def require_chances(means: Tensor) -> None:
    outside = (means < 0) | (means > 1)
    if outside.any():
        raise ValueError(
            f"means must lie in [0, 1] for noise='bernoulli', got {means[outside][0].item()} at "
            f"index {tuple(outside.nonzero()[0].tolist())}"
        )
