"""Sizes: how much memory there is, and refusing at once what cannot fit."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# A job holds the basis, W₀, its factor and its root.
_SQUARE_MATRICES = 4
# The arms are held as given, in the world, in the basis, and sorted to find equal ones.
_COPIES_OF_ARMS = 4


def capacity(device: torch.device) -> int:
    """In bytes: all of the host's memory that this process may use, and what is free on a GPU."""
    if device.type == "cuda":
        free, _ = torch.cuda.mem_get_info(device)
        return free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of the process's cgroup (version 1 or 2) and of every one above it."""
    memberships = []
    with suppress(OSError):
        memberships = _MEMBERSHIPS.read_text().splitlines()
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if not controllers:
            root, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            # A container may not see the folder, and "max" is no limit.
            with suppress(OSError, ValueError):
                yield int((root / folder / name).read_text())


def matrix_needs(dim: int, arm_count: int) -> dict[str, int]:
    """What a job takes before its first trial, in the form that `require` reads."""
    row = dim * torch.float64.itemsize
    return {
        f"the matrices of dim={dim}": _SQUARE_MATRICES * dim * row,
        f"{arm_count:,} arms of dim={dim}": _COPIES_OF_ARMS * arm_count * row,
    }


def require(device: torch.device, needs: dict[str, int]) -> None:
    """Raise unless the byte counts in `needs`, keyed by what they are for, fit together."""
    needed = sum(needs.values())
    present = capacity(device)
    if needed > present:
        largest = max(needs, key=needs.__getitem__)
        raise MemoryError(
            f"this run needs about {_size(needed)} of memory, most of it for {largest}, "
            f"but {device} has {_size(present)}"
        )


def raise_mmap_threshold() -> None:
    """Free one large, untouched block.

    glibc then stops returning smaller ones to the system (see M_MMAP_THRESHOLD in mallopt(3)).
    Otherwise every round's temporaries are paged in anew, which can double the time.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB"


def ceil_div(count: int, size: int) -> int:
    """How many groups of `size` it takes to hold `count`."""
    return (count + size - 1) // size


def round_up(count: int, size: int) -> int:
    """The least multiple of `size` that is at least `count`."""
    return ceil_div(count, size) * size
