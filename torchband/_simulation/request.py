"""From a user's arguments to a checked `Job`."""

import torch

from torchband import _checks
from torchband._actions.arms import action_set
from torchband._estimation.regularizer import Regularizer
from torchband._policies.protocol import Policy, check_policy
from torchband._simulation import memory
from torchband._simulation.bandit import LinearBandit
from torchband._simulation.job import Job
from torchband._stopping.rules import StopRule, check_stop


def checked_job(
    bandit: LinearBandit,
    policy: Policy,
    *,
    rounds: int,
    trials: int,
    regularizer: _checks.ArrayLike,
    seed: int,
    device: _checks.Device,
    dtype: torch.dtype,
    stop: StopRule | None = None,
    known_noise: bool = True,
) -> Job:
    if not isinstance(bandit, LinearBandit):
        raise TypeError(f"bandit must be a LinearBandit, got {type(bandit).__name__}")
    check_policy(policy, bandit.dim)
    device, dtype = _checks.available_device(device), _checks.float_dtype("dtype", dtype)
    memory.require(torch.device("cpu"), {f"dim={bandit.dim}": 32 * bandit.dim**2})
    job = Job(
        bandit=bandit,
        policy=policy,
        actions=action_set(bandit.dim, bandit.arms, device),
        regularizer=Regularizer.parse(regularizer, bandit.dim),
        stop=stop,
        noise_std=bandit.subgaussian_constant if known_noise else None,
        rounds=_checks.integer("rounds", rounds),
        trials=_checks.integer("trials", trials),
        seed=_checks.integer("seed", seed, minimum=0),
        device=device,
        dtype=dtype if bandit.arms is None else torch.float64,
    )
    largest = 1.0 if bandit.theta is None else float(bandit.theta.norm(dim=-1).max())
    check_stop(stop, job.actions, resolution=4 * torch.finfo(dtype).eps * largest)
    _check_job(job)
    return job


def _check_job(job: Job) -> None:
    job.regularizer.require_definite("in a simulation, which reads the estimate from round 1")
    theta, noise, arms = job.bandit.theta, job.bandit.noise, job.bandit.arms
    if theta is not None and theta.ndim == 2 and len(theta) != job.trials:
        raise ValueError(f"trials must equal the {len(theta)} rows of theta, got {job.trials}")
    if job.stop and job.noise_std is None and not (isinstance(noise, str) and noise == "gaussian"):
        raise ValueError(
            "noise must be 'gaussian' for a stop rule with known_noise=False, as its guarantee "
            f"needs that, got {repr(noise) if isinstance(noise, str) else 'residuals'}"
        )
    limits = torch.finfo(job.dtype)
    if 0 < job.bandit.noise_std < (limits.tiny / limits.eps) ** 0.5:
        raise ValueError(
            f"noise_std must be 0 or have a square that {job.dtype} can hold, got "
            f"{job.bandit.noise_std}; rescale it"
        )
    # The first updates cancel a root of this size down to about 1.
    root = job.regularizer.root
    widest = (root if arms is None else arms.double() @ root).norm(dim=-1).max().item()
    if widest * limits.eps > 2e-3 and not job.isotropic:
        raise ValueError(
            f"regularizer must not vanish beside the actions in {job.dtype}, got xᵀW₀⁻¹x up to "
            f"{widest**2:.3g}; raise it{' or use dtype=torch.float64' * (job.dtype.itemsize < 8)}"
        )
