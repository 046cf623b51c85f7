"""Stop once a good action is known, for every θ."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchband._actions.arms import Arms, as_fixed_arms, require_fixed_arms
from torchband._estimation import thresholds
from torchband._linalg.batched import direction, dot, matmul, trials_last
from torchband._linalg.triangular import inverse
from torchband._stopping.confidence_rule import Confidence, ConfidenceRule, squared_radius
from torchband._stopping.evidence import Evidence
from torchband._stopping.goal import regret_within_ball
from torchband._stopping.least_squares import LeastSquares
from torchband._stopping.protocol import Certificate, Setting
from torchband._worlds.truth import Truth

# Among arms the gaps are unknown, so δ is split between mixtures for easy and hard problems.
ARM_RHOS = (4.0, 64.0, 1024.0)


@dataclass(frozen=True)
class BestAction(ConfidenceRule):
    """Stop when the answer's reward is certified within ε of the best, for any policy and ‖θ‖.

    The answer is a unit vector on the ball, and an index among arms. Rewards must be linear in
    the features, and measured ones seldom are: see `ProbablyBest` and `ModelFreeBest`.

    Args:
        epsilon: the reward that may be given up. Among arms it may be 0.
        delta: the chance of ever certifying a wrong answer.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.TableBandit([[1, 0], [0, 1]], [0.0, 1.0], noise_std=0.1)
        >>> rule = tb.BestAction(epsilon=0.1, delta=0.05)
        >>> run = tb.simulate(bandit, tb.LinGapE(), rounds=20, trials=5, stop=rule, engine="torch")
        >>> bool(run.stopped.all()), bool(run.wrong.any())
        (True, False)
    """

    def check(self, setting: Setting) -> None:
        if setting.actions.arm_count:
            require_fixed_arms(setting.actions, self)
        else:
            self._check_direction(setting)
        super().check(setting)

    def guess(self, evidence: Evidence) -> Tensor:
        return evidence.actions.best(evidence.ridge_estimate)

    def loss(self, answer: Tensor, truth: Truth) -> Tensor:
        return truth.regret(answer)

    def _conclude(self, evidence: Evidence, confidence: Confidence) -> Certificate:
        fit = evidence.fit
        arms = as_fixed_arms(evidence.actions)
        if arms is not None:
            return _best_arm(fit, arms, confidence)
        # The r² that is needed if ‖θ‖ = σ/2. Guessing too small a norm costs less than too large.
        aim = self.epsilon * confidence.variance.sqrt() + self.epsilon**2 / 4
        radius = squared_radius(fit.factor, confidence, aim).sqrt()
        return Certificate(direction(fit.estimate), regret_within_ball(fit.estimate, radius))


def _best_arm(fit: LeastSquares, arms: Arms, confidence: Confidence) -> Certificate:
    """The leader, and the most by which a rival can beat it.

    For a rival whose features differ from the leader's by z, and least squares c,
    ⟨z, θ⟩ ≤ ⟨z, c⟩ + σ√(Λ(ρI, δ/3)·(zᵀG⁻¹z + ρ‖G⁻¹z‖²)) for each of the three ρ.
    """
    rewards = fit.estimate @ arms.features.T
    top, leader = rewards.max(dim=-1)
    estimated_lead = rewards - top.unsqueeze(-1)

    root = trials_last(inverse(fit.factor))  # G⁻¹ = root rootᵀ
    root_z = matmul(arms.differences(leader), root)
    inverse_z = matmul(root_z, root.mT)
    sampling_variance = dot(root_z, root_z)  # zᵀG⁻¹z
    mixture_variance = dot(inverse_z, inverse_z)  # ‖G⁻¹z‖²

    spectrum = confidence.spectrum_of(fit.factor)
    squared_widths = []
    for rho in ARM_RHOS:
        level = thresholds.mixture_level(spectrum, rho, confidence.delta / len(ARM_RHOS))
        squared_widths.append(level.unsqueeze(-1) * (sampling_variance + rho * mixture_variance))
    narrowest = torch.stack(squared_widths).amin(0)
    width = (confidence.variance.unsqueeze(-1) * narrowest).sqrt()

    # In a linear world a duplicate of the leader has its mean.
    greatest_lead = torch.where(arms.rivals(leader), estimated_lead + width, 0.0)
    return Certificate(leader, greatest_lead.amax(-1))
