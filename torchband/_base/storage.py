"""Saved files: written atomically, checked on reading, and free of pickled code."""

import hashlib
import os
import pickle
import secrets
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Format(NamedTuple):
    name: str
    version: int
    """The one that is written. Every earlier one is read too."""


def write(path: str | os.PathLike[str], content: dict[str, Any], kind: Format) -> None:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path must be in a folder that exists, got {str(path)!r}")
    envelope = {"format": kind.name, "format_version": kind.version, "content": content}
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            torch.save({**envelope, "sha256": _checksum(content)}, file)
            file.flush()
            os.fsync(file.fileno())
        _require_loadable(draft)
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], kind: Format) -> tuple[dict[str, Any], int]:
    """The content, and the version that it was stored in."""
    refusal = f"{str(path)!r} is damaged, or is not a saved {kind.name}"
    with open(path, "rb") as file:
        try:
            stored = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # damage surfaces as almost any type
            raise ValueError(refusal) from error
    if not isinstance(stored, dict) or stored.get("format") != kind.name:
        raise ValueError(refusal)
    version = stored.get("format_version")
    if version not in range(1, kind.version + 1):
        raise ValueError(
            f"{str(path)!r} has format version {version}, and this torchband "
            f"reads up to version {kind.version}; upgrade torchband to open a newer file"
        )
    # torch.load does not notice a changed byte inside a tensor.
    if stored.get("sha256") != _checksum(stored.get("content")):
        raise ValueError(f"{str(path)!r} is damaged: its checksum does not match")
    return stored["content"], stored["format_version"]


def _require_loadable(draft: Path) -> None:
    try:
        torch.load(draft, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise TypeError(
            "this cannot be saved, as it holds a value that is neither a tensor nor one of "
            "Python's plain types, so the file would not load"
        ) from error


def _checksum(content: object) -> str:
    return hashlib.sha256(repr(_plain(content)).encode()).hexdigest()


def _plain(value: object) -> object:
    if isinstance(value, Tensor):
        return [str(value.dtype), list(value.shape), value.tolist()]
    if isinstance(value, dict):
        return [[key, _plain(item)] for key, item in value.items()]
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value
