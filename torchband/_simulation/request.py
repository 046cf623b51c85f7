"""From a user's arguments to a checked `Job`."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchband._base import checks
from torchband._base.warnings import BINARY_REWARDS, MisfitWarning
from torchband._policies.protocol import Policy, check_policy
from torchband._simulation.job import Job
from torchband._stopping.protocol import Setting, StopRule, check_stop, require_rule
from torchband._worlds.classification import ClassificationBandit
from torchband._worlds.linear import LinearBandit, RandomContextBandit, is_plainly_linear
from torchband._worlds.noise import KINDS, checked_noise, describe_noise, is_kind
from torchband._worlds.protocol import Bandit


def checked_job(**arguments: Any) -> Job:
    """A job that is ready to play, from the arguments of `outlined_job`."""
    job = outlined_job(**arguments)
    check_job(job, arguments.get("dtype", torch.float32))
    return job


def outlined_job(
    bandit: Bandit,
    policy: Policy,
    *,
    rounds: int,
    trials: int,
    regularizer: checks.ArrayLike = 1.0,
    stop: StopRule | None = None,
    known_noise: bool = True,
    seed: int = 0,
    device: checks.Device = "cpu",
    dtype: torch.dtype = torch.float32,
) -> Job:
    """A job that has passed the checks that take no time or memory. `check_job` has the rest."""
    if not isinstance(bandit, Bandit):
        raise TypeError(
            f"bandit must be a torchband.Bandit, such as a LinearBandit, got {bandit!r}"
        )
    dim = checks.integer("bandit.dim", bandit.dim)
    check_policy(policy, dim)
    require_rule(stop)
    dtype = checks.float_dtype("dtype", dtype)
    arms = _checked_arms(bandit, dim)
    arm_count = _arm_count(bandit, arms)
    if stop is not None and isinstance(bandit, ClassificationBandit):
        raise ValueError(
            "stop must be None for a ClassificationBandit, which has no θ and no best arm to "
            f"certify, got {stop}"
        )
    noise = bandit.noise if is_plainly_linear(bandit) else checked_noise(bandit.noise, KINDS)
    given_regularizer = checks.real_tensor("regularizer", regularizer).detach().cpu()
    if isinstance(bandit, ClassificationBandit):
        dtype = dtype if _suits_float32(bandit.x, given_regularizer) else torch.float64
    elif arm_count:
        dtype = torch.float64
    return Job(
        bandit=bandit,
        dim=dim,
        arms=arms,
        arm_count=arm_count,
        noise=noise,
        policy=policy,
        given_regularizer=given_regularizer,
        stop=stop,
        known_noise=known_noise,
        noise_std=_told_noise_std(bandit, known_noise),
        rounds=checks.integer("rounds", rounds),
        trials=checks.integer("trials", trials),
        seed=checks.integer("seed", seed, minimum=0),
        device=checks.available_device(device),
        dtype=dtype,
    )


def check_job(job: Job, result_dtype: torch.dtype) -> None:
    """The checks that need the action set and the regularizer."""
    resolution = 4 * torch.finfo(result_dtype).eps * _largest_theta(job.bandit)
    check_stop(job.stop, Setting(job.actions, job.noise_std, describe_noise(job.noise), resolution))
    job.regularizer.require_definite("in a simulation, which reads the estimate from round 1")
    job.bandit.check(job.trials)
    _require_precision(job)
    has_bounds = job.stop is not None and job.stop.bounds is not None
    is_binary = is_kind(job.noise, "bernoulli") and job.class_rows is None
    if is_binary and not job.known_noise and not has_bounds:
        warnings.warn(BINARY_REWARDS, MisfitWarning, stacklevel=3)


def _checked_arms(bandit: Bandit, dim: int) -> Tensor | None:
    if bandit.arms is None:
        return None
    arms = checks.real_tensor("arms", bandit.arms).detach().cpu()
    if arms.ndim not in (2, 3) or 0 in arms.shape or arms.shape[-1] != dim:
        raise ValueError(
            f"arms must have shape (K, {dim}) or (n, K, {dim}), got {tuple(arms.shape)}"
        )
    return arms


def _arm_count(bandit: Bandit, arms: Tensor | None) -> int:
    if isinstance(bandit, RandomContextBandit):
        return bandit.arm_count
    if isinstance(bandit, ClassificationBandit):
        return len(bandit.classes)
    return 0 if arms is None else arms.shape[-2]


def _suits_float32(rows: Tensor, regularizer: Tensor) -> bool:
    """Whether a fit of such rows keeps about five digits in float32, judged in O(nd)."""
    if regularizer.ndim > 1 or not regularizer.numel():
        return False
    return bool(rows.norm(dim=-1).max() <= 100 * regularizer.min().sqrt())


def _told_noise_std(bandit: Bandit, known_noise: bool) -> float | None:
    # Rewards of 0 and 1 always have the sub-Gaussian constant 1/2, so it is no secret.
    if known_noise or is_kind(bandit.noise, "bernoulli"):
        return checks.non_negative("noise_std", bandit.subgaussian_constant)
    return None


def _largest_theta(bandit: Bandit) -> float:
    if isinstance(bandit, LinearBandit) and bandit.theta is not None:
        return float(bandit.theta.norm(dim=-1).max())
    return 1.0


def _require_precision(job: Job) -> None:
    limits = torch.finfo(job.dtype)
    if 0 < job.bandit.subgaussian_constant < (limits.tiny / limits.eps) ** 0.5:
        raise ValueError(
            f"noise_std must be 0 or have a square that {job.dtype} can hold, got "
            f"{job.bandit.noise_std}; rescale it"
        )
    # The first updates shrink the root from this size to about 1, and lose as many digits.
    widest = job.widest_action
    if widest * limits.eps > 2e-3 and not job.isotropic:
        remedy = "raise it" if job.dtype == torch.float64 else "raise it or use dtype=torch.float64"
        raise ValueError(
            f"regularizer must not vanish beside the actions in {job.dtype}, got xᵀW₀⁻¹x up to "
            f"{widest**2:.3g}; {remedy}"
        )
