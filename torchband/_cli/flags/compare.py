"""The flags of `torchband compare`."""

import argparse
from pathlib import Path

from torchband._cli.flags.shared import add_regularizer, add_table


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_table(parser, "DATA", "all other columns")
    add_regularizer(parser)
    add("--no-intercept", action="store_true", help="fit no intercept")
    add(
        "--method",
        action="append",
        choices=("exact", "svi", "mean-field", "nuts"),
        help="repeatable: fits to show beside the exact one",
    )
    add("--seed", type=int, default=0, help="for svi and nuts (default: 0)")
    add("--out", type=Path, metavar="DIR", help="write PNG figures here")
