"""Policies and stop rules as plain data, and back."""

from dataclasses import fields, is_dataclass
from typing import Any

import torch

from torchband._policies.builtin import BUILTIN
from torchband._policies.protocol import Policy
from torchband._stopping.rules import RULES, StopRule


def describe(item: Any) -> dict[str, Any]:
    """A built-in's name and arguments. Anything else leaves only its class's name."""
    for name, kind in (BUILTIN | RULES).items():
        if type(item) is kind and is_dataclass(item):
            return {
                "name": name,
                "arguments": {f.name: getattr(item, f.name) for f in fields(item)},
            }
    return {"name": type(item).__qualname__, "arguments": None}


def restore_rule(stored: dict[str, Any] | None) -> StopRule | None:
    return None if stored is None else RULES[stored["name"]](**stored["arguments"])


def restore_policy(stored: dict[str, Any], given: Policy | None) -> Policy:
    name, arguments = stored["name"], stored["arguments"]
    if arguments is None:
        if given is None or describe(given)["arguments"] is not None:
            raise ValueError(
                f"policy must be passed again, as the file holds no code for {name}, got {given}"
            )
        return given
    saved = BUILTIN[name](**arguments)
    if given is not None and not _equal(describe(given), stored):
        raise ValueError(f"policy must be left out or match the saved {saved}, got {given}")
    return saved


def _equal(left: Any, right: Any) -> bool:
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(_equal(left[key], right[key]) for key in left)
    return torch.equal(left, right) if isinstance(left, torch.Tensor) else left == right
