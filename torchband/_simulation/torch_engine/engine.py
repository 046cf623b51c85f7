"""Any policy in any world on any device, with no host read but at stop checks."""

from itertools import pairwise

import torch
from torch import Tensor

from torchband._policies.protocol import require_inside_ball
from torchband._simulation.job import Job, Outcome
from torchband._simulation.runner import one_thread
from torchband._simulation.streams import BLOCK_TRIALS, CHUNK_ROUNDS, Streams
from torchband._simulation.torch_engine import tiling
from torchband._simulation.torch_engine.compiling import compiled_stretch, require_steady_state
from torchband._simulation.torch_engine.round import Play, Round, in_turn
from torchband._simulation.torch_engine.stop_checks import StopChecks
from torchband._worlds.truth import Truth

_STRIDE = 8
_COMPILED_STRIDE = 64
# Random numbers are drawn, joined and converted.
_COPIES_OF_DRAWS = 3
# Stopped trials are dropped once fewer than this share of those playing are live.
_SHRINK_AT = 0.8


class TorchEngine:
    name = "torch"

    def __init__(self, job: Job, compile: bool, processes: int) -> None:
        self._job = job
        self._round = Round(job)
        self.threaded = job.device.type == "cpu"
        self.stride = _COMPILED_STRIDE if compile and self.threaded else _STRIDE
        self._compiled = None
        if compile:
            self._compiled = compiled_stretch(self._round.play, self.stride, job.device)
        working = tiling.working_bytes(job)
        drawn = _COPIES_OF_DRAWS * (CHUNK_ROUNDS + self.stride * job.draws) * job.dtype.itemsize
        if self.threaded:
            self.tile_size = tiling.cpu_tile_size(job, compile)
        else:
            self.tile_size = tiling.device_tile_size(job, working + drawn, processes)
        self.tile_bytes = self.tile_size * working + (self.tile_size + 2 * BLOCK_TRIALS) * drawn

    def prepare(self) -> None:
        """Play one round of two trials, so that a user's mistakes raise plainly and early."""
        streams = Streams(self._job, range(2))
        world, carry = self._round.begin(streams.truth(), streams.live())
        first_state = dict(carry.policy_state)
        _, noise, normals = next(streams.rounds(1))
        carry, _ = self._round.play(world, carry, noise[0], normals[0].T)
        if self._compiled is not None:
            require_steady_state(self._job.policy, first_state, carry.policy_state)
            if self.threaded:
                self._compile_for_workers()

    def start(self, truth: Truth, live: Tensor) -> "TorchTile":
        return TorchTile(self._job, self._round, self._compiled, truth, live)

    def _compile_for_workers(self) -> None:
        """In this thread, where Ctrl-C can interrupt, but under the workers' settings."""
        with one_thread(), torch.inference_mode(False), torch.no_grad():
            streams = Streams(self._job, range(self.tile_size))
            tile = self.start(streams.truth(), streams.live())
            tile.advance(*next(streams.rounds(1)))


class TorchTile:
    def __init__(
        self, job: Job, round: Round, compiled: Play | None, truth: Truth, live: Tensor
    ) -> None:
        self._job = job
        self._is_compiled = compiled is not None
        self._play = compiled or in_turn(round.play)
        self._world, self._carry = round.begin(truth, live)
        self._checks = None
        if job.stop is not None:
            self._checks = StopChecks(job, job.stop, round, truth.theta, live)

    def advance(self, start: int, noise: Tensor, normals: Tensor) -> Tensor:
        checks = self._checks
        if checks is not None:
            self._drop_stopped(checks)
            if len(checks.playing) < noise.shape[-1]:
                noise = noise[..., checks.playing]
                normals = normals[..., checks.playing]
        due = [n for n in range(1, len(noise) + 1) if start + n in self._job.checks]
        rows = []
        for first, end in pairwise(sorted({0, *due, len(noise)})):
            self._carry, sums = self._play(
                self._world, self._carry, noise[first:end], normals[first:end]
            )
            rows.append(sums)
            if checks is not None and end in due:
                self._carry = checks.check(self._world, self._carry)
        return torch.cat(rows)

    def finished(self) -> bool:
        return self._checks is not None and self._checks.remaining == 0

    def outcome(self) -> Outcome:
        self._check_actions()
        if self._checks is None:
            return Outcome(self._carry.fit.error, pulls=self._carry.pulls)
        return self._checks.outcome(self._world, self._carry)

    def _drop_stopped(self, checks: StopChecks) -> None:
        # A compiled round would have to be compiled again for each new size.
        if self._is_compiled or self._carry.policy_state:
            return
        if checks.remaining < _SHRINK_AT * len(checks.playing):
            self._check_actions()
            kept = checks.drop_stopped()
            self._world = self._world.of(kept)
            self._carry = self._carry.of(kept)

    def _check_actions(self) -> None:
        if self._carry.squared_norms is not None:
            require_inside_ball(self._job.policy, self._carry.squared_norms)
