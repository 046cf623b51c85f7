"""Random numbers, with generators of their own for each fixed block of trials.

A seed therefore gives a trial the same θ, arms and noise whatever the policy, engine, float type,
number of trials, threads or processes. Changing a constant here changes every seeded result.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchband._base.random import seeded_generator, stream_seed
from torchband._simulation.job import Job
from torchband._simulation.memory import ceil_div, round_up
from torchband._worlds.truth import Truth

BLOCK_TRIALS = 1024
CHUNK_ROUNDS = 128
# Fresh arms take many normals, so their blocks are small, lest a few trials pay for a thousand.
CONTEXT_BLOCK_TRIALS = 64
# Off the CPU each call is a launch, so a block is as large as a round's normals comfortably allow.
_DEVICE_BLOCK_TRIALS = 2**17
_DEVICE_BLOCK_NORMALS = 2**20
_DEVICE_CONTEXT_NORMALS = 2**23
_THETA, _NOISE, _POLICY, OFFER = range(4)

Fill = Callable[[Tensor, torch.Generator | None], object]


def block_trials(job: Job) -> int:
    if job.device.type == "cpu":
        return BLOCK_TRIALS
    return max(BLOCK_TRIALS, min(_DEVICE_BLOCK_TRIALS, _DEVICE_BLOCK_NORMALS // job.dim))


def offer_block_trials(job: Job) -> int:
    """The size of a block for the numbers that decide which arms are on offer."""
    if not job.context_draws:
        return block_trials(job)
    if job.device.type == "cpu":
        return CONTEXT_BLOCK_TRIALS
    return max(1, min(_DEVICE_BLOCK_TRIALS, _DEVICE_CONTEXT_NORMALS // job.context_draws))


class Streams:
    """The random numbers of the trials in `span`, which may run past the job's last trial."""

    def __init__(self, job: Job, span: range) -> None:
        self._job = job
        self._span = span
        self._block_trials = dict.fromkeys((_THETA, _NOISE, _POLICY), block_trials(job))
        self._block_trials[OFFER] = offer_block_trials(job)
        self._generators: dict[int, list[torch.Generator | None]] = {}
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

        Where the arms change, further rows of `normals` decide them: K·d rows of normals for fresh
        arms, or else one row of uniform numbers, which picks a decision set.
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

    def _blocks(self, purpose: int) -> range:
        """The numbers of the blocks that overlap the span."""
        size = self._block_trials[purpose]
        return range(self._span.start // size, ceil_div(self._span.stop, size))

    def _seeds(self, purpose: int) -> list[int]:
        """The seed of each block's generator for this purpose."""
        return [
            stream_seed(self._job.seed, _stream(purpose, block)) for block in self._blocks(purpose)
        ]

    def _normals(self, length: int) -> Tensor:
        job = self._job
        if job.draws:
            normals = self._gaussian(_POLICY, (length, job.draws))
        else:
            normals = torch.empty(length, 0, len(self._span), dtype=job.dtype, device=job.device)
        if job.context_draws:
            return self._with_contexts(normals)
        if job.changing_arms:
            offers = self._draw(OFFER, (length, 1), _fill_chance, torch.float64)
            return torch.cat([normals, offers], dim=1)
        return normals

    def _with_contexts(self, normals: Tensor) -> Tensor:
        """The policy's normals (n, draws, size), followed by those of the fresh arms."""
        count = self._job.context_draws
        # The fused engine draws rows in pairs.
        contexts = self._draw(OFFER, (len(normals), round_up(count, 2)), _fill_normal)
        return torch.cat([normals, contexts[:, :count]], dim=1)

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
        if purpose not in self._generators:
            self._generators[purpose] = [
                seeded_generator(self._job.seed, _stream(purpose, block), self._job.device)
                for block in self._blocks(purpose)
            ]
        parts = []
        size = self._block_trials[purpose]
        first = self._blocks(purpose).start * size
        for generator in self._generators[purpose]:
            block = torch.empty(*shape, size, dtype=dtype, device=self._job.device)
            fill(block, generator)
            parts.append(block[..., max(self._span.start - first, 0) : self._span.stop - first])
            first += size
        return parts[0].contiguous() if len(parts) == 1 else torch.cat(parts, dim=-1)


def _stream(purpose: int, block: int) -> int:
    """Three purposes interleave upwards from 0, and offers count down from −2. −1 is unused."""
    return -2 - block if purpose == OFFER else 3 * block + purpose


def _fill_chance(out: Tensor, generator: torch.Generator | None) -> Tensor:
    return out.uniform_(generator=generator)


def _fill_normal(out: Tensor, generator: torch.Generator | None) -> Tensor:
    return out.normal_(generator=generator)


_FILLS: dict[str, Fill] = {
    "bernoulli": _fill_chance,
    "uniform": lambda out, generator: out.uniform_(-(3**0.5), 3**0.5, generator=generator),
    "rademacher": lambda out, generator: out.random_(2, generator=generator).mul_(2).sub_(1),
}
