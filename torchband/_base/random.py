"""Generators that leave the global ones alone."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_ODD_MULTIPLIER = 0x9E3779B1


def stream_seed(seed: int, stream: int = 0) -> int:
    """A 32-bit seed, all that torch's CPU generator reads, that depends on every bit of `seed`.

    The streams of one seed never share a value.
    """
    digest = hashlib.blake2s(str(seed).encode(), digest_size=4).digest()
    return (int.from_bytes(digest) + _ODD_MULTIPLIER * stream) % 2**32


def seeded_generator(seed: int, stream: int, device: torch.device) -> torch.Generator | None:
    """A generator on `device`; None on the meta device, which has none."""
    if device.type == "meta":
        return None
    return torch.Generator(device).manual_seed(stream_seed(seed, stream))


@contextmanager
def borrowed_global_generator(seed: int, device: torch.device) -> Iterator[None]:
    """For code that takes no generator: seed the global ones, and put them back afterwards."""
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(stream_seed(seed))
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(stream_seed(seed, 1))
        yield
