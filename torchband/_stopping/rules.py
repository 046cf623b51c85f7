"""Stop rules. Each turns an anytime confidence set into an answer and its certified accuracy.

docs/guarantees.md has the proofs. A mixture's precision ρ is fixed before the data, so its
choice moves the stopping time and never the error rate.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchband import _checks
from torchband._actions.arms import Arms
from torchband._actions.ball import Ball
from torchband._estimation import thresholds
from torchband._linalg.batched import direction, dot, matmul, trials_last
from torchband._linalg.triangular import diagonal, eigenvalues, inverse
from torchband._stopping.evidence import Evidence

Spectrum = Callable[[Tensor], Tensor]

# Among arms the gaps are unknown, so δ is split between mixtures for easy and hard problems.
_ARM_RHOS = (4.0, 64.0, 1024.0)
# Keeps ρ positive for noiseless rewards. A larger σ is always valid.
SMALLEST_VARIANCE = 1e-200


class Certificate(NamedTuple):
    answer: Tensor
    accuracy: Tensor
    """(trials,): the smallest ε that the data certify for the answer; infinite if none."""


def pivots(factor: Tensor) -> Tensor:
    """A cheap stand-in for `eigenvalues` that can only flatter the accuracy.

    Pivots are log-majorised by eigenvalues (Weyl), so the least is no smaller and Λ no larger.
    """
    return diagonal(factor).square()


@dataclass(frozen=True)
class StopRule(ABC):
    """What `simulate` and `Experiment` need of a rule."""

    epsilon: float
    delta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", _checks.non_negative("epsilon", self.epsilon))
        object.__setattr__(self, "delta", _checks.probability("delta", self.delta))

    @abstractmethod
    def _check(self, actions: Ball | Arms, resolution: float) -> None:
        """Raise if no data could satisfy the rule, when answers are rounded to `resolution`."""

    @abstractmethod
    def _guess(self, estimate: Tensor, actions: Ball | Arms) -> Tensor:
        """The answer that an estimate of θ suggests, with no certificate."""

    @abstractmethod
    def _loss(self, answer: Tensor, theta: Tensor, actions: Ball | Arms) -> Tensor:
        """(trials,): the quantity that the rule keeps within ε."""

    @abstractmethod
    def _target(self, variance: Any) -> Any:
        """The squared radius that the confidence ball is expected to need."""

    @abstractmethod
    def _conclude(
        self,
        data: Evidence,
        actions: Ball | Arms,
        variance: Tensor,
        delta: float,
        spectrum: Spectrum,
    ) -> Certificate:
        """The certificate, given an upper bound (trials,) on σ²."""

    def _certify(
        self,
        data: Evidence,
        actions: Ball | Arms,
        noise_std: float | None,
        spectrum: Spectrum = eigenvalues,
    ) -> Certificate:
        if noise_std is None:
            variance = thresholds.noise_variance_bound(
                spectrum(data.factor), data.residual, data.rows, self.delta
            )
        else:
            variance = torch.full_like(data.residual, noise_std**2)
        variance = torch.where(data.determined, variance.clamp_min(SMALLEST_VARIANCE), torch.inf)
        delta = thresholds.set_delta(self.delta, noise_known=noise_std is not None)
        answer, accuracy = self._conclude(data, actions, variance, delta, spectrum)
        # An infinite variance makes ρ infinite too, and their combination NaN.
        return Certificate(answer, accuracy.nan_to_num(nan=torch.inf, posinf=torch.inf))

    def _squared_radius(self, spectrum: Tensor, variance: Tensor, delta: float) -> Tensor:
        """The confidence set's longest semi-axis, squared. It grows with `variance`."""
        rho = rho_scale(spectrum.shape[-1], delta) * variance / self._target(variance)
        least = spectrum.amin(-1)
        return variance / least * thresholds.mixture_level(spectrum, rho, delta) * (1 + rho / least)


@dataclass(frozen=True)
class EstimateWithin(StopRule):
    """Stop when ‖answer − θ‖² ≤ ε is certified, under any policy and for any ‖θ‖.

    The answer is the least-squares estimate.

    Args:
        epsilon: the squared error allowed.
        delta: the chance of ever certifying a wrong answer.
    """

    def __post_init__(self) -> None:
        _checks.positive("epsilon", self.epsilon)
        super().__post_init__()

    def _check(self, actions: Ball | Arms, resolution: float) -> None:
        _require_resolvable(self.epsilon, resolution**2)
        if actions.frame.rank < actions.dim:
            raise ValueError(
                f"EstimateWithin needs arms that span all {actions.dim} dimensions, got arms "
                f"that span {actions.frame.rank}; drop the redundant features, or use BestAction"
            )

    def _guess(self, estimate: Tensor, actions: Ball | Arms) -> Tensor:
        return estimate

    def _loss(self, answer: Tensor, theta: Tensor, actions: Ball | Arms) -> Tensor:
        return dot(answer - theta, answer - theta)

    def _target(self, variance: Any) -> Any:
        return self.epsilon

    def _conclude(
        self,
        data: Evidence,
        actions: Ball | Arms,
        variance: Tensor,
        delta: float,
        spectrum: Spectrum,
    ) -> Certificate:
        factor, estimate = data.factor, data.estimate
        if isinstance(actions, Arms):  # ε is a distance in the user's own coordinates
            factor, estimate = factor @ actions.frame.matrix, estimate @ actions.frame.inverse.T
        return Certificate(estimate, self._squared_radius(spectrum(factor), variance, delta))


