"""The state dict of a `Ridge`.

Version 2 is flat and holds only tensors: the buffers, and the settings in float64, which come
through the averaging of state dicts. Version 1 has its settings in a dict, `_extra_state`, and
no record of `all_reduce`.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchband._base import checks
from torchband._estimation.regularizer import Regularizer
from torchband._estimation.settings import Settings, checked_forgetting, checked_names
from torchband._estimation.statistics import SufficientStatistics

FORMAT_VERSION = 2
_AVERAGING_ERROR = 1e-12


def settings_as_tensors(settings: Settings) -> dict[str, Tensor]:
    values = {
        "format_version": FORMAT_VERSION,
        "regularizer": settings.regularizer.matrix,
        "regularizer_factor": settings.regularizer.factor,
        "regularizer_rank": settings.regularizer.rank,
        "forgetting": settings.forgetting,
        "feature_names": list(json.dumps(settings.feature_names).encode()),
    }
    return {
        key: torch.asarray(value, dtype=torch.float64, device="cpu", copy=True).contiguous()
        for key, value in values.items()
    }


def read(
    state: Mapping[str, Any], buffers: Mapping[str, Tensor], settings: Settings
) -> tuple[dict[str, Tensor], Settings]:
    """Checked values for `buffers`, and the settings, from the entries of any version."""
    own_settings = settings_as_tensors(settings)
    if "_extra_state" in state:
        state = _from_version_1(state, buffers) | {"feature_names": own_settings["feature_names"]}
    else:
        _require_version(state.get("format_version", FORMAT_VERSION), FORMAT_VERSION)
    expected = {**buffers, **own_settings}
    missing = [key for key in expected if key not in state]
    if missing:
        raise ValueError(f"state_dict must hold a whole Ridge, got one without {missing}")
    entries = {key: _checked(key, state[key], like, settings) for key, like in expected.items()}
    return {key: entries[key] for key in buffers}, _settings(entries, own_settings, settings)


def _from_version_1(state: Mapping[str, Any], buffers: Mapping[str, Tensor]) -> dict[str, Any]:
    _require_version(state["_extra_state"].get("format_version", 1), 1)
    never_reduced = {
        key: torch.zeros(like.shape, dtype=like.dtype, device=_device_of(state))
        for key, like in buffers.items()
        if key not in SufficientStatistics._fields
    }
    return {**never_reduced, **state, **state["_extra_state"]}


def _device_of(state: Mapping[str, Any]) -> torch.device | None:
    return getattr(state.get("count"), "device", None)


def _require_version(version: Any, expected: int) -> None:
    if not getattr(version, "is_meta", False) and round(float(version)) != expected:
        raise ValueError(
            f"state_dict must have format version {FORMAT_VERSION} or earlier, "
            f"got an unknown one marked {float(version):g}; upgrade torchband"
        )


def _checked(key: str, value: Any, like: Tensor, settings: Settings) -> Tensor:
    stored = checks.real_tensor(f"state_dict[{key!r}]", value, dtype=torch.float64).detach()
    if stored.shape != like.shape and key != "feature_names":
        raise ValueError(
            f"state_dict must come from a Ridge with dim={settings.dim} and batch_shape="
            f"{tuple(settings.batch_shape)}, got {key} of shape {tuple(stored.shape)}"
        )
    return stored if like.is_floating_point() else stored.round().long()


def _settings(entries: dict[str, Tensor], own: dict[str, Tensor], settings: Settings) -> Settings:
    if entries["format_version"].is_meta:
        return settings
    stored = {key: entries[key].to("cpu", copy=True) for key in own}
    names = checked_names(_decoded(stored["feature_names"]), settings.dim)
    settings = replace(settings, feature_names=names or settings.feature_names)
    if all(
        torch.allclose(stored[key], own[key], rtol=_AVERAGING_ERROR, atol=0)
        for key in ("regularizer", "regularizer_rank", "forgetting")
    ):
        return settings
    rank = round(stored["regularizer_rank"].item())
    forgetting = stored["forgetting"].item()
    if abs(forgetting - 1) < _AVERAGING_ERROR:
        forgetting = 1.0
    return replace(
        settings,
        regularizer=Regularizer(stored["regularizer"], stored["regularizer_factor"], rank),
        forgetting=checked_forgetting(forgetting),
    )


def _decoded(codes: Tensor) -> Any:
    try:
        return json.loads(bytes(codes.round().long().tolist()))
    except (TypeError, ValueError):
        raise ValueError(
            "state_dict['feature_names'] must be the bytes of a list in JSON, got other numbers; "
            "state dicts with different feature names cannot be averaged"
        ) from None
