"""Plays tiles in the kernel, and stops at each check of the rule."""

from bisect import bisect_right
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchband._actions.arms import as_fixed_arms
from torchband._simulation.fused import kernel, layout, state, tiling
from torchband._simulation.fused.lanes import WIDTH
from torchband._simulation.fused.stop_checks import FusedStopChecks, Screening
from torchband._simulation.fused.streams import KernelStreams, kernel_draws_as_torch
from torchband._simulation.job import Job
from torchband._simulation.protocol import SUM_COUNT, Outcome
from torchband._simulation.streams import Streams
from torchband._stopping.confidence_rule import ConfidenceRule
from torchband._worlds.truth import Truth

# On the ball a kernel for one d is a quarter faster, and takes seconds to compile.
_MOST_UNROLLED = 8
_LARGE_JOB = 10**8
# Trials are regrouped once fewer than this share of the lanes in play are live.
_REGROUP_AT = 0.7


class FusedEngine:
    name = "fused"
    threaded = True

    def __init__(self, job: Job) -> None:
        self.job = job
        self.tile_size = tiling.tile_size(job)
        self.stride = tiling.stride(job, self.tile_size)
        self.tile_bytes = tiling.tile_bytes(job, self.tile_size)

    def prepare(self) -> None:
        """Compile the kernels, or load them from disk, where Ctrl-C can interrupt that."""
        streams = self.streams(range(WIDTH))
        self.start(streams.truth(), streams.live()).prepare()

    def streams(self, span: range) -> Streams:
        kind = KernelStreams if kernel_draws_as_torch(self.job.dtype) else Streams
        return kind(self.job, span)

    def start(self, truth: Truth, live: Tensor) -> "FusedTile":
        return FusedTile(self, truth, live)

    @cached_property
    def config(self) -> state.Config:
        return layout.config(self.job)

    @cached_property
    def arms(self) -> layout.ArmLayout | None:
        arms = as_fixed_arms(self.job.actions)
        return None if arms is None else layout.ArmLayout(self.job, arms)

    @cached_property
    def screening(self) -> Screening | None:
        rule = self.job.stop
        return Screening(self.job, rule) if isinstance(rule, ConfidenceRule) else None


class FusedTile:
    def __init__(self, engine: FusedEngine, truth: Truth, live: Tensor) -> None:
        job = self._job = engine.job
        means = layout.true_means(job, truth)
        self._config = engine.config
        self._trials = layout.first_trials(job, truth.theta, means, live)
        self._workspace = layout.workspace(job)
        self._unroll: tuple[int, ...] = ()
        self._actions: state.Secular | state.ArmArrays | state.ContextArrays
        if job.context_draws:
            self._kernel = kernel.among_contexts
            self._actions = layout.contexts(job)
        elif engine.arms is None or means is None:
            self._kernel = kernel.on_ball
            self._actions = layout.secular(job)
            if job.dim <= _MOST_UNROLLED and job.trials * job.rounds >= _LARGE_JOB:
                self._unroll = (0,) * job.dim
        else:
            self._kernel = kernel.among_arms
            self._actions = engine.arms.for_tile(truth, means)
        self._checks = None
        self._check_rounds: list[int] = []
        if engine.screening is not None:
            self._checks = FusedStopChecks(engine.screening, truth.theta)
            self._check_rounds = engine.screening.rounds

    def prepare(self) -> None:
        noise = layout.blank(0, 1, dtype=self._job.dtype)
        stretch = state.Stretch(0, noise, normals=noise[:, None], sums=np.zeros((0, SUM_COUNT)))
        self._kernel.prepare(*self._arguments(stretch))
        if self._checks is not None:
            self._checks.prepare(self._trials)

    def advance(self, start: int, noise: Tensor, normals: Tensor) -> Tensor:
        self._regroup()
        eta = self._in_play(noise)
        draws = self._in_play(normals)
        sums = np.zeros((len(noise), SUM_COUNT))
        checks = self._check_rounds
        due = checks[bisect_right(checks, start) : bisect_right(checks, start + len(noise))]
        for first, end in pairwise(sorted({start, *due, start + len(noise)})):
            steps = slice(first - start, end - start)
            self._kernel(
                *self._arguments(state.Stretch(first, eta[steps], draws[steps], sums[steps]))
            )
            if self._checks is not None and end in due:
                self._checks.check(self._trials, end)
        return torch.from_numpy(sums)

    def finished(self) -> bool:
        return self._checks is not None and not self._trials.live.any()

    def outcome(self) -> Outcome:
        pulls = None
        if not isinstance(self._actions, state.Secular):
            pulls = torch.from_numpy(self._actions.pulls.sum(-1))
        if self._checks is not None:
            return self._checks.outcome(self._trials, pulls)
        error = torch.from_numpy(self._trials.fit.error).mT.flatten(0, 1)
        return Outcome(error, torch.from_numpy(self._trials.regret).flatten(), pulls=pulls)

    def _arguments(self, stretch: state.Stretch) -> tuple[object, ...]:
        return self._unroll, self._config, self._trials, self._workspace, self._actions, stretch

    def _regroup(self) -> None:
        live = self._trials.live
        if self._checks is None or len(live) == 1:
            return
        if 0 < np.count_nonzero(live) < min(_REGROUP_AT * live.size, live.size - WIDTH):
            self._trials = layout.live_only(self._trials)
            self._checks.follow(self._trials)

    def _in_play(self, numbers: Tensor) -> np.ndarray:
        """(..., groups, WIDTH), from random numbers (..., size)."""
        places = self._trials.place
        if places.size < numbers.shape[-1]:
            return numbers.numpy().take(places, axis=-1)
        return numbers.contiguous().numpy().reshape(*numbers.shape[:-1], *places.shape)
