"""Lays a job and its tiles out for the kernel."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchband._actions.arms import Arms, as_fixed_arms
from torchband._actions.decision_sets import RandomSets
from torchband._estimation.reward_range import BINARY_NOISE_STD
from torchband._linalg.batched import dot, trials_last
from torchband._linalg.principal_axes import NEWTON_STEPS
from torchband._policies import lingape
from torchband._policies.reward_seeking import OFUL, LinUCB, Thompson
from torchband._simulation import widths
from torchband._simulation.fused import scope, state
from torchband._simulation.fused.lanes import WIDTH
from torchband._simulation.job import Job
from torchband._simulation.memory import round_up
from torchband._worlds.noise import is_kind
from torchband._worlds.truth import Truth


def blank(*shape: int, dtype: torch.dtype = torch.float64) -> np.ndarray:
    """Zeros (*shape, WIDTH). From torch, whose memory is aligned for the widest registers."""
    return torch.zeros(*shape, WIDTH, dtype=dtype, device="cpu").numpy()


def grouped(rows: Tensor) -> np.ndarray:
    """(groups, ..., WIDTH), a copy of (trials, ...)."""
    lanes_last = rows.unflatten(0, (-1, WIDTH)).movedim(1, -1)
    return lanes_last.clone(memory_format=torch.contiguous_format).numpy()


def ungrouped(array: np.ndarray, lanes: np.ndarray) -> Tensor:
    """(len(lanes), ...), from an array (groups, ..., WIDTH)."""
    group, lane = np.divmod(lanes, WIDTH)
    return torch.from_numpy(array[group, ..., lane])


def live_only(trials: state.Trials) -> state.Trials:
    """The live trials in as few groups as hold them, padded with copies of the last one."""
    live = np.flatnonzero(trials.live)
    lanes = np.pad(live, (0, round_up(len(live), WIDTH) - len(live)), mode="edge")

    def regrouped(part: Any) -> Any:
        if isinstance(part, tuple):
            return type(part)(*map(regrouped, part))
        return grouped(ungrouped(part, lanes))

    result: state.Trials = regrouped(trials)
    result.live.flat[len(live) :] = 0
    return result


def distinct_arms(arms: Arms) -> np.ndarray:
    """(K,): for each arm, the first with the same features."""
    _, first, kind = np.unique(arms.vectors, axis=0, return_index=True, return_inverse=True)
    return first[kind.ravel()]


def config(job: Job) -> state.Config:
    policy = job.policy
    oful = policy if isinstance(policy, OFUL) else OFUL()
    scale = policy.scale if isinstance(policy, Thompson) else None
    radius_bias = job.regularizer.largest_eigenvalue**0.5 * oful.norm_bound
    if isinstance(policy, LinUCB):
        scale = 0.0
        radius_bias = policy.alpha
    limits = torch.finfo(job.dtype)
    return state.Config(
        policy=scope.policy_code(job),
        isotropic=job.isotropic,
        keeps_moments=job.stop is not None,
        watches_rewards=job.watches_rewards,
        noise_std=-1.0 if job.noise_std is None else job.noise_std,
        scale=-1.0 if scale is None else scale,
        binary_noise_std=BINARY_NOISE_STD,
        regularizer_norm=job.regularizer.largest_eigenvalue,
        radius_level=-2 * math.log(oful.delta),
        radius_bias=radius_bias,
        eps=limits.eps,
        tiny=limits.tiny,
    )


def true_means(job: Job, truth: Truth) -> Tensor | None:
    """(trials or 1, K) among arms."""
    arms = as_fixed_arms(job.actions)
    if arms is None:
        return None
    return arms.rewards(truth.theta) if truth.table is None else truth.table[:, 0]


def first_trials(job: Job, theta: Tensor, means: Tensor | None, live: Tensor) -> state.Trials:
    groups = len(theta) // WIDTH
    dim = job.dim

    def filled(value: float, *shape: int) -> np.ndarray:
        array = blank(groups, *shape, dtype=job.dtype)
        array.fill(value)
        return array

    def fit(root: Tensor | None) -> state.FitArrays:
        columns = filled(0, 0 if root is None else dim, dim)
        if root is not None:
            columns[:] = root.numpy().T[:, :, None]
        return state.FitArrays(grouped(-theta), columns, log_det=filled(0), objective=filled(0))

    best_reward = dot(theta, theta).sqrt() if means is None else means.amax(-1)
    return state.Trials(
        place=np.arange(len(theta)).reshape(groups, WIDTH),
        live=grouped(live.to(job.dtype)),
        theta=grouped(theta),
        best_reward=grouped(best_reward.expand(len(theta))),
        regret=blank(groups),
        fit=fit(None if job.isotropic else job.prior_root),
        flat_fit=fit(job.actions.basis.flat_root if job.policy.least_squares else None),
        moments=_moments(job, (groups,), torch.float64),
        reward_range=state.RangeArrays(filled(math.inf), filled(-math.inf), unit=filled(1)),
        aim=filled(0, dim),
        axes=filled(0, dim if job.optimistic and not job.arm_count else 0, dim),
        squared_widths=_first_widths(job, groups),
    )


def workspace(job: Job) -> state.Workspace:
    action = blank(job.dim, dtype=job.dtype)
    return state.Workspace(
        action=action,
        features=blank(job.actions.basis.rank) if job.fixed_arms else action,
        spread=blank(job.dim, dtype=job.dtype),
        gain=blank(job.dim, dtype=job.dtype),
        moments=_moments(job, (), job.dtype),
    )


def secular(job: Job) -> state.Secular:
    values, offsets, weights, gaps = blank(4, job.dim, dtype=job.dtype)
    return state.Secular(values, offsets, weights, gaps, NEWTON_STEPS[job.dtype])


def contexts(job: Job) -> state.ContextArrays:
    assert isinstance(job.actions, RandomSets)
    return state.ContextArrays(
        lengths=job.actions.lengths.numpy(),
        opening_rounds=max(job.dim, job.arm_count),
        pulls=np.zeros((job.arm_count, state.PULL_COUNTERS)),
        vectors=blank(job.arm_count, job.dim),
        choice=blank(1),
    )


class ArmLayout:
    """What all tiles share of the arms, worked out once."""

    def __init__(self, job: Job, arms: Arms) -> None:
        self._job = job
        self._arms = arms
        self._plan = widths.plan_for(job)
        # Equal arms must have equal features to the last bit.
        self._features = arms.features.numpy()[distinct_arms(arms)]

    def for_tile(self, truth: Truth, means: Tensor) -> state.ArmArrays:
        job = self._job
        noise_std = np.zeros(0) if job.plainly_linear else truth.state["noise_std"][0].numpy()
        return state.ArmArrays(
            vectors=self._arms.vectors.contiguous().numpy(),
            features=self._features,
            basis_arms=self._arms.basis_arms.numpy(),
            means=means.contiguous().numpy(),
            noise_std=noise_std.copy(),
            bernoulli=is_kind(job.noise, "bernoulli"),
            width_opening=self._plan.opening,
            width_lifetime=self._plan.lifetime,
            width_tie_break=widths.TIE_BREAK,
            pulls=np.zeros((job.arm_count, state.PULL_COUNTERS)),
            choice=blank(1),
            mean=blank(1),
            scale=blank(1),
            lingape_work=self._lingape_work(),
        )

    def _lingape_work(self) -> state.LinGapEArrays:
        job = self._job
        basis = self._arms.basis
        rank = basis.rank if scope.policy_code(job) == scope.LINGAPE else 0
        arm_count = job.arm_count if rank else 0
        return state.LinGapEArrays(
            epsilon=0.0 if job.stop is None else job.stop.epsilon,
            squarings=lingape.SQUARINGS,
            rounds_per_rho=lingape.ROUNDS_PER_RHO,
            tiny=lingape.TINY,
            basis=basis.matrix[:rank].contiguous().numpy(),
            root=blank(rank, job.dim),
            covariance=blank(rank, rank),
            rates=blank(rank, rank),
            leader=blank(rank),
            leader_influence=blank(rank),
            influence=blank(arm_count, rank),
            variances=blank(arm_count),
            difficulty=blank(arm_count),
        )


def _moments(job: Job, lead: tuple[int, ...], dtype: torch.dtype) -> state.MomentArrays:
    rank = 0 if job.stop is None else job.actions.basis.rank
    return state.MomentArrays(
        gram=blank(*lead, 0 if job.isotropic else rank, rank, dtype=dtype),
        score=blank(*lead, rank, dtype=dtype),
        energy=blank(*lead, 1, dtype=dtype),
    )


def _first_widths(job: Job, groups: int) -> np.ndarray:
    arms = as_fixed_arms(job.actions)
    if arms is None or not job.keeps_widths:
        return blank(groups, 0, dtype=job.dtype)
    # Rounding decides among arms of equal norm, so these are computed as the torch engine does.
    roots = trials_last(job.prior_root.expand(min(job.trials, WIDTH), -1, -1))
    return grouped(arms.squared_widths(roots)[0].expand(groups * WIDTH, -1))
