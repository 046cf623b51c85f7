"""The torch engine: any policy on any device, with no host read but at stop checks."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchband._actions.arms import Arms
from torchband._linalg.batched import trials_last
from torchband._policies.protocol import require_inside_ball
from torchband._simulation import memory
from torchband._simulation.compiling import compiled
from torchband._simulation.job import Job, Outcome
from torchband._simulation.streams import BLOCK_TRIALS, CHUNK_ROUNDS
from torchband._simulation.torch_referee import Referee
from torchband._simulation.torch_round import Carry, Round

# Large enough to hide the cost of a torch call, small enough to stay in the cache.
_CPU_TILE_TRIALS, _CPU_TILE_BYTES = 2**15, 2**25


class TorchEngine:
    name, stride = "torch", 8

    def __init__(self, job: Job, compile: bool, processes: int) -> None:
        self._job, self._round = job, Round(job)
        self._play = compiled(self._round.play, job.device) if compile else self._round.play
        self.threaded = job.device.type == "cpu" and not compile
        working = _working_bytes(job)
        drawn = 3 * (CHUNK_ROUNDS + self.stride * job.draws) * job.dtype.itemsize
        if job.device.type == "cpu":
            # Independent of threads and processes, so that those cannot change any rounding.
            tiles = -(-job.trials // max(1, min(_CPU_TILE_TRIALS, _CPU_TILE_BYTES // working)))
            tiles += tiles % 2 if job.trials * working > _CPU_TILE_BYTES // 16 else 0
        else:
            share = memory.capacity(job.device) // 4
            tiles = max(-(-job.trials // max(1, share // (working + drawn))), processes)
        self.tile_size = -(-job.trials // tiles)
        self.tile_bytes = self.tile_size * working + (self.tile_size + 2 * BLOCK_TRIALS) * drawn

    def prepare(self) -> None:
        """Play one round of two trials, so that a policy's mistakes raise plainly and early."""
        job = self._job
        theta = trials_last(torch.zeros(2, job.actions.dim, dtype=job.dtype, device=job.device))
        world, carry = self._round.begin(theta, theta[:, 0])
        self._round.play(world, carry, theta[:, 0], theta.new_ones(2, job.draws))

    def start(self, theta: Tensor, live: Tensor) -> "TorchTile":
        return TorchTile(self._job, self._round, self._play, theta, live)


class TorchTile:
    def __init__(
        self,
        job: Job,
        round: Round,
        play: Callable[..., tuple[Carry, Tensor]],
        theta: Tensor,
        live: Tensor,
    ) -> None:
        self._job, self._play = job, play
        self._world, self._carry = round.begin(theta, live)
        self._referee = None if job.stop is None else Referee(job, job.stop, theta, live)

    def advance(self, start: int, noise: Tensor, normals: Tensor) -> Tensor:
        rows = []
        for played, (eta, draws) in enumerate(zip(noise, normals.mT, strict=True), start + 1):
            self._carry, sums = self._play(self._world, self._carry, eta, draws)
            rows.append(sums)
            if self._referee is not None and played in self._job.checks:
                self._carry = self._referee.check(self._carry)
        return torch.stack(rows)

    def finished(self) -> bool:
        return self._referee is not None and self._referee.remaining == 0

    def outcome(self) -> Outcome:
        carry, referee = self._carry, self._referee
        if carry.squared_norms is not None:
            require_inside_ball(self._job.policy, carry.squared_norms)
        if referee is None:
            never = torch.zeros_like(carry.live, dtype=torch.int64)
            return Outcome(carry.fit.error, never, None, carry.pulls)
        error = torch.where(referee.live.unsqueeze(-1), carry.fit.error, referee.error)
        return Outcome(error, referee.stop_time, referee.answer, carry.pulls)


def _working_bytes(job: Job) -> int:
    """For one trial: its state, and the temporaries that are alive at once."""
    dim = job.actions.dim
    vectors = 16
    if not job.isotropic:
        vectors += (4 if job.stop is None else 10) * dim
    if isinstance(job.actions, Arms):
        vectors += 6 * len(job.actions)
    return vectors * dim * job.dtype.itemsize
