"""Checks at the boundary. Each error names the argument, what was expected and what came."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchband._base import arrays, labelled
from torchband._base.tracing import unmapped

ArrayLike = Any
"""A tensor, a NumPy array, a frame, a nested list or a number."""

Device = torch.device | str | int


def integer(name: str, value: Any, minimum: int = 1) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if result < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {result}")
    return result


def number(name: str, value: Any) -> float:
    try:
        if isinstance(value, bool | str | bytes):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, got {result}")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be positive, got {result}")
    return result


def non_negative(name: str, value: Any) -> float:
    result = number(name, value)
    if result < 0:
        raise ValueError(f"{name} must not be negative, got {result}")
    return result


def probability(name: str, value: Any) -> float:
    result = number(name, value)
    if not 0 < result < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {result}")
    return result


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def float_dtype(name: str, dtype: Any) -> torch.dtype:
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be torch.float32 or torch.float64, got {dtype}")
    return dtype


def available_device(device: Device | None) -> torch.device:
    try:
        result = torch.get_default_device() if device is None else torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device must be like 'cpu' or 'cuda:0', got {device!r}") from None
    if result.type in ("cpu", "meta"):
        return torch.device(result.type)
    present = torch.cuda.device_count() if result.type == "cuda" else 0
    if (result.index or 0) >= present:
        raise ValueError(
            f"device must be 'cpu' or one of the {torch.cuda.device_count()} CUDA devices "
            f"available here, got {str(result)!r}"
        )
    return torch.device("cuda", torch.cuda.current_device()) if result.index is None else result


def real_tensor(
    name: str,
    value: ArrayLike,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | None = None,
) -> Tensor:
    """A finite float tensor. Without `dtype`, floats keep theirs and the rest become float64.

    Half precision, as autocast leaves it, becomes float32, which loses nothing.
    """
    tensor = unchecked_tensor(name, value, dtype=dtype)
    if not holds(tensor.isfinite()):
        raise _not_finite(name, unmapped(tensor), labelled.column_names(value))
    return tensor.to(device=device)


def unchecked_tensor(name: str, value: ArrayLike, *, dtype: torch.dtype | None = None) -> Tensor:
    """`real_tensor` without a look at the values, which would wait for their device."""
    tensor = arrays.as_tensor(name, value)
    if tensor.is_complex():
        raise TypeError(f"{name} must be float32, float64 or integer, got {tensor.dtype}")
    if dtype is None:
        is_narrow = tensor.is_floating_point() and tensor.itemsize < 8
        dtype = torch.float32 if is_narrow else torch.float64
    if tensor.device.type == "mps" and dtype == torch.float64:
        tensor = tensor.cpu()  # Apple's GPUs have no float64
    return tensor.to(dtype)


def _not_finite(name: str, tensor: Tensor, names: Sequence[str] | None = None) -> ValueError:
    """The error for a tensor that holds a NaN or an infinity. `names` label its last axis."""
    index = tuple((~tensor.isfinite()).nonzero()[0].tolist())
    entry: float | str = tensor[index].item()
    place = f" at index {index}" if index else ""
    if names is not None:
        entry = "a missing value" if tensor[index].isnan() else entry
        place = f" under {names[index[-1]]!r},{place}"
    return ValueError(f"{name} must be finite in {tensor.dtype}, got {entry}{place}")


def holds(condition: Tensor) -> bool:
    """Whether every entry is true, in every call of a `vmap`. Meta tensors cannot fail."""
    if condition.is_meta:
        return True
    try:
        return bool(condition.all())
    except RuntimeError:  # vmap lets no single call be read
        return bool(unmapped(condition).all())


def arm_matrix(arms: ArrayLike, dim: int | None = None) -> Tensor:
    """A private (K, d) copy of `arms`, in its own float type."""
    matrix = real_tensor("arms", labelled.in_order("arms", arms, None)).detach().clone()
    if matrix.ndim != 2 or 0 in matrix.shape or dim not in (None, matrix.shape[1]):
        raise ValueError(
            f"arms must have shape (K, {dim or 'd'}) with K at least 1, got {tuple(matrix.shape)}"
        )
    return matrix


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    if len(shape) > len(target):
        return False
    trailing = target[len(target) - len(shape) :]
    return all(size in (1, wanted) for size, wanted in zip(shape, trailing, strict=True))


def regression_data(x: ArrayLike, y: ArrayLike) -> tuple[Tensor, Tensor]:
    """x (*batch, n, d) and y (*batch, n), with one batch shape, dtype and device."""
    devices = {value.device for value in (x, y) if isinstance(value, Tensor)}
    if len(devices) > 1:
        raise ValueError(f"x and y must be on one device, got {x.device} and {y.device}")
    device = next(iter(devices), None)
    if device is not None and device.type == "mps":
        device = torch.device("cpu")  # sums are made in float64, which Apple's GPUs lack
    labelled.warn_of_reordered_rows(x=x, y=y)
    x = labelled.in_order("x", x, None)
    x, y = real_tensor("x", x, device=device), real_tensor("y", y, device=device)
    if x.device != y.device:  # one of them came as a list of tensors
        x, y = (x.to(y.device), y) if x.is_cpu else (x, y.to(x.device))
    if x.ndim < 2 or x.shape[-1] == 0:
        raise ValueError(
            f"x must have shape (*batch, n, d), got {tuple(x.shape)}; "
            "for a single feature pass x[..., None]"
        )
    rows = x.shape[-2]
    mismatch = (
        f"y must have shape (*batch, n) = {tuple(x.shape[:-1])} to match x {tuple(x.shape)}, "
        f"got {tuple(y.shape)}{column_hint(y)}"
    )
    if y.ndim == 0 or y.shape[-1] != rows:
        raise ValueError(mismatch)
    try:
        batch = torch.broadcast_shapes(x.shape[:-2], y.shape[:-1])
    except RuntimeError:
        raise ValueError(mismatch) from None
    dtype = torch.promote_types(x.dtype, y.dtype)
    return x.to(dtype).expand(*batch, *x.shape[-2:]), y.to(dtype).expand(*batch, rows)


def column_hint(y: ArrayLike) -> str:
    is_column = len(y.shape) > 1 and y.shape[-1] == 1
    return "; for a column of targets pass y.squeeze(-1)" if is_column else ""
