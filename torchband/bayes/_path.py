"""The fit, its evidence and its leave-one-out error at every κ."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchband._estimation.statistics import SufficientStatistics
from torchband.bayes._evidence import LearntPenalty, Spectrum, learn_penalty
from torchband.bayes._gaussian import spectrum_of
from torchband.bayes._leave_one_out import LEVERAGE_MARGIN
from torchband.bayes._regression import Regression

_POINTS = 120
_MARGIN = 100.0  # how far κ runs beyond the sᵢ², between which the coefficients shrink


class PenaltyPath(NamedTuple):
    strengths: Tensor
    """(k,): κ, rising."""
    coefficients: Tensor
    """(k, p), of the penalised columns."""
    log_evidence: Tensor
    """(k,), less its largest value."""
    error: Tensor | None
    """(k,): the root of the mean squared leave-one-out error. None if no row has one."""
    learnt: LearntPenalty


def along_strengths(regression: Regression, statistics: SufficientStatistics) -> PenaltyPath:
    """The path of a single problem whose κ is to be learnt."""
    spectrum = spectrum_of(statistics, regression.penalized)
    learnt = learn_penalty(spectrum, regression.noise)
    marks = torch.stack(spectrum.extremes)
    if not (learnt.at_zero or learnt.at_infinity):
        marks = torch.cat([marks, learnt.strength.unsqueeze(0)])
    lowest = (marks.min() / _MARGIN).log10().item()
    highest = (marks.max() * _MARGIN).log10().item()
    strengths = torch.logspace(lowest, highest, _POINTS, dtype=marks.dtype, device=marks.device)

    precisions = spectrum.values.square() + strengths.unsqueeze(-1)
    along_axes = spectrum.values * spectrum.parts / precisions
    top = spectrum.log_evidence(learnt.strength, regression.noise)
    return PenaltyPath(
        strengths=strengths,
        coefficients=along_axes @ spectrum.axes.T,
        log_evidence=spectrum.log_evidence(strengths, regression.noise) - top,
        error=_errors(regression, spectrum, along_axes, precisions),
        learnt=learnt,
    )


def _errors(
    regression: Regression, spectrum: Spectrum, along_axes: Tensor, precisions: Tensor
) -> Tensor | None:
    """In the singular vectors' coordinates W is diagonal, so each κ costs O(nd)."""
    mask = regression.penalized.to(regression.x.device)
    free = int((~mask).sum())
    factor = spectrum.factor
    basis = solve_triangular(factor[:free, :free], regression.x[:, ~mask], upper=True, left=False)
    rotated = (regression.x[:, mask] - basis @ factor[:free, free:-1]) @ spectrum.axes
    targets = regression.y - basis @ factor[:free, -1]
    unpenalized_share = 1 - basis.square().sum(-1)
    predictable = unpenalized_share > LEVERAGE_MARGIN
    if not predictable.any():
        return None
    squares = rotated.square()
    errors = []
    for coefficients, precision in zip(along_axes, precisions, strict=True):
        residual_share = unpenalized_share - squares @ precision.reciprocal()
        left_out = (targets - rotated @ coefficients) / residual_share
        errors.append(left_out[predictable].square().mean().sqrt())
    return torch.stack(errors)
