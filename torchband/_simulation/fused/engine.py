"""Lays a tile out for the kernel, and reads the results back."""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from torchband._arithmetic import round_up
from torchband._estimation import thresholds
from torchband._linalg.principal_axes import NEWTON_STEPS
from torchband._policies.reward_seeking import OFUL
from torchband._simulation.fused import kernel, scope
from torchband._simulation.fused.lanes import WIDTH
from torchband._simulation.fused.state import (
    GRAM,
    LIVE,
    SCALARS,
    Records,
    Settings,
    Stretch,
    Trials,
)
from torchband._simulation.fused.stop_checks import StopChecks
from torchband._simulation.job import Job, Outcome
from torchband._simulation.streams import BLOCK_TRIALS, CHUNK_ROUNDS, Streams
from torchband._stopping.confidence_rule import ConfidenceRule
from torchband._stopping.gate import Gate, gate_for
from torchband._worlds.truth import Truth

# One call of the kernel takes at most so many rounds and multiply-adds: a fraction of a second.
_LONGEST_CALL = 768
_CALL_BUDGET = 2**28
# A kernel for one d is a quarter faster, and takes seconds to compile.
_MOST_UNROLLED = 8
_LARGE_JOB = 10**8


class FusedEngine:
    name = "fused"
    threaded = True

    def __init__(self, job: Job) -> None:
        self._job = job
        self._settings = _settings(job)
        dim = job.actions.dim
        state = dim if job.isotropic else dim**2
        cost = state * (8 * dim if isinstance(job.policy, OFUL) else 3) + 16 * job.draws
        # Costly trials come in smaller tiles, so that a few hundred still fill the threads.
        largest = BLOCK_TRIALS if cost < 2**11 else BLOCK_TRIALS // 4 if cost < 2**18 else WIDTH
        self.tile_size = min(largest, round_up(job.trials, WIDTH))
        self.stride = max(
            1, min(_LONGEST_CALL // (1 + job.draws), _CALL_BUDGET // (cost * BLOCK_TRIALS))
        )
        drawn = 2 * BLOCK_TRIALS * (CHUNK_ROUNDS + self.stride * (1 + job.draws))
        numbers = self.tile_size * (12 * dim + (2 if job.stop is None else 7) * state) + drawn
        self.tile_bytes = numbers * job.dtype.itemsize

    def prepare(self) -> None:
        """Compile the kernel, or load it from disk, where Ctrl-C can interrupt that."""
        streams = Streams(self._job, range(WIDTH))
        tile = self.start(streams.truth(), streams.live())
        # If the disk refuses the compiled kernel, it is still in memory.
        with contextlib.suppress(OSError):
            tile.advance(*next(streams.rounds(1)))

    def start(self, truth: Truth, live: Tensor) -> "FusedTile":
        return FusedTile(self._job, self._settings, truth.theta, live)


class FusedTile:
    def __init__(self, job: Job, settings: Settings, theta: Tensor, live: Tensor) -> None:
        self._job = job
        self._settings = settings
        dim = job.actions.dim
        worth_compiling = dim <= _MOST_UNROLLED and job.trials * job.rounds >= _LARGE_JOB
        self._unroll = (0,) * dim if worth_compiling else ()
        self._trials = _first_trials(job, theta, live)
        self._records = None
        self._checks = None
        if job.stop is not None:
            self._records = _empty_records(job, len(theta) // WIDTH)
            self._checks = StopChecks(job, job.stop, theta, self._trials, self._records)

    def advance(self, start: int, noise: Tensor, normals: Tensor) -> Tensor:
        checks, floors = _schedule(self._job, range(start + 1, start + len(noise) + 1))
        stretch = Stretch(
            start=start,
            noise=_grouped(noise),
            normals=_grouped(normals),
            checks=checks,
            energy_floors=floors,
            sums=np.zeros((len(noise), 3)),
        )
        played = 0
        while played < len(noise):
            played, hopeful = kernel.advance(
                self._unroll, self._settings, self._trials, self._records, stretch, played
            )
            if hopeful and self._checks is not None:
                self._checks.check(start + played)
        return torch.from_numpy(stretch.sums)

    def finished(self) -> bool:
        return self._checks is not None and not self._trials.scalars[:, LIVE].any()

    def outcome(self) -> Outcome:
        if self._checks is None:
            return Outcome(torch.from_numpy(self._trials.error).mT.flatten(0, 1))
        return self._checks.outcome()


def _zeros(dtype: torch.dtype, *shape: int) -> np.ndarray:
    # From torch, whose memory is aligned for the widest registers.
    return torch.zeros(*shape, WIDTH, dtype=dtype, device="cpu").numpy()


def _first_trials(job: Job, theta: Tensor, live: Tensor) -> Trials:
    groups = len(theta) // WIDTH
    dim = job.actions.dim
    rows = 0 if job.isotropic else dim
    trials = Trials(
        theta=_zeros(job.dtype, groups, dim),
        error=_zeros(job.dtype, groups, dim),
        columns=_zeros(job.dtype, groups, rows, dim),
        axes=_zeros(job.dtype, groups, dim if isinstance(job.policy, OFUL) else 0, dim),
        aim=_zeros(job.dtype, groups, dim),
        scalars=_zeros(job.dtype, groups, len(SCALARS)),
        scratch=_zeros(job.dtype, 5, dim),
    )
    trials.theta[:] = theta.numpy().reshape(groups, WIDTH, dim).swapaxes(1, 2)
    trials.error[:] = -trials.theta
    trials.columns[:] = job.prior_root.numpy().T[:rows, :, None]
    trials.scalars[:, LIVE] = live.numpy().reshape(groups, WIDTH)
    return trials


def _empty_records(job: Job, groups: int) -> Records:
    dim = job.actions.dim
    rows = 0 if job.isotropic else dim
    return Records(
        recent=_zeros(job.dtype, groups, GRAM + rows, dim),
        totals=_zeros(torch.float64, groups, GRAM + rows, dim),
        hopeful=_zeros(torch.float64, groups),
        estimate=_zeros(torch.float64, dim),
        spectrum=_zeros(torch.float64, dim),
        factor=_zeros(torch.float64, rows, dim),
    )


def _grouped(tensor: Tensor) -> np.ndarray:
    *lead, size = tensor.shape
    return np.ascontiguousarray(tensor.numpy()).reshape(*lead, size // WIDTH, WIDTH)


def _schedule(job: Job, counts: range) -> tuple[np.ndarray, np.ndarray]:
    """After which rounds the rule is asked, and the floor on the noise's energy at each."""
    checks = np.zeros(len(counts), dtype=bool)
    floors = np.zeros(len(counts))
    if isinstance(job.stop, ConfidenceRule):
        checks[[count - counts.start for count in job.checks.intersection(counts)]] = True
        if job.noise_std is None:
            rounds = torch.arange(counts.start, counts.stop, device="cpu")
            floors = thresholds.noise_energy_floor(rounds, job.stop.delta).numpy()
    return checks, floors


def _settings(job: Job) -> Settings:
    oful = job.policy if isinstance(job.policy, OFUL) else OFUL()
    limits = torch.finfo(job.dtype)
    gate = Gate(0.0, 0.0, 0.0)
    if isinstance(job.stop, ConfidenceRule):
        gate = gate_for(job.stop, job.actions.dim, noise_known=job.noise_std is not None)
    return Settings(
        policy=scope.POLICIES.index(type(job.policy)),
        isotropic=job.isotropic,
        noise_std=-1.0 if job.noise_std is None else job.noise_std,
        regularizer_norm=job.regularizer.largest_eigenvalue,
        radius_level=-2 * math.log(oful.delta),
        radius_bias=job.regularizer.largest_eigenvalue**0.5 * oful.norm_bound,
        eps=limits.eps,
        tiny=limits.tiny,
        newton_steps=NEWTON_STEPS[job.dtype],
        gate_level=gate.level,
        gate_base=gate.base,
        gate_slope=gate.slope,
    )
