"""Notices when an experiment's rows contradict what its rule assumes, or has certified."""

import numpy as np
from torch import Tensor

from torchband._base.warnings import BINARY_REWARDS
from torchband._experiment.history import History
from torchband._experiment.state import ExperimentState
from torchband._stopping.goal import Goal
from torchband._stopping.lack_of_fit import FALSE_ALARM_RATE, SumsOfSquares, contradicts_linearity
from torchband._stopping.protocol import StopRule
from torchband._worlds.truth import Truth

# The tally and the triangular factor each round their own way.
_RELATIVE_ROUNDING = 1e-9


def new_concerns(
    before: ExperimentState, after: ExperimentState, stop: StopRule | None, seed: int
) -> dict[str, str]:
    """The message for each kind of concern that a `tell` raises for the first time."""
    history, known = after.history, after.warned
    concerns = {}
    has_bounds = stop is not None and stop.bounds is not None
    if "binary" not in known and not has_bounds and history.is_surely_binary:
        concerns["binary"] = BINARY_REWARDS
    is_at_risk = "misfit" not in known and stop is not None and stop.assumes_linear(history.actions)
    if is_at_risk and _is_nonlinear(history):
        concerns["misfit"] = _misfit_message(history, type(stop).__name__)
    # The loss of a user's own rule may need more of the truth than an estimate can stand for.
    if "contradiction" not in known and isinstance(stop, Goal) and before.is_done(stop):
        assert before.certificate is not None
        assert after.certificate is not None
        answer = before.certificate.answer
        is_renewed = after.certificate is not before.certificate
        is_confirmed = is_renewed and after.certificate.answer.equal(answer)
        if not is_confirmed and _contradicts(history, stop, answer, seed):
            concerns["contradiction"] = _contradiction_message(before, after)
    return concerns


def _contradicts(history: History, rule: Goal, answer: Tensor, seed: int) -> bool:
    """Whether the posterior chance that `answer` is within ε is under one half.

    The means for which it is within ε form a convex set. If the centre of a symmetric posterior
    lies outside that set, a plane through the centre has all of the set on one side.
    """
    # These import SciPy's special functions, which most experiments never need.
    from torchband._models.random_effects import RandomEffectsPosterior
    from torchband._models.summaries import is_probably_wrong
    from torchband._stopping.credible_ball import CredibleBall
    from torchband._stopping.probably_best import ProbablyBest, model_of

    evidence = history.evidence
    if isinstance(rule, ProbablyBest) and history.actions.arm_count:
        # This posterior is a mixture, which is not symmetric, so the chance comes from draws.
        posterior = RandomEffectsPosterior(evidence.by_arm, model_of(rule))
        return is_probably_wrong(posterior, int(answer), rule.epsilon, seed)
    theta, means = evidence.estimate, None
    if not rule.assumes_linear(history.actions):
        means = history.tally.means.unsqueeze(1)
    elif prior_precision := getattr(rule, "prior_precision", 0):
        theta = CredibleBall(evidence, prior_precision, rule.delta).center
    if means is None and not evidence.determined:
        return False
    return float(rule.loss(answer, Truth(theta, means, {}, history.actions))) > rule.epsilon


def _contradiction_message(before: ExperimentState, after: ExperimentState) -> str:
    outcome = "`done` and `answer` keep that certificate"
    if after.certificate is not before.certificate:
        outcome = "`answer` has changed to another that the rule now certifies"
    return (
        "later rows contradict the answer that was certified: it is now more likely than not to "
        f"be off by more than epsilon; {outcome}, so check for a mistyped reward or for drift "
        "before you rely on it"
    )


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
