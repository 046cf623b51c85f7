"""Notices when an experiment's rows contradict what its rule assumes."""

import numpy as np

from torchband._base.warnings import BINARY_REWARDS
from torchband._experiment.log import Log
from torchband._stopping.lack_of_fit import FALSE_ALARM_RATE, Scatter, contradicts_linearity
from torchband._stopping.protocol import StopRule

# The tally and the triangular factor each round their own way.
_RELATIVE_ROUNDING = 1e-9


def new_concerns(log: Log, stop: StopRule | None, known: list[str]) -> dict[str, str]:
    """The message for each kind of concern that is not yet `known`."""
    concerns = {}
    has_bounds = stop is not None and stop.bounds is not None
    if "binary" not in known and not has_bounds and log.is_long_binary:
        concerns["binary"] = BINARY_REWARDS
    is_at_risk = "misfit" not in known and stop is not None and stop.assumes_linear(log.actions)
    if is_at_risk and _is_nonlinear(log):
        concerns["misfit"] = _misfit_message(log, type(stop).__name__)
    return concerns


def _is_nonlinear(log: Log) -> bool:
    if not contradicts_linearity(_scatter(log, log.residual_rounding), log.noise_std):
        return False
    rounding = log.residual_rounding * _cancellation(log.summary.data_factor.numpy())
    return contradicts_linearity(_scatter(log, rounding), log.noise_std)


def _cancellation(data_factor: np.ndarray) -> float:
    """(‖y‖ + Σ|c_j|‖X_j‖)/‖y‖: how far the terms of the fit, which round, exceed their sum."""
    norms = np.hypot.reduce(data_factor)
    scaled = data_factor / np.where(norms > 0, norms, 1.0)
    coefficients = np.linalg.lstsq(scaled[:, :-1], scaled[:, -1], rcond=None)[0]
    return 1 + float(np.abs(coefficients).sum())


def _scatter(log: Log, rounding: float) -> Scatter:
    residual_norm = max(log.summary.data_factor.numpy().item(-1) - rounding, 0.0)
    counts = np.zeros(0)
    within = 0.0
    if log.ledger is not None:
        counts = log.ledger.tally.counts.numpy()
        counts = counts[counts > 0]
        within = float(log.ledger.tally.squares.numpy().sum()) * (1 + _RELATIVE_ROUNDING)
    between = residual_norm * residual_norm - within
    return Scatter(between, within, counts, singles=log.count - int(counts.sum()))


def _misfit_message(log: Log, rule: str) -> str:
    other_cause = "" if log.given_noise_std is None else ", or noise_std is too small"
    return (
        f"the rewards are not linear in the features{other_cause} (a test with a false-alarm "
        f"rate of {FALSE_ALARM_RATE:.0%}), so what {rule} certifies may be wrong; among arms, "
        "use ProbablyBest, which learns the misfit, or ModelFreeBest, which assumes no model"
    )
