"""Plays any policy in any world on any device. Only stop checks read values to the host."""

from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from torchband._policies.protocol import require_inside_ball
from torchband._simulation import widths
from torchband._simulation.job import Job
from torchband._simulation.protocol import Outcome
from torchband._simulation.streams import CHUNK_ROUNDS, Streams, block_trials, offer_block_trials
from torchband._simulation.threads import one_thread
from torchband._simulation.torch_engine import tiling
from torchband._simulation.torch_engine.class_round import ClassRound
from torchband._simulation.torch_engine.compiling import compiled_stretch, require_steady_state
from torchband._simulation.torch_engine.round import Play, Round, in_turn
from torchband._simulation.torch_engine.stop_checks import TorchStopChecks
from torchband._worlds.truth import StateGuard, Truth

_STRIDE = 8
_COMPILED_STRIDE = 64
# Random numbers are held as drawn, as joined across blocks, and in the job's type.
_COPIES_OF_DRAWS = 3
# Stopped trials are dropped once fewer than this share of those playing are live.
_SHRINK_AT = 0.8
_SHRINK_AT_WITH_TALLY = 0.97  # where one round costs far more than the dropping


class TorchEngine:
    name = "torch"

    def __init__(self, job: Job, compile: bool, processes: int) -> None:
        self._job = job
        self._compile = compile
        self.threaded = job.device.type == "cpu"
        # A long stretch of fresh arms would take a gigabyte.
        is_long = compile and self.threaded and not job.context_draws
        self.stride = _COMPILED_STRIDE if is_long else _STRIDE
        working = tiling.working_bytes(job)
        drawn = (CHUNK_ROUNDS + self.stride * job.draws) * job.dtype.itemsize
        contexts = self.stride * job.context_draws * job.dtype.itemsize
        trial_bytes = working + _COPIES_OF_DRAWS * (drawn + contexts)
        if self.threaded:
            self.tile_size = tiling.cpu_tile_size(job, compile)
        else:
            self.tile_size = tiling.device_tile_size(job, trial_bytes, processes)
        # A tile may begin and end within a block.
        blocks = block_trials(job) * drawn + offer_block_trials(job) * contexts
        self.tile_bytes = self.tile_size * trial_bytes + 2 * blocks

    @cached_property
    def _round(self) -> Round | ClassRound:
        rows = self._job.class_rows
        return Round(self._job) if rows is None else ClassRound(self._job, rows)

    @cached_property
    def _compiled(self) -> Play | None:
        if not self._compile:
            return None
        return compiled_stretch(self._round.play, self.stride, self._job.device)

    def prepare(self) -> None:
        """Play one round of two trials, so that a user's mistakes raise plainly and early."""
        streams = Streams(self._job, range(2))
        world, carry = self._round.begin(streams.truth(), streams.live())
        first_state = dict(carry.policy_state)
        _, noise, normals = next(streams.rounds(1))
        guard = StateGuard(self._job.bandit, world.state)
        carry, _ = self._round.play(world, carry, noise[0], normals[0].T)
        guard.check()
        if self._compiled is not None:
            require_steady_state(self._job.policy, first_state, carry.policy_state)
            if self.threaded:
                self._compile_for_workers()

    def streams(self, span: range) -> Streams:
        return Streams(self._job, span)

    def start(self, truth: Truth, live: Tensor) -> "TorchTile":
        return TorchTile(self._job, self._round, self._compiled, truth, live)

    def _compile_for_workers(self) -> None:
        """Compile in this thread, where Ctrl-C can interrupt, under the workers' settings."""
        with one_thread(), torch.inference_mode(False), torch.no_grad():
            streams = Streams(self._job, range(self.tile_size))
            tile = self.start(streams.truth(), streams.live())
            tile.advance(*next(streams.rounds(1)))


class TorchTile:
    def __init__(
        self, job: Job, round: Round | ClassRound, compiled: Play | None, truth: Truth, live: Tensor
    ) -> None:
        self._job = job
        self._round = round
        self._width_plan = widths.plan_for(job) if job.keeps_widths else None
        self._is_compiled = compiled is not None
        self._play = compiled or in_turn(round.play)
        self._world, self._carry = round.begin(truth, live)
        self._checks = None
        self._guard = StateGuard(job.bandit, self._world.state)
        if job.stop is not None and isinstance(round, Round):
            self._checks = TorchStopChecks(job, job.stop, round, truth.theta, live)

    def advance(self, start: int, noise: Tensor, normals: Tensor) -> Tensor:
        checks = self._checks
        if checks is not None:
            self._drop_stopped(checks)
            if len(checks.playing) < noise.shape[-1]:
                noise = noise[..., checks.playing]
                normals = normals[..., checks.playing]
        ends = range(1, len(noise) + 1)
        due = [n for n in ends if start + n in self._job.check_rounds]
        plan = self._width_plan
        fresh = [] if plan is None else [n for n in ends if plan.is_fresh(start + n)]
        rows = []
        for first, end in pairwise(sorted({0, *due, *fresh, len(noise)})):
            self._carry, sums = self._play(
                self._world, self._carry, noise[first:end], normals[first:end]
            )
            rows.append(sums)
            if end in fresh and isinstance(self._round, Round):
                self._carry = self._round.with_fresh_widths(self._carry)
            if checks is not None and end in due:
                if self._job.keeps_tally and not self._is_compiled:
                    self._carry = self._carry._replace(memo={})
                self._carry = checks.check(self._world, self._carry)
        self._guard.check()
        return torch.cat(rows)

    def finished(self) -> bool:
        return self._checks is not None and self._checks.remaining == 0

    def outcome(self) -> Outcome:
        self._check_actions()
        if self._checks is None:
            return Outcome(self._carry.fit.error, self._carry.regret, pulls=self._carry.pulls)
        return self._checks.outcome(self._world, self._carry)

    def _drop_stopped(self, checks: TorchStopChecks) -> None:
        # A compiled round would have to be compiled again for each new size.
        if self._is_compiled or self._carry.policy_state:
            return
        share = _SHRINK_AT_WITH_TALLY if self._job.keeps_tally else _SHRINK_AT
        if checks.remaining < share * len(checks.playing):
            self._check_actions()
            kept = checks.drop_stopped()
            self._world = self._world.of(kept)
            self._carry = self._carry.of(kept)
            self._guard = StateGuard(self._job.bandit, self._world.state)

    def _check_actions(self) -> None:
        if self._carry.squared_norms is not None:
            require_inside_ball(self._job.policy, self._carry.squared_norms)
