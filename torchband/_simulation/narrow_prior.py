"""Warns when a policy has stopped exploring because it took θ to be far smaller than it is."""

import warnings

from torch import Tensor

from torchband._policies.reward_seeking import OFUL, Thompson
from torchband._simulation.job import Job

# A prior is far too narrow if θ is this many times its width.
_TOO_NARROW = 5
# A run's second half adds 0.41 of the first half's regret under √t growth, and 1 under linear.
_NEARLY_LINEAR = 2 / 3


def warn_of_narrow_prior(job: Job, theta: Tensor, regret: Tensor) -> None:
    """Warn if the prior is far too narrow and regret still grows almost linearly.

    A weight of exploration that the user chose, `scale` or `alpha`, is taken to be meant.
    """
    half = job.rounds // 2
    if job.class_rows is not None or regret.is_meta or not half:
        return
    cause = _cause(job, theta)
    if cause is None:
        return
    first_half = regret[half - 1]
    second_half = regret[2 * half - 1] - first_half
    if second_half > _NEARLY_LINEAR * first_half:
        warnings.warn(
            f"{type(job.policy).__name__}'s regret is still growing almost linearly, and it may "
            f"never try the best action: {cause}",
            stacklevel=3,
        )


def _cause(job: Job, theta: Tensor) -> str | None:
    """How the policy's prior is too narrow and what to pass instead, or None if it is not."""
    policy = job.policy
    noise_std = job.bandit.subgaussian_constant
    if type(policy) is Thompson and policy.scale is None and noise_std > 0:
        # The root mean square of θ's coordinates, in standard deviations of N(0, σ²W₀⁻¹).
        whitened = theta @ job.regularizer.factor.to(theta).T
        ratio = float(whitened.square().mean().sqrt()) / noise_std
        if ratio > _TOO_NARROW:
            regularizer = (noise_std / float(theta.abs().max())) ** 2
            return (
                f"its prior N(0, σ²W₀⁻¹) is about {ratio:.0f} times too narrow for θ; pass "
                f"regularizer={regularizer:.2g}, which is σ² over the largest θᵢ², or give "
                "Thompson a larger scale"
            )
    if type(policy) is OFUL:
        norm = float(theta.norm(dim=-1).max())
        if norm > _TOO_NARROW * policy.norm_bound > 0:
            return (
                f"its prior bound on ‖θ‖ is {policy.norm_bound:g}, but ‖θ‖ reaches {norm:.3g}; "
                "pass a norm_bound of at least that"
            )
    return None
