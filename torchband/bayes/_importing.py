"""Imports Pyro on any torch, and leaves torch as it was."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.distributions import Distribution


@contextmanager
def importing_pyro() -> Iterator[None]:
    # Importing Pyro resets torch's default for validating distributions. Keep the user's.
    validating = Distribution._validate_args
    # Pyro 1.9 looks up `torch.jit.script` as a default that it never uses. Torch 2.16 has none.
    lacks_script = not hasattr(torch.jit, "script")
    if lacks_script:
        vars(torch.jit)["script"] = None
    try:
        yield
    finally:
        if lacks_script:
            del torch.jit.script
        Distribution.set_default_validate_args(validating)
