"""D- and A-optimal designs, certified by the equivalence theorem (Kiefer and Wolfowitz, 1960)."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchband._actions.basis import Basis, greatest_volume
from torchband._actions.exchange import best_after_exchanges, information_factor, loss
from torchband._base import checks
from torchband._linalg.triangular import inverse

_MOST_STEPS = 500
_POLISHING_STEPS = 6
# Rounding a design to few pulls leaves many local optima, so the exchanges start afresh too.
_FEW_PULLS_PER_DIMENSION = 4
_MOST_RESTARTS = 20
_RESTART_WORK = 10**8


@dataclass(frozen=True, eq=False)
class Design:
    """How to share pulls among arms.

    Attributes:
        weights: (K,), summing to 1, and exactly 0 off a small support.
        efficiency: a certified lower bound, at most 1, on its quality against the best design.
    """

    weights: Tensor
    efficiency: float
    _features: Tensor = field(repr=False)
    _metric: Tensor | None = field(default=None, repr=False)

    def round(self, n: int) -> Tensor:
        """(K,): whole numbers of pulls that sum to n, and that no exchange of one pull improves.

        Exchanges start from the efficient rounding of Pukelsheim and Rieder (1992), so the result
        is at least as good. They may bring in any arm. The same n always gives the same pulls.

        Args:
            n: the number of pulls, at least the dimension that the arms span.
        """
        n = checks.integer("n", n, minimum=self._features.shape[1])
        features = self._features
        weights = self.weights.cpu()
        starts = [_rounded(features, weights, n), *_random_starts(features, weights, n)]
        counts = best_after_exchanges(features, starts, self._metric)
        return counts.long().to(self.weights.device)


def _rounded(features: Tensor, weights: Tensor, n: int) -> Tensor:
    """Efficient rounding. If pulls are fewer than the support, take a basis and the heaviest."""
    support = weights.nonzero().squeeze(-1)
    shares = weights[support]
    if n < len(support):
        basis = greatest_volume(features[support] * shares.sqrt().unsqueeze(-1))
        chosen = shares.index_fill(0, basis, torch.inf).topk(n).indices
        counts = torch.zeros_like(shares).index_fill(0, chosen, 1)
    else:
        counts = ((n - len(support) / 2) * shares).ceil()
        while counts.sum() < n:
            counts[(counts / shares).argmin()] += 1
        while counts.sum() > n:
            counts[((counts - 1) / shares).argmax()] -= 1
    return torch.zeros_like(weights).index_copy(0, support, counts)


def _random_starts(features: Tensor, weights: Tensor, n: int) -> Iterator[Tensor]:
    """Designs made of a random basis and pulls drawn by weight. Large problems get fewer."""
    arms, rank = features.shape
    if n > _FEW_PULLS_PER_DIMENSION * rank:
        return
    work = n * (n * arms * rank)  # about n exchanges, each weighing n pulls against every arm
    random = np.random.default_rng(0)
    for _ in range(min(_MOST_RESTARTS, _RESTART_WORK // work)):
        basis = greatest_volume(features * torch.from_numpy(random.uniform(0.1, 1, (arms, 1))))
        others = random.multinomial(n - rank, (weights / weights.sum()).numpy())
        counts = torch.from_numpy(others).double()
        counts[basis] += 1
        yield counts


def optimal_design(
    arms: checks.ArrayLike, criterion: str = "D", *, efficiency: float = 0.9999
) -> Design:
    """The weights w that make M = Σw xxᵀ most informative.

    Args:
        arms: (K, d).
        criterion: "D" maximises log det M, within the arms' span. "A" minimises tr M⁻¹, the
            MSE of least squares, and needs arms that span the space.
        efficiency: the least that must be certified.

    Returns:
        A `Design`, with the weights (K,) and their certified efficiency.

    Raises:
        ValueError: if the criterion is "A" and the arms do not span the space.
        RuntimeError: if `efficiency` cannot be certified.

    Examples:
        >>> import torchband as tb
        >>> design = tb.optimal_design([[1, -1], [1, 0], [1, 1]])  # a line, best seen at its ends
        >>> design.round(10).tolist()
        [5, 0, 5]
    """
    matrix = checks.arm_matrix(arms)
    target = checks.probability("efficiency", efficiency)
    basis, basis_arms = Basis.spanning(matrix.cpu())
    metric = None
    if checks.one_of("criterion", criterion, ("D", "A")) == "A":
        if basis.rank < matrix.shape[1]:
            raise ValueError(
                f"criterion='A' needs arms that span all {matrix.shape[1]} dimensions, got arms "
                f"that span {basis.rank}; drop the redundant features, or use 'D'"
            )
        metric = basis.inverse
    features = basis.features(matrix.cpu().double())
    weights = features.new_zeros(len(features)).index_fill(0, basis_arms, 1 / basis.rank)
    best, certified = weights, 0.0
    polished = 0
    for _ in range(_MOST_STEPS):
        whitened, importance = _whiten(features, weights, metric)
        sensitivity = whitened.square() @ importance
        reached = float(importance.sum() / sensitivity.max())  # the equivalence theorem's bound
        if reached > certified:
            best, certified = weights, reached
        # A few more steps cost little, converge quadratically and clear out stray weights.
        polished += certified >= target
        if polished > _POLISHING_STEPS or certified > max(target, 1 - 1e-12):
            break
        proposal = _newton_proposal(whitened, importance, weights, sensitivity, metric is None)
        weights = _line_search(features, weights, proposal, metric)
    if certified < target:
        raise RuntimeError(f"efficiency={target} could not be certified, only {certified}")
    return Design(best.to(matrix.device), min(certified, 1.0), features, metric)


def _whiten(features: Tensor, weights: Tensor, metric: Tensor | None) -> tuple[Tensor, Tensor]:
    """The arms in coordinates where M = I, and how much each coordinate's variance counts."""
    root = inverse(information_factor(features, weights))
    if metric is None:
        return features @ root, root.new_ones(len(root))
    _, scales, axes = torch.linalg.svd(metric @ root)
    return features @ (root @ axes.T), (scales / scales[0]).square()


