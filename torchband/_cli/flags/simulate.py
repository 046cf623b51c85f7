"""The flags of `torchband simulate`."""

import argparse
from pathlib import Path

from torchband._base import registry
from torchband._cli.flags.shared import add_guarantee, add_regularizer

# A fixed design needs weights, which no flag gives.
POLICIES = tuple(name for name in registry.POLICIES if name != "fixed-design")
RULES = tuple(registry.RULES)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dim", type=int, help="dimension (default: that of --theta, or 5)")
    add("--rounds", type=int, help="rounds in a trial (default: 3000, or 20000 with --stop)")
    add("--trials", type=int, default=100_000, help="number of trials (default: 100000)")
    add(
        "--policy",
        action="append",
        choices=POLICIES,
        help="repeatable (default: greedy-ofu and orthogonal, or top-two among arms)",
    )
    add("--alpha", type=float, help="the weight of exploration of linucb (default: 1)")
    add("--scale", type=float, help="that of thompson (default: the noise's size)")
    add(
        "--theta",
        nargs="+",
        type=_numbers,
        metavar="X",
        help="the parameter, such as 0.6,0.8 (default: a random unit vector in each trial)",
    )
    add(
        "--arms",
        type=int,
        metavar="K",
        help="play among K arms: the axes, then random unit vectors (default: the unit ball, "
        "or the axes where a policy or rule needs arms)",
    )
    add("--noise-std", type=float, default=1.0, help="the noise's standard deviation (default: 1)")
    add_regularizer(parser)
    add(
        "--stop",
        choices=RULES,
        help="stop each trial on this certificate; --rounds is then the budget",
    )
    add_guarantee(parser, required=False)
    add(
        "--unknown-noise",
        action="store_true",
        help="do not tell policies and rules the noise's size",
    )
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--device", default="cpu", help="cpu, cuda or cuda:N (default: cpu)")
    add("--engine", choices=("auto", "torch", "fused"), default="auto", help="(default: auto)")
    add("--out", type=Path, metavar="DIR", help="write results.json and PNG figures here")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[]()").replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers such as 0.6,0.8, got {text!r}"
        ) from None
