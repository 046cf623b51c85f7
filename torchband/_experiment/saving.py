"""An experiment's state, policy and stop rule as plain data, and back."""

import math
from dataclasses import fields, replace
from typing import Any

import torch

from torchband._base import registry
from torchband._base.storage import Format
from torchband._estimation.reward_range import RewardRange
from torchband._estimation.ridge import Ridge, ridge_from, settings_of, statistics_of
from torchband._estimation.tally import Tally
from torchband._experiment.history import History, UnlistedRows
from torchband._experiment.pending import NO_ARM, Pending
from torchband._experiment.state import BUILTINS, ExperimentState
from torchband._stopping.protocol import Certificate

FORMAT = Format("torchband.Experiment", version=3)


def stored_state(state: ExperimentState) -> dict[str, Any]:
    history, certificate = state.history, state.certificate
    tallies = {
        "tally": history.tally._asdict(),
        "other_rows": history.unlisted.rows,
        "other_tally": history.unlisted.tally._asdict(),
    }
    return {
        "ridge": dict(ridge_from(history.statistics, history.settings).state_dict()),
        "reward_range": history.reward_range._asdict(),
        "ledger": tallies if history.actions.arm_count else None,
        "pending": torch.from_numpy(state.pending.vectors),
        "pending_arms": list(state.pending.arms),
        "pending_offered": list(state.pending.offered),
        "policy_state": state.policy_state,
        "asks": state.asks,
        "last_arms": state.last_arms,
        "certificate": None if certificate is None else certificate._asdict(),
        "warned": list(state.warned),
    }


def restored_state(content: dict[str, Any], empty: History) -> ExperimentState:
    ridge = Ridge(empty.actions.dim, device="cpu")
    ridge.load_state_dict(content["ridge"])
    history = replace(
        empty,
        settings=settings_of(ridge),
        statistics=statistics_of(ridge),
        reward_range=RewardRange(**content["reward_range"]),
    )
    if (tallies := content["ledger"]) is not None:
        unlisted = UnlistedRows.of(tallies["other_rows"], Tally(**tallies["other_tally"]))
        history = replace(history, tally=Tally(**tallies["tally"]), unlisted=unlisted)
    certificate = content["certificate"]
    return ExperimentState(
        history=history,
        pending=Pending(
            content["pending"].numpy(),
            tuple(content["pending_arms"]),
            tuple(content["pending_offered"]),
        ),
        policy_state=content["policy_state"],
        asks=content["asks"],
        last_arms=content["last_arms"],
        certificate=None if certificate is None else Certificate(**certificate),
        warned=tuple(content["warned"]),
    )


def describe(item: Any) -> dict[str, Any] | None:
    """A built-in policy's or rule's name and arguments. Of any other, only its class's name."""
    if item is None:
        return None
    name = registry.name_of(item, BUILTINS)
    if name is None:
        return {"name": type(item).__qualname__, "arguments": None}
    return {"name": name, "arguments": {f.name: getattr(item, f.name) for f in fields(item)}}


def restore(argument: str, stored: dict[str, Any] | None, given: Any) -> Any:
    """The inverse of `describe`. `given` is what the user passed again as `argument`, or None."""
    if stored is not None and stored["arguments"] is None:
        if given is None or registry.name_of(given, BUILTINS) is not None:
            raise ValueError(
                f"{argument} must be passed again, as the file holds no code for "
                f"{stored['name']}, got {given}"
            )
        return given
    saved = None
    if stored is not None:
        saved = registry.load(BUILTINS[stored["name"]])(**stored["arguments"])
    if given is not None and not _equal(describe(given), describe(saved)):
        raise ValueError(f"{argument} must be left out or match the saved {saved}, got {given}")
    return saved


def upgraded(content: dict[str, Any], version: int) -> dict[str, Any]:
    """`content` as the present version would have stored it."""
    if version < 2:
        content = _from_version_1(content)
    if version < 3:
        content = content | {"pending_offered": [NO_ARM] * len(content["pending"])}
    return content


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has no tally, which starts afresh, and shows only whether all rewards were 0."""
    targets = content["ridge"]["data_factor"][:, -1]
    has_rows = int(content["ridge"]["count"]) > 0
    only_zeros = has_rows and not targets.any()
    seen = RewardRange.empty(targets[:1])
    if has_rows:
        extremes = [0.0] if only_zeros else [-math.inf, math.inf]
        seen = seen.with_rewards(targets.new_tensor([extremes]))
    # Version 1 wrongly took rewards that were all 0 as proof that there is no noise.
    unfounded = only_zeros and content["noise_std"] is None
    return content | {
        "pending_arms": [NO_ARM] * len(content["pending"]),
        "reward_range": seen._asdict(),
        "ledger": None,
        "warned": [],
        "certificate": None if unfounded else content["certificate"],
    }


def _equal(left: Any, right: Any) -> bool:
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(_equal(left[key], right[key]) for key in left)
    return torch.equal(left, right) if isinstance(left, torch.Tensor) else left == right
