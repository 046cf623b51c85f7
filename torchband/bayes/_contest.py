"""Ridge, the learnt penalty and the robust fit, scored on the same rows."""

import itertools
import warnings
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchband._estimation.regularizer import Regularizer
from torchband.bayes import _leave_one_out
from torchband.bayes._arviz import MissingArviZError
from torchband.bayes._conjugate import Conjugate, solve, with_prior
from torchband.bayes._evidence import which_problems
from torchband.bayes._exact import exact_posterior
from torchband.bayes._fit import labelled
from torchband.bayes._leave_one_out import Difference, Score
from torchband.bayes._posterior import Posterior
from torchband.bayes._prior import EVIDENCE, Prior, intercept_column
from torchband.bayes._regression import Regression

RIDGE = "ridge"
ROBUST = "student-t"


@dataclass
class Contest:
    """The fields are those of `Comparison`."""

    models: dict[str, Posterior] = field(default_factory=dict)
    scores: dict[str, Score] = field(default_factory=dict)
    differences: dict[tuple[str, str], Difference] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def hold(regression: Regression, fitted: Conjugate, robust: Posterior | None) -> Contest:
    """`fitted` is the Gaussian fit that the user asked for. The other one is added if it exists."""
    contest = Contest()
    left_out = {}
    for name in RIDGE, EVIDENCE:
        try:
            own, solved = _entrant(name, regression, fitted)
            contest.models[name] = labelled(exact_posterior(solved, own.noise), own, solved)
        except ValueError as error:
            contest.notes.append(f"{name} is left out: {error}")
            continue
        left_out[name] = _leave_one_out.closed_form(own, solved)
    if robust is not None:
        contest.models[ROBUST] = robust

    scored = torch.stack([entry.predictable for entry in left_out.values()]).all(0)
    if (scored.sum(-1) < 2).any():
        contest.notes.append("no scores: too few rows can be predicted from the others")
        return contest
    if not scored.all():
        contest.notes.append(
            f"the scores leave out {int((~scored).sum())} of {scored.numel()} rows"
            f"{which_problems(~scored.all(-1))}, which the other rows say nothing about"
        )
    if robust is not None:
        try:
            left_out[ROBUST] = _leave_one_out.importance_sampled(regression, robust, scored)
        except MissingArviZError as error:
            warnings.warn(f"the Student-t fit has no scores. {error}", stacklevel=4)
    for name, entry in left_out.items():
        contest.scores[name] = Score(*_narrowed(_leave_one_out.score(entry, scored), regression))
    for earlier, later in itertools.combinations(left_out, 2):
        found = _leave_one_out.difference(left_out[later], left_out[earlier], scored)
        contest.differences[later, earlier] = Difference(*_narrowed(found, regression))
    return contest


def _entrant(name: str, regression: Regression, fitted: Conjugate) -> tuple[Regression, Conjugate]:
    if (name == EVIDENCE) == (regression.given is None):
        return regression, fitted
    if name == RIDGE:  # at the default κ of 1
        own = replace(regression, given=regression.regularizer.matrix.diagonal())
    else:
        mask = regression.regularizer.matrix.new_ones(regression.x.shape[-1])
        mask[_free_columns(regression)] = 0
        own = replace(regression, given=None, regularizer=Regularizer.parse(mask, len(mask)))
    summary = with_prior(fitted.summary, Prior(own.regularizer))
    summary.require_determined(own.regularizer, own.dtype)
    return own, solve(own, summary)


def _free_columns(regression: Regression) -> list[int]:
    """What the learnt penalty leaves alone, beside a W₀ that was given."""
    zeros = (~regression.penalized).nonzero()[:, 0].tolist()
    if 0 < len(zeros) < len(regression.penalized):
        return zeros
    if regression.unpenalized is not None:
        return regression.unpenalized
    return intercept_column(regression.x)


def _narrowed(values: tuple[Tensor, ...], regression: Regression) -> list[Tensor]:
    return [value.to(regression.dtype) for value in values]