def _newton_proposal(
    whitened: Tensor, importance: Tensor, weights: Tensor, sensitivity: Tensor, is_d: bool
) -> Tensor:
    """The weights that minimise the criterion's quadratic model, over promising arms.

    That model is a weighted distance from M to 2I (D) or 1.5I (A). Non-negative least squares
    finds the nearest point of the arms' convex hull, with at most d(d + 1)/2 + 1 of them.
    """
    rank = len(importance)
    ranked = sensitivity.argsort(descending=True)[: int((sensitivity > importance.sum()).sum())]
    # The best few are often neighbours, so take a spread of the others too.
    count = 50 + 4 * rank
    spread = ranked[:: 1 + len(ranked) // count]
    arms = torch.cat([weights.nonzero().squeeze(-1), ranked[:count], spread]).unique()
    first, second = torch.triu_indices(rank, rank, device="cpu")
    on_diagonal = (first == second).double()
    offsets = whitened[arms][:, first] * whitened[arms][:, second]
    offsets -= on_diagonal * (2 if is_d else 1.5)
    offsets *= ((importance[first] + importance[second]) * (2 - on_diagonal)).sqrt()
    system = torch.cat([offsets.T, offsets.new_ones(1, len(arms))])
    aim = torch.cat([offsets.new_zeros(len(first), 1), offsets.new_ones(1, 1)])
    reduced = torch.linalg.qr(torch.cat([system, aim], dim=1), mode="r").R.numpy()
    solution = torch.from_numpy(nnls(reduced[:, :-1], reduced[:, -1], maxiter=50 * len(arms))[0])
    return torch.zeros_like(weights).index_copy(0, arms, solution / solution.sum())


def _line_search(
    features: Tensor, weights: Tensor, proposal: Tensor, metric: Tensor | None
) -> Tensor:
    # The last steps gain less than the loss can resolve.
    allowed = loss(features, weights, metric) + 1e-13
    for halvings in range(50):
        trial = weights.lerp(proposal, 0.5**halvings)
        if loss(features, trial, metric) <= allowed:
            return trial
    return weights
