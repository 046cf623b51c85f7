"""Better whole-number designs, by Fedorov's exchange of one pull for another."""

import torch
from torch import Tensor

from torchband._linalg.triangular import inverse, log_det, triangularize

# A smaller share of the criterion may be rounding, and chasing it may never end.
_LEAST_GAIN = 1e-9
# An exchange that leaves less of det M than this is taken to leave M singular.
_LEAST_VOLUME = 1e-9


def information_factor(features: Tensor, weights: Tensor) -> Tensor:
    """The triangular factor of M = Σw xxᵀ."""
    used = weights > 0
    return triangularize(features[used] * weights[used].sqrt().unsqueeze(-1))


def loss(features: Tensor, weights: Tensor, metric: Tensor | None) -> float:
    """−log det M without a metric (D), and log √tr(metric M⁻¹ metricᵀ) with one (A)."""
    factor = information_factor(features, weights)
    return float(-log_det(factor) if metric is None else (metric @ inverse(factor)).norm().log())


def best_after_exchanges(features: Tensor, starts: list[Tensor], metric: Tensor | None) -> Tensor:
    """The best counts (K,) that exchanges reach from any of `starts`; the first, on a tie."""
    best, least = starts[0], torch.inf
    for start in starts:
        counts, reached = _exchanged(features, start, metric)
        if reached < least - _LEAST_GAIN:
            best, least = counts, reached
    return best


def _exchanged(features: Tensor, counts: Tensor, metric: Tensor | None) -> tuple[Tensor, float]:
    """Counts that no single exchange improves, and their loss."""
    current = loss(features, counts, metric)
    while True:
        used = counts.nonzero().squeeze(-1)
        ratios = _improvements(features, counts, used, metric)
        leaving, entering = divmod(int(ratios.argmax()), len(features))
        trial = counts.clone()
        trial[used[leaving]] -= 1
        trial[entering] += 1
        reached = loss(features, trial, metric)
        if not reached < current - _LEAST_GAIN:
            return counts, current
        counts, current = trial, reached


def _improvements(features: Tensor, counts: Tensor, used: Tensor, metric: Tensor | None) -> Tensor:
    """(used, K): what a pull of each arm, in place of one of each used arm, would gain.

    For D, that is det M after over det M before. For A, it is the fall in the trace, by
    Woodbury's identity for the two rows (Fedorov, Theory of Optimal Experiments, 1972).
    """
    root = inverse(information_factor(features, counts))
    whitened = features @ root
    leaving, cross, entering = _inner_products(whitened, used)
    volume = (1 - leaving) * (1 + entering) + cross.square()
    if metric is None:
        return volume
    leaving_cost, cross_cost, entering_cost = _inner_products(whitened @ (metric @ root).T, used)
    fall = (1 - leaving) * entering_cost + 2 * cross * cross_cost - (1 + entering) * leaving_cost
    return torch.where(volume > _LEAST_VOLUME, fall / volume, -torch.inf)


def _inner_products(rows: Tensor, used: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of used rows with themselves (used, 1), with all (used, K), and of all with themselves."""
    squares = rows.square().sum(-1)
    return squares[used, None], rows[used] @ rows.T, squares
