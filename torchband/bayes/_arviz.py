"""All that touches ArviZ, whose releases 0.23 and 1.x differ in much."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

_LEAST_SPREAD = 1e-8  # a row's log likelihood must vary by this much over the draws
_LARGEST_PARETO_SHAPE = 0.7


class MissingArviZError(ImportError):
    """The optional extra is not installed."""


class BrokenArviZError(ImportError):
    """ArviZ is installed, but raises as it loads, for example if it cannot write its cache."""


def load() -> Any:
    if "arviz" not in sys.modules:
        # 0.23 announces 1.x once a day, and both are provided for here. The filter stays, because
        # restoring the list of filters is not safe across threads.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    try:
        import arviz
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "arviz":
            raise MissingArviZError("ArviZ is needed: pip install 'torchband[loo]'") from error
        raise BrokenArviZError(f"ArviZ failed to load ({type(error).__name__}: {error})") from error
    return arviz


def inference_data(variables: dict[str, np.ndarray], names: Sequence[str]) -> Any:
    """From "theta" (chain, draw, *batch, d), and perhaps "noise_std" (chain, draw, *batch)."""
    batch = [f"batch_{axis}" for axis in range(variables["theta"].ndim - 3)]
    labels = {
        "coords": {"coefficient": list(names)},
        "dims": {"theta": [*batch, "coefficient"], "noise_std": batch},
    }
    arviz = load()
    if _is_before_one(arviz):
        return arviz.from_dict(posterior=variables, **labels)
    return arviz.from_dict({"posterior": variables}, **labels)


def leave_one_out_weights(
    log_likelihood: np.ndarray, efficiency: float
) -> tuple[np.ndarray, np.ndarray]:
    """Log weights that turn the posterior's draws into those of the posterior without a row.

    They are Pareto-smoothed, as in Vehtari, Simpson, Gelman, Yao and Gabry (JMLR 25, 2024).

    Args:
        log_likelihood: (draws, n).
        efficiency: the effective sample size over the count of draws.

    Returns:
        The log weights (draws, n), and for each row whether their tail is too heavy to trust.
    """
    draws, rows = log_likelihood.shape
    log_weights = np.zeros((draws, rows))
    shapes = np.zeros(rows)
    # A row that all draws find equally likely needs no weights, and has no tail for ArviZ to fit.
    informative = np.ptp(log_likelihood, axis=0) > _LEAST_SPREAD
    if informative.any():
        smoothed, shapes[informative] = _smoothed(log_likelihood.T[informative], efficiency)
        log_weights[:, informative] = smoothed.T
    return log_weights, shapes > min(1 - 1 / np.log10(draws), _LARGEST_PARETO_SHAPE)


def _smoothed(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """For (n, draws): the smoothed log weights, and the Pareto shape k of each row's tail."""
    arviz = load()
    with np.errstate(over="ignore"):  # the Pareto fit tries shapes whose weight underflows to 0
        if _is_before_one(arviz):
            return arviz.psislw(-log_likelihood, efficiency)
        from arviz_stats.base import array_stats

        return array_stats.psislw(log_likelihood, r_eff=efficiency)  # 1.x changes the sign itself


def _is_before_one(arviz: Any) -> bool:
    return arviz.__version__.startswith("0.")
