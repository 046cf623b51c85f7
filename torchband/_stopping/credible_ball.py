"""The smallest ball about the posterior mean that holds θ with probability 1 − δ.

θ − mean is N(0, σ²A⁻¹), with A = G + prior_precision·I. With σ unknown and p(σ²) ∝ 1/σ², it is
Student's t.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchband._estimation.conjugate import ConjugateFit
from torchband._linalg.triangular import diagonal, eigenvalues, triangularize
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
        fit = _conjugate_fit(evidence, prior_precision)
        self._usable = evidence.determined & evidence.scattered
        if evidence.noise_std is None:
            self._usable = self._usable & (fit.informative_rows > 0) & (fit.objective > 0)
            fit = replace(fit, informative_rows=fit.informative_rows.clamp_min(1))
        self.center = fit.mean
        self._factor = fit.factor
        self._variance = fit.variance(evidence.noise_std)
        self._df = fit.degrees_of_freedom(evidence.noise_std)
        self._delta = delta

    def squared_radius(self) -> Tensor:
        """(trials,): σ² times the quantile of Σλ_i Z_i², for the eigenvalues λ of A⁻¹."""
        weights = 1 / eigenvalues(self._factor)
        df = None if self._df is None else float(self._df)
        bound = torch.from_numpy(quantile(weights.cpu().numpy(), self._delta, df))
        return torch.where(self._usable, self._variance * bound.to(weights), torch.inf)

    def squared_radius_from_below(self) -> Tensor:
        """A lower bound that stays on the device, and is close where A is a multiple of I.

        The form is at least its largest term, and in distribution at least χ²_d times the
        geometric mean of the weights (Okamoto, 1960). The factor's diagonal gives a lower bound
        on the largest weight, and gives the geometric mean exactly.
        """
        weights = diagonal(self._factor).square().reciprocal()
        largest_term = weights.amax(-1) * equal_weights_quantile(1, self._delta, None)
        geometric_mean = weights.log().mean(-1).exp()
        all_terms = geometric_mean * equal_weights_quantile(weights.shape[-1], self._delta, None)
        bound = largest_term.maximum(all_terms) * (1 - 1e-6)
        if self._df is not None and self._delta > _UPPER_TAIL:
            bound = torch.zeros_like(bound)
        return torch.where(self._usable, self._variance * bound, torch.inf)


def _conjugate_fit(evidence: Evidence, prior_precision: float) -> ConjugateFit:
    """Least squares, with the prior's rows added if the prior is not flat."""
    dim = evidence.actions.dim
    estimate = evidence.estimate
    factor = evidence.actions.basis.user_factor(evidence.fit.factor)
    if prior_precision == 0:
        return ConjugateFit(estimate, factor, evidence.residual, evidence.rows - dim)
    factor = factor.expand(len(estimate), -1, -1)
    data = torch.cat([factor, factor @ estimate.unsqueeze(-1)], dim=-1)
    prior = prior_precision**0.5 * torch.eye(dim, dim + 1, dtype=data.dtype, device=data.device)
    fit = ConjugateFit.of(triangularize(data, prior), evidence.rows)
    return replace(fit, objective=evidence.residual + fit.objective)
