"""Which search serves which study."""

from torchband._models.rows import Rows
from torchband._study.searches.betting import BettingSearch
from torchband._study.searches.linear import LinearSearch
from torchband._study.searches.model_free import ModelFreeSearch
from torchband._study.searches.paired import PairedSearch
from torchband._study.searches.protocol import Problem, Search


def search_for(problem: Problem, rows: Rows) -> Search:
    if problem.item_count is not None:
        return (BettingSearch if problem.options.is_model_free else PairedSearch)(problem, rows)
    search = _posterior_search(problem, rows)
    return ModelFreeSearch(problem, rows, search) if problem.options.is_model_free else search


def _posterior_search(problem: Problem, rows: Rows) -> Search:
    return LinearSearch(problem, rows)
