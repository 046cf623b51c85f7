"""`torch.compile` for a round."""

from collections.abc import Callable
from typing import Any

import torch


def compiled(step: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(step, fullgraph=True, dynamic=False)
