"""The same random numbers as `Streams`, with the normals drawn by the kernel."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchband._simulation.fused import normals
from torchband._simulation.fused.lanes import WIDTH
from torchband._simulation.job import Job
from torchband._simulation.memory import round_up
from torchband._simulation.streams import BLOCK_TRIALS, OFFER, Streams

_PROBE_ROWS = 64


class KernelStreams(Streams):
    def __init__(self, job: Job, span: range) -> None:
        super().__init__(job, span)
        self._twisters: dict[int, list[normals.Twister]] = {}
        if job.context_draws:  # a block is then one group
            row_length = round_up(job.context_draws, 2) * WIDTH
            self._twisters[OFFER] = [_seeded(seed, row_length) for seed in self._seeds(OFFER)]
            normals.fill_group.prepare(self._twisters[OFFER][0], np.empty((0, 0, 0, WIDTH)), 0, 0)

    def _gaussian(self, purpose: int, shape: tuple[int, ...]) -> Tensor:
        if purpose not in self._twisters:
            self._twisters[purpose] = [_seeded(seed) for seed in self._seeds(purpose)]
        size = len(self._span)
        out = torch.empty(*shape, size, dtype=self._job.dtype, device="cpu")
        rows = out.numpy().reshape(-1, size // WIDTH, WIDTH)
        for block, twister in zip(self._blocks(purpose), self._twisters[purpose], strict=True):
            normals.fill(twister, rows, (block * BLOCK_TRIALS - self._span.start) // WIDTH)
        return out

    def _with_contexts(self, drawn: Tensor) -> Tensor:
        length, draws, size = drawn.shape
        out = drawn.new_empty(length, draws + self._job.context_draws, size)
        out[:, :draws] = drawn
        groups = out.unflatten(-1, (-1, WIDTH)).numpy()
        for group, twister in enumerate(self._twisters[OFFER]):
            normals.fill_group(twister, groups, draws, group)
        return out


@cache
def kernel_draws_as_torch(dtype: torch.dtype) -> bool:
    """Torch's last bits depend on its build and on the processor. This compiles the generator."""
    blank = normals.Twister.blank(BLOCK_TRIALS)
    ours = torch.empty(_PROBE_ROWS, BLOCK_TRIALS // WIDTH, WIDTH, dtype=dtype, device="cpu")
    normals.seed.prepare(blank.words, 0)
    normals.fill.prepare(blank, ours.numpy(), 0)
    generator = torch.Generator("cpu").manual_seed(0)
    normals.fill(_seeded(generator.initial_seed()), ours.numpy(), 0)
    theirs = torch.empty_like(ours, dtype=torch.float32).normal_(generator=generator)
    return torch.equal(ours.float(), theirs)


def _seeded(seed: int, row_length: int = BLOCK_TRIALS) -> normals.Twister:
    twister = normals.Twister.blank(row_length)
    normals.seed(twister.words, seed)
    return twister