@dataclass(frozen=True)
class BestAction(StopRule):
    """Stop when the answer's reward is certified within ε of the best, for any policy and ‖θ‖.

    The answer is a unit vector on the ball, and an index among arms.

    Args:
        epsilon: the reward that may be given up. Among arms it may be 0.
        delta: the chance of ever certifying a wrong answer.
    """

    def _check(self, actions: Ball | Arms, resolution: float) -> None:
        if isinstance(actions, Ball):
            _checks.positive("epsilon, on the unit ball,", self.epsilon)
            _require_resolvable(self.epsilon, resolution)

    def _guess(self, estimate: Tensor, actions: Ball | Arms) -> Tensor:
        return actions.best(estimate)

    def _loss(self, answer: Tensor, theta: Tensor, actions: Ball | Arms) -> Tensor:
        return dot(actions.vector(actions.best(theta)) - actions.vector(answer), theta)

    def _target(self, variance: Any) -> Any:
        # Right for ‖θ‖ = σ/2. Guessing too small a norm costs less than guessing too large.
        return self.epsilon * variance**0.5 + self.epsilon**2 / 4

    def _conclude(
        self,
        data: Evidence,
        actions: Ball | Arms,
        variance: Tensor,
        delta: float,
        spectrum: Spectrum,
    ) -> Certificate:
        if isinstance(actions, Arms):
            return _best_arm(data, actions, variance, delta, spectrum(data.factor))
        radius = self._squared_radius(spectrum(data.factor), variance, delta).sqrt()
        norm = dot(data.estimate, data.estimate).sqrt()
        regret = torch.where(radius < 2 * norm, radius**2 / (2 * norm), 2 * (radius - norm))
        return Certificate(direction(data.estimate), regret)


RULES: dict[str, type[StopRule]] = {"estimate": EstimateWithin, "best-action": BestAction}


def _best_arm(
    data: Evidence, arms: Arms, variance: Tensor, delta: float, spectrum: Tensor
) -> Certificate:
    """The leader, and the most by which any rival can beat it within the confidence sets."""
    rewards = data.estimate @ arms.features.T
    top, leader = rewards.max(dim=-1)
    root = trials_last(inverse(data.factor))
    spread = matmul(arms.differences(leader), root)
    solved = matmul(spread, root.mT)
    plain, excess = dot(spread, spread), dot(solved, solved)
    delta /= len(_ARM_RHOS)
    squared_widths = [
        thresholds.mixture_level(spectrum, rho, delta).unsqueeze(-1) * (plain + rho * excess)
        for rho in _ARM_RHOS
    ]
    widths = (variance.unsqueeze(-1) * torch.stack(squared_widths).amin(0)).sqrt()
    leads = rewards + widths - top.unsqueeze(-1)
    return Certificate(leader, torch.where(arms.rivals(leader), leads, 0.0).amax(-1))


def rho_scale(dim: int, delta: float) -> float:
    """ρ·radius²/σ² for the ρ that reaches that radius soonest when G is a multiple of I.

    With m = G/ρ, the rounds needed are proportional to (1 + 1/m)(d log(1 + m) + 2 log(1/δ)),
    which is least at the fixed point below.
    """
    ratio = 1.0
    for _ in range(50):
        ratio = math.log1p(ratio) - 2 * math.log(delta) / dim
    return dim * (1 + 1 / ratio)


def _require_resolvable(epsilon: float, least: float) -> None:
    if epsilon < least:
        raise ValueError(
            f"epsilon must be at least {least:.2g} for a θ this large, or rounding the answer "
            f"would break it, got {epsilon}; raise it, or use dtype=torch.float64"
        )


def check_stop(stop: StopRule | None, actions: Ball | Arms, resolution: float = 0.0) -> None:
    if stop is None:
        return
    if not isinstance(stop, StopRule):
        raise TypeError(f"stop must be EstimateWithin(...), BestAction(...) or None, got {stop!r}")
    stop._check(actions, resolution)
