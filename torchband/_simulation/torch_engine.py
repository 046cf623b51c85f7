"""The torch engine: any policy on any device, with no host read but at stop checks."""

from itertools import pairwise

import torch
from torch import Tensor

from torchband._actions.arms import Arms
from torchband._linalg.batched import trials_last
from torchband._policies.protocol import require_inside_ball
from torchband._policies.reward_seeking import OFUL
from torchband._simulation import memory
from torchband._simulation.compiling import compiled_stretch, require_steady_state
from torchband._simulation.job import Job, Outcome
from torchband._simulation.runner import one_thread
from torchband._simulation.streams import BLOCK_TRIALS, CHUNK_ROUNDS, Streams
from torchband._simulation.torch_referee import Referee
from torchband._simulation.torch_round import Play, Round, in_turn

# Large enough to hide the cost of a torch call, small enough to stay in the cache.
_CPU_TILE_TRIALS, _CPU_TILE_BYTES = 2**15, 2**25
_COMPILED_TILE_TRIALS = 2**13  # a whole stretch of rounds is then one call


class TorchEngine:
    name = "torch"

    def __init__(self, job: Job, compile: bool, processes: int) -> None:
        self._job, self._round, self._compiled = job, Round(job), None
        self.threaded = job.device.type == "cpu"
        self.stride = 64 if compile and self.threaded else 8
        if compile:
            self._compiled = compiled_stretch(self._round.play, self.stride, job.device)
        working = _working_bytes(job)
        drawn = 3 * (CHUNK_ROUNDS + self.stride * job.draws) * job.dtype.itemsize
        if self.threaded:
            self.tile_size = _cpu_tile_size(job, working, compile)
        else:
            most = max(1, memory.capacity(job.device) // 4 // (working + drawn))
            self.tile_size = -(-job.trials // max(-(-job.trials // most), processes))
        self.tile_bytes = self.tile_size * working + (self.tile_size + 2 * BLOCK_TRIALS) * drawn

    def prepare(self) -> None:
        """Play one round of two trials, so that a policy's mistakes raise plainly and early."""
        job = self._job
        theta = trials_last(torch.zeros(2, job.actions.dim, dtype=job.dtype, device=job.device))
        world, carry = self._round.begin(theta, theta[:, 0])
        first_state = dict(carry.policy_state)
        carry, _ = self._round.play(world, carry, theta[:, 0], theta.new_ones(2, job.draws))
        if self._compiled is not None:
            require_steady_state(job.policy, first_state, carry.policy_state)
            if self.threaded:
                self._compile_for_workers()

    def start(self, theta: Tensor, live: Tensor) -> "TorchTile":
        return TorchTile(self._job, self._round, self._compiled, theta, live)

    def _compile_for_workers(self) -> None:
        """In this thread, where Ctrl-C can interrupt, but under the workers' settings."""
        with one_thread(), torch.inference_mode(False), torch.no_grad():
            streams = Streams(self._job, range(self.tile_size))
            theta = streams.theta()
            tile = self.start(theta, torch.ones_like(theta[:, 0], dtype=torch.bool))
            tile.advance(*next(streams.rounds(1)))


class TorchTile:
    def __init__(
        self, job: Job, round: Round, compiled: Play | None, theta: Tensor, live: Tensor
    ) -> None:
        self._job, self._compiled, self._play = job, compiled, compiled or in_turn(round.play)
        self._world, self._carry = round.begin(theta, live)
        self._referee = None if job.stop is None else Referee(job, job.stop, theta, live)

    def advance(self, start: int, noise: Tensor, normals: Tensor) -> Tensor:
        referee, rows = self._referee, []
        if referee is not None:
            if self._may_shrink and referee.remaining < 0.8 * len(referee.playing):
                self._check_actions()
                kept = referee.drop_stopped()
                self._world, self._carry = self._world.of(kept), self._carry.of(kept)
            if len(referee.playing) < noise.shape[-1]:
                noise, normals = noise[..., referee.playing], normals[..., referee.playing]
        checks = [n for n in range(1, len(noise) + 1) if start + n in self._job.checks]
        for first, end in pairwise(sorted({0, *checks, len(noise)})):
            self._carry, sums = self._play(
                self._world, self._carry, noise[first:end], normals[first:end]
            )
            rows.append(sums)
            if referee is not None and end in checks:
                self._carry = referee.check(self._carry)
        return torch.cat(rows)

    def finished(self) -> bool:
        return self._referee is not None and self._referee.remaining == 0

    def outcome(self) -> Outcome:
        self._check_actions()
        if self._referee is not None:
            return self._referee.outcome(self._carry)
        never = torch.zeros_like(self._carry.live, dtype=torch.int64)
        return Outcome(self._carry.fit.error, never, None, self._carry.pulls)

    @property
    def _may_shrink(self) -> bool:
        """A compiled round would have to be compiled again for each new size."""
        return self._compiled is None and not self._carry.policy_state

    def _check_actions(self) -> None:
        if self._carry.squared_norms is not None:
            require_inside_ball(self._job.policy, self._carry.squared_norms)


def _cpu_tile_size(job: Job, working: int, compile: bool) -> int:
    """Independent of threads and processes, so that those cannot change any rounding."""
    most = _COMPILED_TILE_TRIALS if compile else _CPU_TILE_TRIALS
    tiles = -(-job.trials // max(1, min(most, _CPU_TILE_BYTES // working)))
    # Threads with short torch calls only fight over the interpreter. OFUL's eigh is long.
    effort = job.trials * working * (64 if compile or isinstance(job.policy, OFUL) else 1)
    tiles += tiles % 2 if effort > _CPU_TILE_BYTES // 2 else 0
    size = -(-job.trials // tiles)
    # Compiled loops are a little faster when every row starts on a cache line.
    return size + -size % 16 if compile and size > BLOCK_TRIALS else size


def _working_bytes(job: Job) -> int:
    """For one trial: its state, and the temporaries that are alive at once."""
    dim = job.actions.dim
    vectors = 16
    if not job.isotropic:
        vectors += (4 if job.stop is None else 10) * dim
    if isinstance(job.actions, Arms):
        vectors += 6 * len(job.actions)
    return vectors * dim * job.dtype.itemsize
