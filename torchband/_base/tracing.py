"""Tells whether autograd, `torch.func` or a compiler is recording the operations on a tensor."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import has_torch_function_unary

Function = TypeVar("Function", bound=Callable[..., Any])


def is_plain(tensor: Tensor) -> bool:
    """Whether nothing records the operations on `tensor`, so that NumPy may work on it."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if tensor.requires_grad or has_torch_function_unary(tensor):
        return False
    try:
        has_memory = tensor.data_ptr() != 0
    except RuntimeError:  # a wrapper of torch.func
        return False
    return has_memory and unpack_dual(tensor).tangent is None


def host_array(tensor: Tensor) -> np.ndarray | None:
    """A view of `tensor`, or None: off the CPU, under `torch.func`, or of a type NumPy lacks."""
    if not tensor.is_cpu:
        return None
    try:
        return tensor.numpy()
    except (RuntimeError, TypeError):
        return None


def uncompiled(function: Function) -> Function:
    """`function`, kept out of the graph where `torch.compile` is at work."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def unmapped(tensor: Tensor) -> Tensor:
    """The values of `tensor` in all calls of any `vmap`, along leading axes, free to be read."""
    return tensor if is_plain(tensor) else _Unmapped.apply(tensor.detach())


class _Unmapped(torch.autograd.Function):
    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """`torch.func` asks for it. There is no gradient to prepare."""

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], tensor: Tensor) -> tuple[Tensor, None]:
        return unmapped(tensor.movedim(in_dims[0], 0)), None


def is_cheap_to_read(tensor: Tensor) -> bool:
    """Whether looking at values to skip work pays: not on a GPU, nor in a compiled round."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()
