"""How many rounds the orthogonal policy needs."""

import math
from collections.abc import Callable

from scipy.stats import ncx2

from torchband._base import checks
from torchband.theory._bounds import squared_norm_bound

# SciPy's series stops converging for much larger shifts. A cap can only lengthen the plan.
_LARGEST_SHIFT = 1e4


def sample_size(
    dim: int,
    epsilon: float,
    delta: float,
    *,
    noise_std: float = 1.0,
    norm_bound: float = 1.0,
    regularizer: float = 1.0,
    noise: str = "gaussian",
) -> int:
    """The rounds of `Orthogonal` after which P(‖θ̂ − θ‖² ≤ ε) ≥ 1 − δ, in whole blocks.

    Every later block end passes too. The promise is for a length fixed beforehand; to stop on
    what the data show, use `EstimateWithin`.

    Args:
        dim: d.
        epsilon: the squared error allowed.
        delta: the chance of exceeding it.
        noise_std: σ, or the sub-Gaussian constant.
        norm_bound: a bound on ‖θ‖.
        regularizer: the number κ in W₀ = κI.
        noise: "gaussian" for the exact answer, or "subgaussian" for a proved bound.

    Returns:
        The number of rounds, which is a multiple of `dim`.

    Examples:
        >>> import torchband as tb
        >>> tb.sample_size(5, epsilon=0.1, delta=0.05)
        545
    """
    dim, delta = checks.integer("dim", dim), checks.probability("delta", delta)
    radius = math.sqrt(checks.positive("epsilon", epsilon))
    sigma = checks.non_negative("noise_std", noise_std)
    kappa = checks.non_negative("regularizer", regularizer)
    bias = kappa * checks.non_negative("norm_bound", norm_bound)
    exact = checks.one_of("noise", noise, ("gaussian", "subgaussian")) == "gaussian" and sigma > 0
    spare, bound = kappa * radius - bias, math.sqrt(squared_norm_bound(dim, delta))

    def passes(first: int, last: int) -> bool:
        """True only if all these block counts pass; exact when `first` is `last`.

        After l blocks the error is too large when ‖z + shift·e₁‖ > shift + margin, for a
        standard normal z. That is likelier with a smaller margin, and with a smaller shift.
        """
        worst = min(max(spare / radius, first), last)
        margin = (spare + worst * radius) / math.sqrt(worst)
        if not exact:
            return margin >= sigma * bound
        shift = min(bias / (sigma * math.sqrt(last)), _LARGEST_SHIFT)
        reach = max(shift + margin / sigma, 0.0)
        return margin >= sigma * bound or bool(ncx2.sf(reach**2, dim, shift**2) <= delta)

    # From here on the sub-Gaussian bound, and so the exact rate too, always passes.
    enough = (sigma * bound / radius + math.sqrt(max(-spare, 0) / radius)) ** 2
    if enough > 1e30:
        raise ValueError(f"epsilon must be reachable in 1e30 blocks, got {epsilon}")
    return dim * (_last_failure(passes, 1, math.ceil(enough) + 1) + 1)


def _last_failure(passes: Callable[[int, int], bool], first: int, last: int) -> int:
    """0 if there is none. Bisection alone would not do: the failure rate can rise, then fall."""
    if passes(first, last):
        return 0
    if first == last:
        return first
    middle = (first + last) // 2
    return _last_failure(passes, middle + 1, last) or _last_failure(passes, first, middle)
