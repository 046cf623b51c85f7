"""Rules that turn an anytime confidence set for θ into a certificate.

docs/guarantees.md has the proofs. A mixture's precision ρ is fixed before the data, so its
choice moves the stopping time and never the error rate.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchband._actions.protocol import ActionSet
from torchband._estimation import thresholds
from torchband._linalg.triangular import diagonal, eigenvalues
from torchband._models.record import SMALLEST_VARIANCE
from torchband._stopping.evidence import Evidence
from torchband._stopping.goal import Goal
from torchband._stopping.protocol import Certificate, Setting


class Confidence(NamedTuple):
    """What sizes the confidence set about least squares, for a known or an unknown σ."""

    variance: Tensor
    """(trials,): an upper bound on σ²; infinite while there is none."""
    delta: float
    """What is left of δ for the set itself."""
    spectrum_of: Callable[[Tensor], Tensor]
    """From a factor of G to its eigenvalues, or to a stand-in for them."""


@dataclass(frozen=True)
class ConfidenceRule(Goal):
    reads_tally = False

    def assumes_linear(self, actions: ActionSet) -> bool:
        return True

    def check(self, setting: Setting) -> None:
        if setting.noise_std is None and setting.noise not in (None, "gaussian"):
            raise ValueError(
                "noise must be 'gaussian' for a stop rule with known_noise=False, as its guarantee "
                f"needs that, got {setting.noise!r}"
            )

    def screen(self, evidence: Evidence) -> Tensor:
        return self._certificate(evidence, _pivots).accuracy <= self.epsilon

    def certify(self, evidence: Evidence) -> Certificate:
        answer, accuracy = self._certificate(evidence, eigenvalues)
        return Certificate(evidence.where_determined(answer, self.guess(evidence)), accuracy)

    @abstractmethod
    def _conclude(self, evidence: Evidence, confidence: Confidence) -> Certificate:
        """The answer, and the most that its loss reaches within the confidence set."""

    def _certificate(
        self, evidence: Evidence, spectrum_of: Callable[[Tensor], Tensor]
    ) -> Certificate:
        fit = evidence.fit
        spectrum_of = cache(spectrum_of)  # the noise's bound and the set mostly need the same one
        if evidence.noise_std is None:
            spectrum = spectrum_of(fit.factor)
            variance = thresholds.noise_variance_bound(
                spectrum, fit.residual, evidence.rows, self.delta
            )
            bounded = fit.determined & evidence.scattered
        else:
            variance = torch.full_like(fit.residual, evidence.noise_std).square()
            bounded = fit.determined
        confidence = Confidence(
            variance=torch.where(bounded, variance.clamp_min(SMALLEST_VARIANCE), torch.inf),
            delta=thresholds.set_delta(self.delta, noise_known=evidence.noise_std is not None),
            spectrum_of=spectrum_of,
        )
        answer, accuracy = self._conclude(evidence, confidence)
        # An infinite variance makes ρ infinite too, and their combination NaN.
        return Certificate(answer, accuracy.nan_to_num(nan=torch.inf, posinf=torch.inf))


def squared_radius(factor: Tensor, confidence: Confidence, aim: Tensor | float) -> Tensor:
    """r² = σ²Λ(ρI, δ)(g + ρ)/g², of the ball that holds the set. It grows with σ.

    g is the least eigenvalue of G, and ρ is tuned to reach r² = `aim` soonest.
    """
    spectrum = confidence.spectrum_of(factor)
    least = spectrum.amin(-1)
    rho = _rho_scale(spectrum.shape[-1], confidence.delta) * confidence.variance / aim
    level = thresholds.mixture_level(spectrum, rho, confidence.delta)
    return confidence.variance / least * level * (1 + rho / least)


def least_level(dim: int, delta: float) -> float:
    """A constant that r²g/σ² never falls below, whatever G and ρ are."""
    return dim * (1 + _best_ratio(dim, delta, start=0.0))


@cache
def _rho_scale(dim: int, delta: float) -> float:
    """ρr²/σ² for the ρ that reaches the radius r soonest when G is a multiple of I."""
    return dim * (1 + 1 / _best_ratio(dim, delta, start=1.0))


def _best_ratio(dim: int, delta: float, start: float) -> float:
    """The m = g/ρ that minimises (1 + 1/m)(d log(1 + m) + 2 log(1/δ)), where that is d(1 + m).

    The iteration approaches m from the side on which it starts.
    """
    ratio = start
    for _ in range(50):
        ratio = math.log1p(ratio) - 2 * math.log(delta) / dim
    return ratio


def _pivots(factor: Tensor) -> Tensor:
    """A cheap stand-in for `eigenvalues`, with which the accuracy can only look better.

    Pivots are log-majorised by eigenvalues (Weyl), so the least is no smaller and Λ no larger.
    """
    return diagonal(factor).square()
