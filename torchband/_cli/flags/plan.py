"""The flags of `torchband plan`."""

import argparse

from torchband._cli.flags.shared import add_guarantee, add_regularizer


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dim", type=int, required=True, help="dimension")
    add_guarantee(parser, required=True)
    add(
        "--noise-std",
        type=float,
        default=1.0,
        help="the noise's sub-Gaussian constant (default: 1)",
    )
    add(
        "--norm-bound", type=float, default=1.0, help="a bound on the parameter's norm (default: 1)"
    )
    add_regularizer(parser)
    add(
        "--noise",
        choices=("gaussian", "subgaussian"),
        default="gaussian",
        help="(default: gaussian)",
    )
