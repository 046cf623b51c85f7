"""Ridge, the learnt penalty and the robust fit, scored on the same rows."""

import itertools
import warnings
from dataclasses import dataclass, field, replace

import torch

from torchband._estimation.regularizer import Regularizer
from torchband.bayes import _leave_one_out
from torchband.bayes._arviz import BrokenArviZError, MissingArviZError
from torchband.bayes._evidence import which_problems
from torchband.bayes._exact import exact_posterior
from torchband.bayes._fit import labelled
from torchband.bayes._gaussian import GaussianFit, solve, with_prior
from torchband.bayes._leave_one_out import Difference, Score
from torchband.bayes._posterior import Posterior
from torchband.bayes._regression import EVIDENCE, Prior, Regression, intercept_column

RIDGE = "ridge"
ROBUST = "student-t"


@dataclass
class Scoreboard:
    """The fields are those of `Comparison`."""

    models: dict[str, Posterior] = field(default_factory=dict)
    scores: dict[str, Score] = field(default_factory=dict)
    differences: dict[tuple[str, str], Difference] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def score_fits(regression: Regression, fitted: GaussianFit, robust: Posterior | None) -> Scoreboard:
    """Score `fitted`, whose penalty was given or learnt, beside the fit of the other kind."""
    board = Scoreboard()
    left_out = {}
    for name in RIDGE, EVIDENCE:
        try:
            own, solved = gaussian_fit(name, regression, fitted)
            board.models[name] = labelled(exact_posterior(solved, own.noise), own, solved)
        except ValueError as error:
            board.notes.append(f"{name} is left out: {error}")
            continue
        left_out[name] = _leave_one_out.closed_form(own, solved)
    if robust is not None:
        board.models[ROBUST] = robust

    scored = torch.stack([entry.predictable for entry in left_out.values()]).all(0)
    if (scored.sum(-1) < 2).any():
        board.notes.append("no scores: too few rows can be predicted from the others")
        return board
    if not scored.all():
        board.notes.append(
            f"the scores leave out {int((~scored).sum())} of {scored.numel()} rows"
            f"{which_problems(~scored.all(-1))}, which the other rows say nothing about"
        )
    if robust is not None:
        try:
            left_out[ROBUST] = _leave_one_out.importance_sampled(regression, robust, scored)
        except MissingArviZError as error:
            warnings.warn(f"{ROBUST} has no scores. {error}", stacklevel=5)
        except BrokenArviZError as error:
            board.notes.append(f"{ROBUST} has no scores: {error}")
    for name, entry in left_out.items():
        score = _leave_one_out.score(entry, scored)
        board.scores[name] = Score(*(part.to(regression.dtype) for part in score))
    for earlier, later in itertools.combinations(left_out, 2):
        found = _leave_one_out.difference(left_out[later], left_out[earlier], scored)
        board.differences[later, earlier] = Difference(
            *(part.to(regression.dtype) for part in found)
        )
    return board


def gaussian_fit(
    name: str, regression: Regression, fitted: GaussianFit
) -> tuple[Regression, GaussianFit]:
    """The fit named "ridge" or "evidence", with its regression. One of the two is `fitted`."""
    if (name == EVIDENCE) == (regression.given is None):
        return regression, fitted
    if name == RIDGE:  # at the default κ of 1
        own = replace(regression, given=regression.regularizer.matrix.diagonal())
    else:
        own = with_learnt_penalty(regression)
    statistics = with_prior(fitted.statistics, Prior(own.regularizer))
    statistics.require_determined(own.regularizer, own.dtype)
    return own, solve(own, statistics)


def with_learnt_penalty(regression: Regression) -> Regression:
    """The same rows, with κ to be learnt."""
    mask = regression.regularizer.matrix.new_ones(regression.x.shape[-1])
    mask[_free_columns(regression)] = 0
    return replace(regression, given=None, regularizer=Regularizer.parse(mask, len(mask)))


def _free_columns(regression: Regression) -> list[int]:
    """The columns that the learnt penalty spares, when it is compared with a given W₀."""
    zeros = (~regression.penalized).nonzero()[:, 0].tolist()
    if 0 < len(zeros) < len(regression.penalized):
        return zeros
    if regression.unpenalized is not None:
        return regression.unpenalized
    return intercept_column(regression.x)
