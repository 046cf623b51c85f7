"""The flags of `torchband next`."""

import argparse

from torchband._cli.flags.shared import add_guarantee, add_table

RULES = ("estimate", "best-action")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_table(parser, "LOG", "the numeric columns of --arms, or all other columns")
    add(
        "--arms",
        metavar="FILE",
        help="a table of the candidates (default: any vector of norm at most 1)",
    )
    add("--arms-sheet", metavar="NAME", help="the sheet of --arms, if that is a workbook")
    add("--label", metavar="COLUMN", help="names the arms (default: the first text column)")
    add("--stop", choices=RULES, required=True, help="what to certify")
    add_guarantee(parser, required=True)
    add(
        "--count",
        type=int,
        default=1,
        metavar="N",
        help="how many measurements to suggest (default: 1)",
    )
