"""Notices when an experiment's rows contradict what its rule assumes."""

import numpy as np

from torchband._base.warnings import BINARY_REWARDS
from torchband._experiment.history import History
from torchband._stopping.lack_of_fit import FALSE_ALARM_RATE, SumsOfSquares, contradicts_linearity
from torchband._stopping.protocol import StopRule

# The tally and the triangular factor each round their own way.
_RELATIVE_ROUNDING = 1e-9


def new_concerns(history: History, stop: StopRule | None, known: tuple[str, ...]) -> dict[str, str]:
    """The message for each kind of concern that is not yet `known`."""
    concerns = {}
    has_bounds = stop is not None and stop.bounds is not None
    if "binary" not in known and not has_bounds and history.is_surely_binary:
        concerns["binary"] = BINARY_REWARDS
    is_at_risk = "misfit" not in known and stop is not None and stop.assumes_linear(history.actions)
    if is_at_risk and _is_nonlinear(history):
        concerns["misfit"] = _misfit_message(history, type(stop).__name__)
    return concerns


def _is_nonlinear(history: History) -> bool:
    if not contradicts_linearity(
        _sums_of_squares(history, history.residual_rounding), history.noise_std
    ):
        return False
    # Only now is it worth allowing for the rounding of large terms that cancel in the fit.
    rounding = history.residual_rounding * _cancellation(history.statistics.data_factor.numpy())
    return contradicts_linearity(_sums_of_squares(history, rounding), history.noise_std)


def _cancellation(data_factor: np.ndarray) -> float:
    """(‖y‖ + Σ|c_j|‖X_j‖)/‖y‖: how much larger the terms of the fit are than their sum."""
    norms = np.hypot.reduce(data_factor)
    scaled = data_factor / np.where(norms > 0, norms, 1.0)
    coefficients = np.linalg.lstsq(scaled[:, :-1], scaled[:, -1], rcond=None)[0]
    return 1 + float(np.abs(coefficients).sum())


def _sums_of_squares(history: History, rounding: float) -> SumsOfSquares:
    residual_norm = max(history.statistics.data_factor.numpy().item(-1) - rounding, 0.0)
    counts = history.tally.counts.numpy()
    counts = counts[counts > 0]
    within = float(history.tally.squares.numpy().sum()) * (1 + _RELATIVE_ROUNDING)
    between = residual_norm * residual_norm - within
    return SumsOfSquares(between, within, counts, singles=history.count - int(counts.sum()))


def _misfit_message(history: History, rule: str) -> str:
    other_cause = "" if history.given_noise_std is None else ", or noise_std is too small"
    return (
        f"the rewards are not linear in the features{other_cause} (a test with a false-alarm "
        f"rate of {FALSE_ALARM_RATE:.0%}), so what {rule} certifies may be wrong; among arms, "
        "use ProbablyBest, which learns the misfit, or ModelFreeBest, which assumes no model"
    )
