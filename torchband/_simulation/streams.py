"""Random numbers, with generators of their own for each fixed block of trials.

A seed therefore gives a trial the same θ and noise whatever the policy, engine, float type,
number of trials, threads or processes. Changing a constant here changes every seeded result.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchband._base.random import seeded_generator, stream_seed
from torchband._simulation.job import Job
from torchband._simulation.memory import ceil_div
from torchband._worlds.truth import Truth

BLOCK_TRIALS = 1024
CHUNK_ROUNDS = 128
# Off the CPU each call is a launch, so a block is as large as a round's normals comfortably allow.
_DEVICE_BLOCK_TRIALS = 2**17
_DEVICE_BLOCK_NORMALS = 2**20
_THETA, _NOISE, _POLICY, _OFFER = range(4)

Fill = Callable[[Tensor, torch.Generator | None], object]


def block_trials(job: Job) -> int:
    if job.device.type == "cpu":
        return BLOCK_TRIALS
    return max(BLOCK_TRIALS, min(_DEVICE_BLOCK_TRIALS, _DEVICE_BLOCK_NORMALS // job.dim))


class Streams:
    """The random numbers of the trials in `span`, which may run past the job's last trial."""

    def __init__(self, job: Job, span: range) -> None:
        self._job = job
        self._span = span
        self._block_trials = block_trials(job)
        blocks = range(span.start // self._block_trials, ceil_div(span.stop, self._block_trials))
        self._blocks = blocks
        purposes = [_THETA, _NOISE, _POLICY]
        if job.changing_arms:
            purposes.append(_OFFER)
        self._generators = {
            purpose: [seeded_generator(job.seed, _stream(purpose, b), job.device) for b in blocks]
            for purpose in purposes
        }
        noise = job.noise
        self._noise = noise if isinstance(noise, str) else noise.to(job.device, job.dtype)

    def live(self) -> Tensor:
        """(size,): False for the trials that only pad the span."""
        numbers = torch.arange(self._span.start, self._span.stop, device=self._job.device)
        return numbers < self._job.trials

    def truth(self) -> Truth:
        job = self._job
        numbers = torch.arange(self._span.start, self._span.stop, device="cpu")
        normals = self._draw(_THETA, (job.dim,), _fill_normal).double().T
        return job.make_truth(numbers.clamp_max(job.trials - 1), normals, job.dtype)

    def rounds(self, stride: int) -> Iterator[tuple[int, Tensor, Tensor]]:
        """The first round, noise (n, size) and normals (n, draws, size) of each stretch.

        Where the arms change, one more row of `normals` holds uniform numbers for the offer.
        """
        job = self._job
        # A CPU generator gives the same numbers in chunks of any length. A CUDA one does not.
        length = max(CHUNK_ROUNDS, min(stride, job.rounds))
        for chunk in range(0, job.rounds, length):
            drawn = min(length, max(CHUNK_ROUNDS, job.rounds - chunk))
            noise = self._noise_chunk(drawn)[: job.rounds - chunk]
            for offset in range(0, len(noise), stride):
                part = noise[offset : offset + stride]
                yield chunk + offset, part, self._normals(len(part))

    def _seeds(self, purpose: int) -> list[int]:
        """The seed of each block's generator for this purpose."""
        return [stream_seed(self._job.seed, _stream(purpose, block)) for block in self._blocks]

    def _normals(self, length: int) -> Tensor:
        job = self._job
        if job.draws:
            normals = self._gaussian(_POLICY, (length, job.draws))
        else:
            normals = torch.empty(length, 0, len(self._span), dtype=job.dtype, device=job.device)
        if job.changing_arms:
            offers = self._draw(_OFFER, (length, 1), _fill_chance, torch.float64)
            return torch.cat([normals, offers], dim=1)
        return normals

    def _noise_chunk(self, length: int) -> Tensor:
        """Noise of unit size, which the world scales. For a linear world it is scaled here."""
        job = self._job
        kind = self._noise
        if isinstance(kind, Tensor):
            picks = self._draw(
                _NOISE, (length,), lambda out, g: out.random_(len(kind), generator=g), torch.int32
            )
            noise = kind[picks]
        elif kind == "gaussian":
            noise = self._gaussian(_NOISE, (length,))
        else:
            noise = self._draw(_NOISE, (length,), _FILLS[kind]).to(job.dtype)
        if job.plainly_linear and job.bandit.noise_std != 1:
            noise.mul_(job.bandit.noise_std)
        return noise

    def _gaussian(self, purpose: int, shape: tuple[int, ...]) -> Tensor:
        """Normals are drawn in float32 for any job, since float64 ones cost six times more."""
        return self._draw(purpose, shape, _fill_normal).to(self._job.dtype)

    def _draw(
        self, purpose: int, shape: tuple[int, ...], fill: Fill, dtype: torch.dtype = torch.float32
    ) -> Tensor:
        """(*shape, size): fill whole blocks of trials, and keep the part within the span."""
        parts = []
        first = self._blocks.start * self._block_trials
        for generator in self._generators[purpose]:
            block = torch.empty(*shape, self._block_trials, dtype=dtype, device=self._job.device)
            fill(block, generator)
            parts.append(block[..., max(self._span.start - first, 0) : self._span.stop - first])
            first += self._block_trials
        return parts[0].contiguous() if len(parts) == 1 else torch.cat(parts, dim=-1)


def _stream(purpose: int, block: int) -> int:
    """Three purposes interleave upwards from 0, and offers count down from −2. −1 is unused."""
    return -2 - block if purpose == _OFFER else 3 * block + purpose


def _fill_chance(out: Tensor, generator: torch.Generator | None) -> Tensor:
    return out.uniform_(generator=generator)


def _fill_normal(out: Tensor, generator: torch.Generator | None) -> Tensor:
    return out.normal_(generator=generator)


_FILLS: dict[str, Fill] = {
    "bernoulli": _fill_chance,
    "uniform": lambda out, generator: out.uniform_(-(3**0.5), 3**0.5, generator=generator),
    "rademacher": lambda out, generator: out.random_(2, generator=generator).mul_(2).sub_(1),
}
