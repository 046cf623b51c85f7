"""`torch.compile` for a round."""

from collections.abc import Callable
from typing import Any

import torch

# Each combination of policy, shape and dtype is compiled once. Torch's default allows only 8.
_MOST_VARIANTS = 256


def compiled(step: Callable[..., Any], device: torch.device) -> Callable[..., Any]:
    """One graph for `step`; a graph break is an error."""
    if device.type == "cpu":
        _require_cpp_compiler()
    options: dict[str, Any] = {"recompile_limit": _MOST_VARIANTS}  # missing from torch's stubs
    return torch.compile(step, fullgraph=True, dynamic=False, **options)


def _require_cpp_compiler() -> None:
    from torch._inductor.cpp_builder import get_cpp_compiler  # takes a second to import

    try:
        get_cpp_compiler()
    except RuntimeError as error:
        raise RuntimeError(
            "compile=True needs a C++ compiler, and none was found; install one such as g++, "
            "name it in the CXX environment variable, or pass compile=False"
        ) from error
