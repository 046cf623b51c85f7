"""All that touches ArviZ, whose releases 0.23 and 1.x differ in much."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

_LEAST_SPREAD = 1e-8  # a row's log likelihood must vary by this much over the draws


class MissingArviZError(ImportError):
    """The optional extra is not installed."""


def load() -> Any:
    try:
        with warnings.catch_warnings():
            # 0.23 announces 1.x once a day, and both are provided for here.
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            import arviz
    except ImportError as error:
        raise MissingArviZError("ArviZ is needed: pip install 'torchband[loo]'") from error
    return arviz


def inference_data(variables: dict[str, np.ndarray], names: Sequence[str]) -> Any:
    """From "theta" (chain, draw, *batch, d), and perhaps "noise_std" (chain, draw, *batch)."""
    batch = [f"batch_{axis}" for axis in range(variables["theta"].ndim - 3)]
    return _from_groups(
        {"posterior": variables},
        coords={"coefficient": list(names)},
        dims={"theta": [*batch, "coefficient"], "noise_std": batch},
    )


def leave_one_out_weights(log_likelihood: np.ndarray, efficiency: float) -> np.ndarray:
    """Pareto-smoothed log weights (draws, n) that turn the posterior into the one without a row.

    ArviZ warns of rows whose weights have too heavy a tail to be trusted.

    Args:
        log_likelihood: (chain, draw, n).
        efficiency: the effective sample size over the count of draws.
    """
    chains, draws, rows = log_likelihood.shape
    log_weights = np.zeros((chains * draws, rows))
    # A row that all draws find equally likely needs no weights, and has no tail for ArviZ to fit.
    informative = np.ptp(log_likelihood, axis=(0, 1)) > _LEAST_SPREAD
    if informative.any():
        log_weights[:, informative] = _smoothed(log_likelihood[..., informative], efficiency)
    return log_weights


def _smoothed(log_likelihood: np.ndarray, efficiency: float) -> np.ndarray:
    arviz = load()
    # `loo` of 1.x wants a posterior even where it does not read one.
    groups = {"posterior": {"unused": log_likelihood[..., 0]}}
    groups["log_likelihood"] = {"y": log_likelihood}
    rows = log_likelihood.shape[-1]
    with np.errstate(over="ignore"):  # the Pareto fit tries shapes whose weight underflows to 0
        result = arviz.loo(
            _from_groups(groups, dims={"y": ["row"]}), pointwise=True, reff=efficiency
        )
        if _is_before_one(arviz):  # its result leaves the weights out
            return arviz.psislw(-log_likelihood.reshape(-1, rows).T, efficiency)[0].T
    return result.log_weights.transpose("chain", "draw", "row").to_numpy().reshape(-1, rows)


def _from_groups(groups: dict[str, dict[str, np.ndarray]], **labels: Any) -> Any:
    arviz = load()
    if _is_before_one(arviz):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def _is_before_one(arviz: Any) -> bool:
    return arviz.__version__.startswith("0.")
