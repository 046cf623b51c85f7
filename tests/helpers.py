"""Shared by the tests."""

import math
import os
import subprocess
import sys

import pytest
import torch

import torchband as tb
from torchband._simulation.torch_engine.compiling import OLDEST_TORCH

BALL_POLICIES = [tb.Orthogonal(), tb.GreedyOFU(), tb.OFUL(), tb.Thompson(), tb.Uniform()]

needs_compile = pytest.mark.skipif(
    torch.__version__ < OLDEST_TORCH, reason=f"compile=True needs torch {OLDEST_TORCH}"
)


def name(value):
    return None if isinstance(value, str | int | float | None) else type(value).__name__


def close(actual, expected, tolerance=1e-10):
    expected = torch.as_tensor(expected, dtype=torch.float64).cpu()
    torch.testing.assert_close(actual.double().cpu(), expected, rtol=tolerance, atol=tolerance)


def soare(dim, angle=0.1):
    arms = torch.eye(dim + 1, dim, dtype=torch.float64)
    arms[-1, 0], arms[-1, 1] = math.cos(angle), math.sin(angle)
    return arms, 2 * arms[0]


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, **options)


def two_ranks(script, folder, timeout):
    """The exit codes of `script RANK STORE` in two processes that meet on loopback."""
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    commands = [[sys.executable, script, str(rank), folder / "store"] for rank in range(2)]
    ranks = [subprocess.Popen(command, env=os.environ | loopback) for command in commands]
    try:
        return [rank.wait(timeout=timeout) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


def play(experiment, rounds, theta):
    """The actions, for rewards whose noise is a fixed sequence."""
    actions = []
    for _ in range(rounds):
        actions.append(experiment.ask())
        experiment.tell(actions[-1], actions[-1] @ theta + math.sin(experiment.count**2))
    return torch.stack(actions)


def within_sampling_error(share, probability, trials):
    return abs(share - probability) <= 4 * math.sqrt(probability * (1 - probability) / trials)


class Alternating(tb.Policy):
    """A user's policy with state and random numbers: greedy and random in turn."""

    def draws(self, dim):
        return dim

    def init(self, context):
        return {"explore": torch.ones_like(context.noise_std)}

    def act(self, state, context):
        explore = state["explore"].unsqueeze(-1)
        aim = explore * context.normals + (1 - explore) * context.estimate
        return context.actions.best(aim), {"explore": 1 - state["explore"]}
