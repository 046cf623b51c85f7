"""The same random numbers as `Streams`, with the normals drawn by the kernel."""

from functools import cache

import torch
from torch import Tensor

from torchband._simulation.fused import normals
from torchband._simulation.fused.lanes import WIDTH
from torchband._simulation.job import Job
from torchband._simulation.streams import BLOCK_TRIALS, Streams

_PROBE_ROWS = 64


class KernelStreams(Streams):
    def __init__(self, job: Job, span: range) -> None:
        super().__init__(job, span)
        self._twisters: dict[int, list[normals.Twister]] = {}

    def _gaussian(self, purpose: int, shape: tuple[int, ...]) -> Tensor:
        if purpose not in self._twisters:
            self._twisters[purpose] = [_seeded(seed) for seed in self._seeds(purpose)]
        size = len(self._span)
        out = torch.empty(*shape, size, dtype=self._job.dtype, device="cpu")
        rows = out.numpy().reshape(-1, size // WIDTH, WIDTH)
        for block, twister in zip(self._blocks, self._twisters[purpose], strict=True):
            normals.fill(twister, rows, (block * BLOCK_TRIALS - self._span.start) // WIDTH)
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


def _seeded(seed: int) -> normals.Twister:
    twister = normals.Twister.blank(BLOCK_TRIALS)
    normals.seed(twister.words, seed)
    return twister
