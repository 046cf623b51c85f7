"""Random numbers, with generators of their own for each fixed block of trials.

A seed therefore gives a trial the same θ and noise whatever the policy, engine, float type,
number of trials, threads or processes. Changing a constant here changes every seeded result.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchband._linalg.batched import direction, trials_last
from torchband._random import seeded_generator
from torchband._simulation.job import Job

BLOCK_TRIALS = 1024
CHUNK_ROUNDS = 128
_THETA, _NOISE, _POLICY = _PURPOSES = range(3)

Fill = Callable[[Tensor, torch.Generator | None], object]


class Streams:
    """The random numbers of the trials in `span`, which may run past the job's last trial."""

    def __init__(self, job: Job, span: range) -> None:
        self._job, self._span = job, span
        blocks = range(span.start // BLOCK_TRIALS, -(-span.stop // BLOCK_TRIALS))
        self._generators = [
            [seeded_generator(job.seed, len(_PURPOSES) * b + purpose, job.device) for b in blocks]
            for purpose in _PURPOSES
        ]
        noise = job.bandit.noise
        self._noise = noise if isinstance(noise, str) else noise.to(job.device, job.dtype)

    def theta(self) -> Tensor:
        """(size, d)."""
        job, given = self._job, self._job.bandit.theta
        if given is None:
            normals = self._draw(_THETA, (job.actions.dim,), _fill_normal)
            return direction(normals.double().T).to(job.dtype)
        rows = given.reshape(-1, job.actions.dim)
        indices = torch.arange(self._span.start, self._span.stop, device="cpu")
        return trials_last(rows[indices.clamp_max(len(rows) - 1)].to(job.device, job.dtype))

    def rounds(self, stride: int) -> Iterator[tuple[int, Tensor, Tensor]]:
        """The first round, noise (n, size) and normals (n, draws, size) of each stretch."""
        job = self._job
        # A CPU generator gives the same numbers in chunks of any length. A CUDA one does not.
        length = max(CHUNK_ROUNDS, min(stride, job.rounds))
        for chunk in range(0, job.rounds, length):
            drawn = min(length, max(CHUNK_ROUNDS, job.rounds - chunk))
            noise = self._noise_chunk(drawn)[: job.rounds - chunk]
            for offset in range(0, len(noise), stride):
                part = noise[offset : offset + stride]
                if job.draws:
                    normals = self._draw(_POLICY, (len(part), job.draws), _fill_normal)
                else:
                    normals = part.new_empty(len(part), 0, len(self._span))
                yield chunk + offset, part, normals.to(job.dtype)

    def _noise_chunk(self, length: int) -> Tensor:
        kind, scale = self._noise, self._job.bandit.noise_std
        if isinstance(kind, Tensor):
            picks = self._draw(
                _NOISE, (length,), lambda out, g: out.random_(len(kind), generator=g), torch.int32
            )
            noise = kind[picks]
        else:
            noise = self._draw(_NOISE, (length,), _FILLS[kind]).to(self._job.dtype)
        return noise if scale == 1 else noise.mul_(scale)

    def _draw(
        self, purpose: int, shape: tuple[int, ...], fill: Fill, dtype: torch.dtype = torch.float32
    ) -> Tensor:
        """(*shape, size). Normals are float32 even for a float64 job: those cost six times more."""
        parts, first = [], self._span.start // BLOCK_TRIALS * BLOCK_TRIALS
        for generator in self._generators[purpose]:
            block = torch.empty(*shape, BLOCK_TRIALS, dtype=dtype, device=self._job.device)
            fill(block, generator)
            parts.append(block[..., max(self._span.start - first, 0) : self._span.stop - first])
            first += BLOCK_TRIALS
        return parts[0].contiguous() if len(parts) == 1 else torch.cat(parts, dim=-1)


def _fill_normal(out: Tensor, generator: torch.Generator | None) -> Tensor:
    return out.normal_(generator=generator)


_FILLS: dict[str, Fill] = {
    "gaussian": _fill_normal,
    "uniform": lambda out, generator: out.uniform_(-(3**0.5), 3**0.5, generator=generator),
    "rademacher": lambda out, generator: out.random_(2, generator=generator).mul_(2).sub_(1),
}
