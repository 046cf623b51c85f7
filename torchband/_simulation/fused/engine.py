"""Lays a tile out for the kernel, and reads the results back."""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from torchband._estimation import thresholds
from torchband._linalg.principal_axes import NEWTON_STEPS
from torchband._policies.reward_seeking import OFUL
from torchband._simulation.fused import kernel, scope
from torchband._simulation.fused.lanes import WIDTH
from torchband._simulation.fused.state import GRAM, LIVE, SCALARS, Records, Rule, Settings, Trials
from torchband._simulation.job import Job, Outcome
from torchband._simulation.streams import BLOCK_TRIALS, CHUNK_ROUNDS
from torchband._stopping.evidence import pivot_rounding
from torchband._stopping.rules import rho_scale

# One call of the kernel takes at most so many rounds and multiply-adds: a fraction of a second.
_LONGEST_CALL, _CALL_BUDGET = 768, 2**28
# A kernel for one d is a quarter faster, and takes seconds to compile.
_MOST_UNROLLED, _LARGE_JOB = 8, 10**8


class FusedEngine:
    name, threaded = "fused", True

    def __init__(self, job: Job) -> None:
        self._job, self._settings, self._rule = job, _settings(job), _rule(job)
        dim = job.actions.dim
        state = dim if job.isotropic else dim**2
        cost = state * (8 * dim if isinstance(job.policy, OFUL) else 3) + 16 * job.draws
        # Costly trials come in smaller tiles, so that a few hundred still fill the threads.
        largest = BLOCK_TRIALS if cost < 2**11 else BLOCK_TRIALS // 4 if cost < 2**18 else WIDTH
        self.tile_size = min(largest, -(-job.trials // WIDTH) * WIDTH)
        self.stride = max(
            1, min(_LONGEST_CALL // (1 + job.draws), _CALL_BUDGET // (cost * BLOCK_TRIALS))
        )
        drawn = 2 * BLOCK_TRIALS * (CHUNK_ROUNDS + self.stride * (1 + job.draws))
        numbers = self.tile_size * (12 * dim + (2 if job.stop is None else 7) * state) + drawn
        self.tile_bytes = numbers * job.dtype.itemsize

    def prepare(self) -> None:
        """Compile the kernel, or load it from disk, where Ctrl-C can interrupt that."""
        job = self._job
        theta = torch.zeros(WIDTH, job.actions.dim, dtype=job.dtype, device="cpu")
        tile = self.start(theta, theta[:, 0].bool())
        # If the disk refuses the compiled kernel, it is still in memory.
        with contextlib.suppress(OSError):
            tile.advance(0, theta.new_zeros(1, WIDTH), theta.new_zeros(1, job.draws, WIDTH))

    def start(self, theta: Tensor, live: Tensor) -> "FusedTile":
        return FusedTile(self._job, self._settings, self._rule, theta, live)


class FusedTile:
    def __init__(
        self, job: Job, settings: Settings, rule: Rule, theta: Tensor, live: Tensor
    ) -> None:
        self._job, self._settings, self._rule = job, settings, rule
        groups, dim = len(theta) // WIDTH, job.actions.dim
        worth_compiling = dim <= _MOST_UNROLLED and job.trials * job.rounds >= _LARGE_JOB
        self._unroll = (0,) * dim if worth_compiling else ()
        rows = 0 if job.isotropic else dim

        def zeros(*shape: int, dtype: torch.dtype = job.dtype) -> np.ndarray:
            # From torch, whose memory is aligned for the widest registers.
            return torch.zeros(*shape, WIDTH, dtype=dtype, device="cpu").numpy()

        self._trials = trials = Trials(
            theta=zeros(groups, dim),
            error=zeros(groups, dim),
            columns=zeros(groups, rows, dim),
            axes=zeros(groups, dim if isinstance(job.policy, OFUL) else 0, dim),
            aim=zeros(groups, dim),
            scalars=zeros(groups, len(SCALARS)),
            scratch=zeros(5, dim),
        )
        trials.theta[:] = theta.numpy().reshape(groups, WIDTH, dim).swapaxes(1, 2)
        trials.error[:] = -trials.theta
        trials.columns[:] = job.prior_root.numpy().T[:rows, :, None]
        trials.scalars[:, LIVE] = live.numpy().reshape(groups, WIDTH)
        self._records = None
        if job.stop is not None:
            self._records = Records(
                recent=zeros(groups, GRAM + rows, dim),
                totals=zeros(groups, GRAM + rows, dim, dtype=torch.float64),
                stop_time=zeros(groups, dtype=torch.float64),
                error=zeros(groups, dim, dtype=torch.float64),
                estimate=zeros(groups, dim, dtype=torch.float64),
                scratch=zeros(GRAM + rows, dim, dtype=torch.float64),
            )

    def advance(self, start: int, noise: Tensor, normals: Tensor) -> Tensor:
        sums = np.zeros((len(noise), 3))
        kernel.advance(
            self._unroll,
            self._settings,
            self._trials,
            self._rule,
            self._records,
            start,
            _grouped(noise),
            _grouped(normals),
            *_schedule(self._job, range(start + 1, start + len(noise) + 1)),
            sums,
        )
        return torch.from_numpy(sums)

    def finished(self) -> bool:
        return self._records is not None and not self._trials.scalars[:, LIVE].any()

    def outcome(self) -> Outcome:
        job, error, records = self._job, _by_trial(self._trials.error), self._records
        if job.stop is None or records is None:
            return Outcome(error, error.new_zeros(len(error), dtype=torch.int64), None)
        stop_time = torch.from_numpy(records.stop_time).flatten().long()
        error = torch.where(stop_time.unsqueeze(-1) > 0, _by_trial(records.error), error)
        return Outcome(error, stop_time, job.stop._guess(_by_trial(records.estimate), job.actions))


def _grouped(tensor: Tensor) -> np.ndarray:
    *lead, size = tensor.shape
    return np.ascontiguousarray(tensor.numpy()).reshape(*lead, size // WIDTH, WIDTH)


def _by_trial(vectors: np.ndarray) -> Tensor:
    return torch.from_numpy(vectors).mT.flatten(0, 1)


def _schedule(job: Job, counts: range) -> tuple[np.ndarray, np.ndarray]:
    """After which rounds the rule is asked, and the floor on the noise's energy at each."""
    checks, floors = np.zeros(len(counts), dtype=bool), np.zeros(len(counts))
    if job.stop is not None:
        checks[[count - counts.start for count in job.checks.intersection(counts)]] = True
        if job.noise_std is None:
            rounds = torch.arange(counts.start, counts.stop, device="cpu")
            floors = thresholds.noise_energy_floor(rounds, job.stop.delta).numpy()
    return checks, floors


def _settings(job: Job) -> Settings:
    oful, limits = job.policy if isinstance(job.policy, OFUL) else OFUL(), torch.finfo(job.dtype)
    return Settings(
        policy=scope.POLICIES.index(type(job.policy)),
        rule=scope.RULES.index(type(job.stop)),
        isotropic=job.isotropic,
        noise_std=-1.0 if job.noise_std is None else job.noise_std,
        regularizer_norm=job.regularizer.largest_eigenvalue,
        radius_level=-2 * math.log(oful.delta),
        radius_bias=job.regularizer.largest_eigenvalue**0.5 * oful.norm_bound,
        eps=limits.eps,
        tiny=limits.tiny,
        newton_steps=NEWTON_STEPS[job.dtype],
    )


def _rule(job: Job) -> Rule:
    if job.stop is None:
        return Rule(*[0.0] * len(Rule._fields))
    delta = thresholds.set_delta(job.stop.delta, noise_known=job.noise_std is not None)
    return Rule(
        epsilon=job.stop.epsilon,
        set_level=-2 * math.log(delta),
        projection_level=-2 * math.log(thresholds.PROJECTION_SHARE * job.stop.delta),
        rho_scale=rho_scale(job.actions.dim, delta),
        pivot_rounding=pivot_rounding(job.dtype, job.actions.dim),
    )
