"""Policies and stop rules as plain data, and back."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import fields
from typing import Any

import torch

from torchband._base import registry

_BUILTIN = registry.POLICIES | registry.RULES


def describe(item: Any) -> dict[str, Any] | None:
    """A built-in's name and arguments. Anything else leaves only its class's name."""
    if item is None:
        return None
    name = registry.name_of(item, _BUILTIN)
    if name is None:
        return {"name": type(item).__qualname__, "arguments": None}
    return {"name": name, "arguments": {f.name: getattr(item, f.name) for f in fields(item)}}


def restore(argument: str, stored: dict[str, Any] | None, given: Any) -> Any:
    """What `describe` described. `given` is what the user passed again as `argument`, or None."""
    if stored is not None and stored["arguments"] is None:
        if given is None or registry.name_of(given, _BUILTIN) is not None:
            raise ValueError(
                f"{argument} must be passed again, as the file holds no code for "
                f"{stored['name']}, got {given}"
            )
        return given
    saved = None
    if stored is not None:
        saved = registry.load(_BUILTIN[stored["name"]])(**stored["arguments"])
    if given is not None and not _equal(describe(given), describe(saved)):
        raise ValueError(f"{argument} must be left out or match the saved {saved}, got {given}")
    return saved


def gradless_mode(item: Any) -> Callable[[], AbstractContextManager[Any]]:
    """Inference mode is the quicker, but a user's own code may turn gradients on within."""
    is_builtin = registry.name_of(item, _BUILTIN) is not None
    return torch.inference_mode if is_builtin else torch.no_grad


def _equal(left: Any, right: Any) -> bool:
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(_equal(left[key], right[key]) for key in left)
    return torch.equal(left, right) if isinstance(left, torch.Tensor) else left == right
