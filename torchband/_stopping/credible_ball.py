"""The smallest ball about the posterior mean that holds θ with probability 1 − δ.

θ − mean is N(0, σ²A⁻¹), with A = G + prior_precision·I. With σ unknown and p(σ²) ∝ 1/σ², it is
Student's t.
"""

import torch
from torch import Tensor

from torchband._linalg.triangular import diagonal, eigenvalues, least_squares, triangularize
from torchband._stopping.evidence import Evidence
from torchband._stopping.quadratic_form import equal_weights_quantile, quantile

# Up to this δ, not knowing σ can only widen the ball.
_UPPER_TAIL = 0.5


class CredibleBall:
    """For a batch of trials whose actions span the space, in the user's coordinates.

    Attributes:
        center: (trials, d), the posterior mean.
    """

    def __init__(self, evidence: Evidence, prior_precision: float, delta: float) -> None:
        self._delta = delta
        self._factor = evidence.actions.basis.user_factor(evidence.fit.factor)
        self.center = evidence.estimate
        squares = evidence.residual
        freedom = evidence.rows - evidence.actions.dim
        if prior_precision > 0:
            augmented = _with_prior(self._factor, self.center, prior_precision)
            self._factor = augmented[:, :-1, :-1]
            self.center = least_squares(augmented)
            squares = squares + augmented[:, -1, -1].square()
            freedom = evidence.rows

        self._usable = evidence.determined & evidence.scattered
        self._freedom = None
        if evidence.noise_std is None:
            self._usable = self._usable & (freedom > 0) & (squares > 0)
            self._freedom = freedom.clamp_min(1)
            self._variance = squares / self._freedom
        else:
            self._variance = torch.full_like(squares, evidence.noise_std**2)

    def squared_radius(self) -> Tensor:
        """(trials,): σ² times the quantile of Σλ_i Z_i², for the eigenvalues λ of A⁻¹."""
        weights = 1 / eigenvalues(self._factor)
        freedom = None if self._freedom is None else float(self._freedom)
        reach = torch.from_numpy(quantile(weights.cpu().numpy(), self._delta, freedom))
        return torch.where(self._usable, self._variance * reach.to(weights), torch.inf)

    def squared_radius_from_below(self) -> Tensor:
        """A lower bound that stays on the device, and is close where A is a multiple of I.

        The form is at least its largest term, and in distribution at least χ²_d times the
        geometric mean of the weights (Okamoto, 1960). Pivots bound the first and give the second.
        """
        weights = diagonal(self._factor).square().reciprocal()
        largest_term = weights.amax(-1) * equal_weights_quantile(1, self._delta, None)
        geometric_mean = weights.log().mean(-1).exp()
        all_terms = geometric_mean * equal_weights_quantile(weights.shape[-1], self._delta, None)
        reach = largest_term.maximum(all_terms) * (1 - 1e-6)
        if self._freedom is not None and self._delta > _UPPER_TAIL:
            reach = torch.zeros_like(reach)
        return torch.where(self._usable, self._variance * reach, torch.inf)


def _with_prior(factor: Tensor, estimate: Tensor, prior_precision: float) -> Tensor:
    """The factor of [X y] with the prior's rows, less the residual of least squares."""
    dim = estimate.shape[-1]
    factor = factor.expand(len(estimate), -1, -1)
    data = torch.cat([factor, factor @ estimate.unsqueeze(-1)], dim=-1)
    prior = prior_precision**0.5 * torch.eye(dim, dim + 1, dtype=data.dtype, device=data.device)
    return triangularize(data, prior)
