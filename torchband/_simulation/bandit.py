"""The simulated world."""

import torch
from torch import Tensor

from torchband import _checks

NOISE_KINDS = ("gaussian", "uniform", "rademacher")


class LinearBandit:
    """Rewards y = ⟨x, θ⟩ + η, with independent noise η.

    Args:
        dim: d. It may be left out when `theta` or `arms` shows it.
        theta: (d,), (trials, d), or None for a fresh uniform unit vector in each trial.
        arms: (K, d), or None for the unit ball.
        noise_std: the standard deviation of η.
        noise: "gaussian", "uniform", "rademacher", or (n,) residuals to resample. Each is
            centred and scaled to `noise_std`.
    """

    def __init__(
        self,
        dim: int | None = None,
        *,
        theta: _checks.ArrayLike | None = None,
        arms: _checks.ArrayLike | None = None,
        noise_std: float = 1.0,
        noise: str | _checks.ArrayLike = "gaussian",
    ) -> None:
        dim = None if dim is None else _checks.integer("dim", dim)
        self._theta = None if theta is None else _checked_theta(theta, dim)
        dim = dim if self._theta is None else self._theta.shape[-1]
        self._arms = None if arms is None else _checks.arm_matrix(arms, dim).cpu()
        dim = dim if self._arms is None else self._arms.shape[-1]
        if dim is None:
            raise ValueError("dim must be given when theta and arms are not, got None")
        self._dim = dim
        self._noise_std = _checks.non_negative("noise_std", noise_std)
        self._noise: str | Tensor = (
            _checks.one_of("noise", noise, NOISE_KINDS)
            if isinstance(noise, str)
            else _standardized(noise)
        )

    @property
    def dim(self) -> int:
        """d."""
        return self._dim

    @property
    def theta(self) -> Tensor | None:
        """θ as given, in float64."""
        return self._theta

    @property
    def arms(self) -> Tensor | None:
        """The arms as given."""
        return self._arms

    @property
    def noise_std(self) -> float:
        """The noise's standard deviation."""
        return self._noise_std

    @property
    def noise(self) -> str | Tensor:
        """The kind of noise, or the residuals with mean 0 and variance 1."""
        return self._noise

    @property
    def subgaussian_constant(self) -> float:
        """What policies and stop rules are told: the s.d., or half the residuals' range."""
        if isinstance(self._noise, str):
            return self._noise_std
        return self._noise_std * float(self._noise.max() - self._noise.min()) / 2

    def __repr__(self) -> str:
        noise = self._noise if isinstance(self._noise, str) else f"{len(self._noise)} residuals"
        actions = "unit ball" if self._arms is None else f"{len(self._arms)} arms"
        return f"LinearBandit(dim={self._dim}, {actions}, noise_std={self._noise_std}, {noise})"


def _checked_theta(theta: _checks.ArrayLike, dim: int | None) -> Tensor:
    tensor = _checks.real_tensor("theta", theta, dtype=torch.float64).detach().cpu().clone()
    if tensor.ndim not in (1, 2) or 0 in tensor.shape or dim not in (None, tensor.shape[-1]):
        raise ValueError(
            f"theta must have shape ({dim or 'd'},) or (trials, {dim or 'd'}), "
            f"got {tuple(tensor.shape)}"
        )
    return tensor


def _standardized(residuals: _checks.ArrayLike) -> Tensor:
    values = _checks.real_tensor("noise", residuals, dtype=torch.float64).detach().cpu()
    if values.ndim != 1:
        raise ValueError(f"noise must be a name or have shape (n,), got {tuple(values.shape)}")
    if len(values.unique()) < 2:
        raise ValueError(f"noise must hold at least two different residuals, got {values.unique()}")
    return (values - values.mean()) / values.std(correction=0)
