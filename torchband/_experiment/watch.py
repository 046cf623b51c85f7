"""Notices when an experiment's rows contradict what its rule assumes."""

import numpy as np

from torchband._experiment.log import Log
from torchband._stopping.lack_of_fit import FALSE_ALARM_RATE, Scatter, contradicts_linearity
from torchband._stopping.protocol import StopRule
from torchband._warnings import BINARY_REWARDS

# Fewer rewards than this can all be 0 or 1 on any scale of whole numbers.
_BINARY_ROWS = 10
# The tally and the triangular factor each round their own way.
_RELATIVE_ROUNDING = 1e-9


def new_concerns(log: Log, stop: StopRule | None, known: list[str]) -> dict[str, str]:
    """The message for each kind of concern that is not yet `known`."""
    concerns = {}
    has_bounds = stop is not None and stop.bounds is not None
    if "binary" not in known and not has_bounds and _seems_binary(log):
        concerns["binary"] = BINARY_REWARDS
    is_at_risk = "misfit" not in known and stop is not None and stop.assumes_linear(log.actions)
    if is_at_risk and contradicts_linearity(_scatter(log), log.noise_std):
        concerns["misfit"] = _misfit_message(log, type(stop).__name__)
    return concerns


def _seems_binary(log: Log) -> bool:
    return log.is_binary and log.count >= _BINARY_ROWS


def _scatter(log: Log) -> Scatter:
    residual_norm = max(log.summary.data_factor.numpy().item(-1) - log.residual_rounding, 0.0)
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
