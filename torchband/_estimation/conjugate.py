"""The conjugate posterior of a linear model with Gaussian noise, under θ ~ N(0, σ²W₀⁻¹).

Given σ, the posterior is N(θ̂, σ²W⁻¹) for the ridge estimate θ̂. Where σ is unknown it is
Student's t, with `noise_variance` in the place of σ². See Gelman and others, Bayesian Data
Analysis, 3rd edition (2013), chapter 14.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from torch import Tensor

from torchband._linalg.triangular import least_squares


class InverseGamma(NamedTuple):
    """The prior under which σ² has a density proportional to (σ²)^(−shape − 1) exp(−scale/σ²)."""

    shape: float
    scale: Tensor
    """(*batch,)."""


Noise = float | InverseGamma
"""σ itself, or the prior on σ². Where None is allowed, it stands for p(σ²) ∝ 1/σ²."""


@dataclass(frozen=True, eq=False)
class ConjugateFit:
    """What the posterior needs of the rows. With W₀ = 0 it is ordinary least squares."""

    mean: Tensor
    """(*batch, d): θ̂."""
    factor: Tensor
    """(*batch, d, d): upper triangular, with factorᵀ factor = W."""
    objective: Tensor
    """(*batch,): ‖y − Xθ̂‖² + θ̂ᵀW₀θ̂."""
    informative_rows: Tensor
    """The number of rows, less one for each direction in which the prior is flat."""

    @classmethod
    def of(cls, augmented: Tensor, informative_rows: Tensor, **fields: Any) -> Self:
        """From the triangular factor of [X y] and the prior's rows. `fields` are a subclass's."""
        factor = augmented[..., :-1, :-1]
        objective = augmented[..., -1, -1].square()
        return cls(least_squares(augmented), factor, objective, informative_rows, **fields)

    def variance(self, noise: Noise | None) -> Tensor:
        return noise_variance(noise, self.objective, self.informative_rows)

    def degrees_of_freedom(self, noise: Noise | None) -> Tensor | None:
        """Those of the posterior of θ, or None where σ is known and the posterior is Gaussian."""
        if isinstance(noise, InverseGamma):
            return self.informative_rows + 2 * noise.shape
        return self.informative_rows if noise is None else None


def noise_variance(noise: Noise | None, objective: Tensor, informative_rows: Tensor) -> Tensor:
    """σ² if it is known, and otherwise its posterior scale, 1/E[1/σ²]."""
    if noise is None:
        return objective / informative_rows
    if isinstance(noise, InverseGamma):
        return (2 * noise.scale + objective) / (2 * noise.shape + informative_rows)
    return objective.new_full(objective.shape, noise**2)
