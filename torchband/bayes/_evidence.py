"""The κ that maximises the marginal likelihood, as in MacKay (1992), "Bayesian interpolation".

Project the unpenalised columns out of the others and out of y. Let sᵢ be the singular values of
what is left, zᵢ the parts of y along them, and m the rows less the unpenalised columns. Then

    Q(κ) = residual + Σ zᵢ² κ/(κ + sᵢ²)         is the least ridge objective, and
    −2 log p(y | κ) = Σ log(1 + sᵢ²/κ) + deviance(Q) + a constant,

with deviance(Q) = Q/σ² for a known σ, (m + 2a) log(Q + 2b) for the prior σ² ~ IG(a, b), and
m log Q for the default prior. So after one SVD, each κ costs O(d).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchband._base import checks
from torchband._estimation.conjugate import InverseGamma, Noise, noise_variance
from torchband._linalg.triangular import triangularize

_EPSILON = torch.finfo(torch.float64).eps
_FAR = 1e8  # a κ this many times above or below every sᵢ² acts as ∞ or 0, to eight digits
_GRID_POINTS = 256
_POINTS_AT_ONCE = 32  # bounds the memory of a large batch
_BISECTIONS = 40
_TIE = 1e-10  # log evidences within this much for each row differ by rounding alone


class NothingToLearnError(ValueError):
    """Every κ has the same evidence."""


class LearntPenalty(NamedTuple):
    """Each field is (*batch,). For a best κ of 0 or ∞, `strength` is a finite κ with that fit."""

    strength: Tensor
    at_zero: Tensor
    at_infinity: Tensor


class Spectrum(NamedTuple):
    """The data as the formulas above see them, for p penalised columns."""

    factor: Tensor
    """(*batch, d + 1, d + 1): the triangular factor of [unpenalised, penalised, y]."""
    axes: Tensor
    """(*batch, p, p): the right singular vectors, as columns."""
    values: Tensor
    """(*batch, p): s, largest first, and 0 where it is mere rounding."""
    parts: Tensor
    """(*batch, p): z, and 0 where it is mere rounding."""
    residual: Tensor
    """(*batch,), and 0 where it is mere rounding."""
    rows: Tensor
    """(*batch,): m."""

    @classmethod
    def of(cls, data_factor: Tensor, penalized: Tensor, rows: Tensor) -> "Spectrum":
        """From the triangular factor of [X y], a mask (d,) and the count of rows."""
        dim = len(penalized)
        free = dim - int(penalized.sum())
        if free == dim:
            raise NothingToLearnError("κ cannot be learnt, as no column is penalised")
        order = [*penalized.argsort(stable=True).tolist(), dim]
        factor = triangularize(data_factor[..., order])
        block = factor[..., free:-1, free:-1]
        left, values, axes = torch.linalg.svd(block)
        parts = (left * factor[..., free:-1, -1:]).sum(-2)

        # The rank is judged on columns of unit length, so that their units do not decide it.
        rounding = 2 * _EPSILON * (dim + rows.sqrt())
        lengths = vector_norm(factor, dim=-2, keepdim=True)
        unit_block = (block / lengths[..., free:-1]).nan_to_num(0)
        is_real = torch.linalg.svdvals(unit_block) > rounding.unsqueeze(-1)
        residual = factor[..., -1, -1].square() + (parts * ~is_real).square().sum(-1)
        floor = (rounding * lengths[..., 0, -1]).square()
        explains = is_real & (parts.square().sum(-1) > floor).unsqueeze(-1)
        return cls(
            factor=factor,
            axes=axes.mT,
            values=values * is_real,
            parts=parts * explains,
            residual=residual * (residual > floor),
            rows=rows - free,
        )

    def log_evidence(self, strength: Tensor, noise: Noise | None) -> Tensor:
        """For κ (..., *batch), up to a constant."""
        ratios = self.values.square() / strength.unsqueeze(-1)
        objective = self.residual + (self.parts.square() / (1 + ratios)).sum(-1)
        if noise is None:
            deviance = self.rows * objective.log()
        elif isinstance(noise, InverseGamma):
            deviance = (self.rows + 2 * noise.shape) * (objective + 2 * noise.scale).log()
        else:
            deviance = (objective - self.residual) / noise**2
        return -(ratios.log1p().sum(-1) + deviance) / 2

    def rises(self, strength: Tensor, noise: Noise | None) -> Tensor:
        """Whether the evidence grows with κ. Its slope in log κ is (γ − κ‖θ̂‖²/σ²)/2."""
        squares = self.values.square()
        total = squares + strength.unsqueeze(-1)
        kept = squares / total  # its sum is γ, the effective number of coefficients
        lost = self.parts.square() * strength.unsqueeze(-1) / total
        variance = noise_variance(noise, self.residual + lost.sum(-1), self.rows)
        penalty = (lost * kept).sum(-1)
        return kept.sum(-1) > penalty / variance

    @property
    def extremes(self) -> tuple[Tensor, Tensor]:
        """The least sᵢ² that is not 0, and the largest."""
        squares = self.values.square()
        return squares.where(squares > 0, torch.inf).amin(-1), squares.amax(-1)


def learn_penalty(spectrum: Spectrum, noise: Noise | None) -> LearntPenalty:
    """The best κ. The evidence may have several peaks, so a grid comes before the bisection."""
    least, largest = spectrum.extremes
    _require_information(largest > 0, "the penalised columns add nothing to the others")
    if noise is None:
        unexplained = spectrum.residual + spectrum.parts.square().sum(-1)
        _require_information(unexplained > 0, "nothing in y is left for it to explain")

    # Where the noise is slight, κ ≈ σ²/θ² lies far below every sᵢ².
    lowest = (least * _EPSILON**2 / _FAR).log()
    spacing = ((largest * _FAR).log() - lowest) / (_GRID_POINTS - 1)
    grid = torch.stack([lowest + point * spacing for point in range(_GRID_POINTS)])
    blocks = grid.exp().split(_POINTS_AT_ONCE)
    heights = torch.cat([spectrum.log_evidence(block, noise) for block in blocks])
    top, index = heights.max(0)
    ties = heights >= top - _TIE * spectrum.rows
    _require_information(~ties.all(0), "every value of it explains these rows equally well")

    peak = lowest + index * spacing
    for _ in range(_BISECTIONS):
        spacing = spacing / 2
        peak = torch.where(spectrum.rises(peak.exp(), noise), peak + spacing, peak - spacing)
    at_infinity = ties[-1]
    at_zero = ties[0] & ~at_infinity
    strength = torch.where(at_zero, least / _FAR, peak.exp())
    return LearntPenalty(torch.where(at_infinity, largest * _FAR, strength), at_zero, at_infinity)


def limit_messages(diagnostics: dict[str, Tensor]) -> list[str]:
    """What to tell a user if a posterior's learnt κ is at 0 or at infinity."""
    if "at_zero" not in diagnostics:
        return []
    at_zero, at_infinity = diagnostics["at_zero"], diagnostics["at_infinity"]
    messages = []
    if at_zero.any():
        messages.append(
            f"the evidence is largest at κ = 0{which_problems(at_zero)}: the rows can be "
            "fitted exactly, and the intervals allow for no noise; give the noise's size"
        )
    if at_infinity.any():
        messages.append(
            f"the evidence is largest at κ = infinity{which_problems(at_infinity)}: the "
            "rows show no effect of the penalised columns, so their coefficients and intervals "
            "shrink to 0, which does not prove that there is none; a fixed regularizer shows "
            "how large it could be"
        )
    return messages


def which_problems(flags: Tensor) -> str:
    return f" for {int(flags.sum())} of {flags.numel()} problems" if flags.ndim else ""


def _require_information(informative: Tensor, cause: str) -> None:
    if not checks.holds(informative):
        raise NothingToLearnError(f"κ cannot be learnt{which_problems(~informative)}, as {cause}")
