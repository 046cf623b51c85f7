"""Shared by the tests."""

import math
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
