"""The flags of `torchband compare`."""

import argparse
from pathlib import Path

from torchband._cli.flags.shared import add_table


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_table(parser, "DATA", "all but the target, IDs and remarks")
    add(
        "--regularizer",
        type=_penalty,
        default=1.0,
        metavar="NUMBER|evidence",
        help="the ridge penalty: 0 for none, or evidence to learn it from the data (default: 1)",
    )
    add(
        "--standardize",
        action=argparse.BooleanOptionalAction,
        help="penalise each term as if it had an s.d. of 1, so that units do not matter "
        "(default: with --regularizer evidence, and not with a number)",
    )
    add(
        "--likelihood",
        choices=("gaussian", "student-t"),
        default="gaussian",
        help="student-t adds a fit that discounts outliers (default: gaussian)",
    )
    add("--no-intercept", action="store_true", help="fit no intercept")
    add(
        "--method",
        action="append",
        choices=("exact", "svi", "mean-field", "nuts"),
        help="repeatable: fits to show beside the exact one (default for student-t: nuts)",
    )
    add("--drop-missing", action="store_true", help="leave out rows with an empty or NA cell")
    add("--predict", metavar="FILE", help="a table of settings at which to predict the target")
    add("--seed", type=int, default=0, help="for svi and nuts (default: 0)")
    add("--out", type=Path, metavar="DIR", help="write PNG figures here")


def _penalty(text: str) -> float | str:
    try:
        return text if text == "evidence" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or evidence, got {text!r}") from None
