"""The versions of a saved experiment."""

import math
from typing import Any

from torchband._estimation.reward_range import RewardRange
from torchband._experiment.pending import NO_ARM
from torchband._experiment.storage import Format

EXPERIMENT = Format("torchband.Experiment", version=2)


def upgraded(content: dict[str, Any], version: int) -> dict[str, Any]:
    """`content` as the present version would have stored it."""
    return _from_version_1(content) if version == 1 else content


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has no tally, which starts afresh, and shows only whether all rewards were 0."""
    targets = content["ridge"]["data_factor"][:, -1]
    has_rows = int(content["ridge"]["count"]) > 0
    only_zeros = has_rows and not targets.any()
    seen = RewardRange.empty(targets[:1])
    if has_rows:
        extremes = [0.0] if only_zeros else [-math.inf, math.inf]
        seen = seen.with_rewards(targets.new_tensor([extremes]))
    # Such a certificate took no scatter for no noise.
    unfounded = only_zeros and content["noise_std"] is None
    return content | {
        "pending_arms": [NO_ARM] * len(content["pending"]),
        "reward_range": seen._asdict(),
        "ledger": None,
        "warned": [],
        "certificate": None if unfounded else content["certificate"],
    }
