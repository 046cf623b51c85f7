"""Stretches of rounds under `torch.compile`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from torchband._policies.protocol import Policy, State
from torchband._simulation.protocol import SUM_COUNT
from torchband._simulation.torch_engine.carry import Carry, World
from torchband._simulation.torch_engine.round import Play, in_turn

# Each combination of policy, shape and dtype is compiled once. Torch's default allows only 8.
_MOST_VARIANTS = 256
# The oldest version known to trace a round and to compile its loop.
OLDEST_TORCH = "2.13"


def compiled_stretch(play_round: Play, longest: int, device: torch.device) -> Play:
    """`in_turn(play_round)` for at most `longest` rounds, as one graph."""
    if torch.__version__ < OLDEST_TORCH:  # torch's version compares by its numbers
        raise RuntimeError(
            f"compile=True needs torch {OLDEST_TORCH} or later, got {torch.__version__}; "
            "upgrade it, or pass compile=False"
        )
    if device.type != "cpu":  # a compiled loop would wait for the device to test its condition
        return in_turn(_compiled(play_round))
    _require_cpp_compiler()
    # The loop runs in C++ without the interpreter's lock, so each thread can have its own tile.
    loop = _compiled(_loop, options={"cpp_wrapper": True})

    def play(world: World, carry: Carry, noise: Tensor, normals: Tensor) -> tuple[Carry, Tensor]:
        count = len(noise)
        # One shape serves every length, and a loop's inputs may not share memory.
        carry, sums = loop(
            play_round,
            world,
            tree_map_only(Tensor, torch.clone, carry),
            pad(noise, (0, 0, 0, longest - count)),
            pad(normals, (0, 0, 0, 0, 0, longest - count)),
            carry.round.new_full((), count),
        )
        return carry, sums[:count]

    return play


def require_steady_state(policy: Policy, first: State, second: State) -> None:
    """One graph can serve every round only if the state's form never changes."""
    before, after = (
        {name: (tuple(value.shape), value.dtype) for name, value in state.items()}
        for state in (first, second)
    )
    if before != after:
        raise ValueError(
            f"{type(policy).__name__} must keep the keys, shapes and dtypes of its state for "
            f"compile=True, got {before} from init and {after} from act"
        )


def _loop(
    play_round: Play, world: World, carry: Carry, noise: Tensor, normals: Tensor, count: Tensor
) -> tuple[Carry, Tensor]:
    def tensors(whole: Carry) -> list[Tensor]:
        return [leaf for leaf in tree_leaves(whole) if _has_values(leaf)]

    def rebuilt(parts: tuple[Tensor, ...]) -> Carry:
        remaining = iter(parts)
        return tree_map(lambda leaf: next(remaining) if _has_values(leaf) else leaf, carry)

    def step(index: Tensor, sums: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
        before, row = rebuilt(parts), index.unsqueeze(0)
        after, latest = play_round(world, before, noise[row][0], normals[row][0].T)
        after = tree_map(_laid_out_like, before, after)
        return index + 1, sums.index_copy(0, row, latest.unsqueeze(0)), *tensors(after)

    start = torch.zeros_like(count), noise.new_zeros(len(noise), SUM_COUNT, dtype=torch.float64)
    _, sums, *parts = torch.while_loop(
        lambda index, *_: index < count, step, (*start, *tensors(carry))
    )
    return rebuilt(tuple(parts)), sums


def _has_values(leaf: Tensor | None) -> bool:
    return leaf is not None and leaf.numel() > 0


def _laid_out_like(old: Tensor, new: Tensor) -> Tensor:
    """A loop's body must return fresh tensors with the strides that it was given."""
    return old.new_empty_strided(old.shape, old.stride()).copy_(new) if _has_values(old) else old


def _compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A graph break is an error."""
    options["recompile_limit"] = _MOST_VARIANTS
    return torch.compile(function, fullgraph=True, dynamic=False, **options)


def _require_cpp_compiler() -> None:
    from torch._inductor.cpp_builder import get_cpp_compiler  # takes a second to import

    try:
        get_cpp_compiler()
    except RuntimeError as error:
        raise RuntimeError(
            "compile=True needs a C++ compiler, and none was found; install one such as g++, "
            "name it in the CXX environment variable, or pass compile=False"
        ) from error
