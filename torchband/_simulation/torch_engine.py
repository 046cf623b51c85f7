"""The torch engine: any policy on any device, with no host read but at stop checks."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchband._actions.arms import Arms
from torchband._linalg.batched import dot
from torchband._policies.builtin import is_builtin
from torchband._policies.protocol import require_inside_ball
from torchband._simulation import memory
from torchband._simulation.compiling import compiled
from torchband._simulation.job import Job, Outcome
from torchband._simulation.streams import BLOCK_TRIALS, CHUNK_ROUNDS
from torchband._simulation.torch_referee import Referee
from torchband._simulation.torch_round import Carry, Played, Round

# Large enough to hide the cost of a torch call, small enough to stay in the cache.
_CPU_TILE_TRIALS, _CPU_TILE_BYTES = 16384, 2**25


class TorchEngine:
    name, stride = "torch", 8

    def __init__(self, job: Job, compile: bool, processes: int) -> None:
        self._job, self._round = job, Round(job)
        self._play = compiled(self._round.play) if compile else self._round.play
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
        """Nothing to do: compiled tiles run in the caller's thread."""

    def start(self, theta: Tensor, live: Tensor) -> "TorchTile":
        return TorchTile(self._job, self._round, self._play, theta, live)


class TorchTile:
    def __init__(
        self,
        job: Job,
        round: Round,
        play: Callable[..., tuple[Carry, Played]],
        theta: Tensor,
        live: Tensor,
    ) -> None:
        self._job, self._play = job, play
        self._world, self._carry = round.begin(theta)
        self._weights = live.double()
        self._referee = None if job.stop is None else Referee(job, job.stop, theta, live)
        actions = job.actions
        self._pulls = self._weights.new_zeros(len(actions)) if isinstance(actions, Arms) else None
        # A user's actions are checked at the end, from a maximum that stays on the device.
        unchecked = self._pulls is None and not is_builtin(job.policy)
        self._squared_norms = theta.new_zeros(len(theta)) if unchecked else None

    def advance(self, start: int, noise: Tensor, normals: Tensor) -> Tensor:
        sums, rounds = [], []
        for played, (eta, draws) in enumerate(zip(noise, normals.mT, strict=True), start + 1):
            self._carry, result = self._play(self._world, self._carry, eta, draws)
            rounds.append(result)
            checking = played in self._job.checks
            if checking or played == start + len(noise):
                sums.append(self._tally(rounds))
                rounds = []
            if checking and self._referee is not None:
                self._carry = self._referee.check(self._carry)
                self._weights = self._referee.live.double()
        return torch.cat(sums)

    def finished(self) -> bool:
        return self._referee is not None and self._referee.remaining == 0

    def outcome(self) -> Outcome:
        if self._squared_norms is not None:
            require_inside_ball(self._job.policy, self._squared_norms)
        error, referee = self._carry.fit.error, self._referee
        if referee is None:
            return Outcome(error, error.new_zeros(len(error), dtype=torch.int64), None, self._pulls)
        error = torch.where(referee.live.unsqueeze(-1), error, referee.error)
        return Outcome(error, referee.stop_time, referee.answer, self._pulls)

    def _tally(self, rounds: list[Played]) -> Tensor:
        choices, errors, regrets = zip(*rounds, strict=True)
        for choice in choices:
            if self._pulls is not None:
                self._pulls.index_add_(0, choice, self._weights)
            if self._squared_norms is not None:
                self._squared_norms = self._squared_norms.maximum(dot(choice, choice))
        error, regret = torch.stack(errors).double(), torch.stack(regrets).double()
        return torch.stack([part @ self._weights for part in (error, error.square(), regret)], -1)


def _working_bytes(job: Job) -> int:
    """For one trial: its state, and the temporaries that are alive at once."""
    dim = job.actions.dim
    vectors = 16 + TorchEngine.stride
    if not job.isotropic:
        vectors += (4 if job.stop is None else 10) * dim
    if isinstance(job.actions, Arms):
        vectors += 6 * len(job.actions)
    return vectors * dim * job.dtype.itemsize
