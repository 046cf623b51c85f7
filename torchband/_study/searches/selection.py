"""Which search serves which study."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from torchband._factors.factors import Factor
from torchband._models.gaussian_process.model import MOST_FACTORS, GaussianProcess
from torchband._models.rows import NO_CANDIDATE, Rows
from torchband._study.options import AUTO
from torchband._study.searches.betting import BettingSearch
from torchband._study.searches.gaussian_process import ProcessSearch
from torchband._study.searches.linear import LinearSearch
from torchband._study.searches.model_free import ModelFreeSearch
from torchband._study.searches.paired import PairedSearch
from torchband._study.searches.protocol import Problem, Search

_SMALL_TABLE = 30


def search_for(problem: Problem, rows: Rows) -> Search:
    if problem.item_count is not None:
        return (BettingSearch if problem.options.is_model_free else PairedSearch)(problem, rows)
    search = _posterior_search(problem, rows)
    return ModelFreeSearch(problem, rows, search) if problem.options.is_model_free else search


def _posterior_search(problem: Problem, rows: Rows) -> Search:
    candidates = problem.candidates
    varied = [factor for factor in candidates.factors if len(factor.levels) > 1]
    if problem.options.terms != AUTO or not _has_shape(varied, len(candidates)):
        return LinearSearch(problem, rows)
    if len(varied) > MOST_FACTORS:
        return _PastTheLimit(problem, rows, f"{MOST_FACTORS} factors")
    model = GaussianProcess(
        candidates.factors, candidates.settings, noise_std=problem.options.noise_std
    )
    if len(rows) > model.most_cells and len(model.layout(rows).points) > model.most_cells:
        each = "" if rows.blocks is None else ", counted once in each block,"
        limit = f"{model.most_cells:,} different measured settings{each} among these candidates"
        return _PastTheLimit(problem, rows, limit)
    if rows.blocks is not None and not _share_settings(rows):
        # The process would compare such blocks by its prior alone.
        linear = LinearSearch(problem, rows)
        if linear.has_separate_blocks:
            return linear
    return ProcessSearch(problem, rows, model)


def _share_settings(rows: Rows) -> bool:
    """Whether a chain of shared settings joins every two blocks."""
    if not len(rows) or rows.blocks is None:
        return True
    blocks = np.unique(rows.blocks, return_inverse=True)[1]
    is_listed = rows.candidates != NO_CANDIDATE
    shape = blocks.max() + 1, rows.candidates.max() + 2
    cells = blocks[is_listed], rows.candidates[is_listed]
    incidence = sparse.csr_array((np.ones(is_listed.sum()), cells), shape=shape)
    return csgraph.connected_components(incidence @ incidence.T)[0] == 1


def _has_shape(varied: list[Factor], candidate_count: int) -> bool:
    """Whether a Gaussian process could learn more than the linear model does.

    One category has no shape. Between two, the process is itself main effects plus a random effect
    for each candidate, so a small table of them takes the linear model, whose posterior is exact.
    """
    if candidate_count == 1:
        return False
    if any(factor.is_numeric and len(factor.levels) > 2 for factor in varied):
        return True
    return len(varied) > 2 or (len(varied) == 2 and candidate_count > _SMALL_TABLE)


class _PastTheLimit(LinearSearch):
    def __init__(self, problem: Problem, rows: Rows, limit: str) -> None:
        super().__init__(problem, rows)
        self._note = UserWarning(
            f"terms='auto' learns the shape of the response from at most {limit}, so the linear "
            "model is used, which learns no curvature or interaction. Give terms to choose another"
        )

    def notes(self) -> dict[str, Warning]:
        return super().notes() | {"past the limit": self._note}
