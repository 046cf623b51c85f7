"""How much memory there is, and refusing at once what cannot fit."""

from pathlib import Path

import psutil
import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity(device: torch.device) -> int:
    """The device's memory in bytes, used or not."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.is_file()]
    return min([psutil.virtual_memory().total, *(int(text) for text in limits if text.isdigit())])


def require(device: torch.device, needs: dict[str, int]) -> None:
    """Raise unless the byte counts in `needs`, keyed by what they are for, fit together."""
    needed, present = sum(needs.values()), capacity(device)
    if needed > present:
        largest = max(needs, key=needs.__getitem__)
        raise MemoryError(
            f"this run needs about {_size(needed)} of memory, most of it for {largest}, "
            f"but {device} has {_size(present)}"
        )


def keep_heap_warm() -> None:
    """Free one large, untouched block.

    glibc then stops returning smaller ones to the system (see M_MMAP_THRESHOLD in mallopt(3)).
    Otherwise every round's temporaries are paged in anew, which can double the time.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB"
