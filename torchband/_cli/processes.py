"""Joining the other processes that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist

from torchband._base import checks


@contextmanager
def process_group(device_name: str) -> Iterator[tuple[Any, torch.device]]:
    """The group, which is None outside torchrun, and this process's own device."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        yield None, checks.available_device(device_name)
        return
    if device_name == "cuda":
        device_name = f"cuda:{os.environ['LOCAL_RANK']}"
    device = checks.available_device(device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield dist.group.WORLD, device
    finally:
        dist.destroy_process_group()
