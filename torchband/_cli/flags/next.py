"""The flags of `torchband next`."""

import argparse
from pathlib import Path

from torchband._cli.flags.shared import add_table

STUDY_RULES = ("probably-best", "model-free")
VECTOR_RULES = ("estimate", "best-action")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_table(parser, "LOG", "the columns that --arms has too, or all but remarks and IDs")
    add(
        "--epsilon",
        type=float,
        required=True,
        help="the shortfall from the best that you accept, in the target's units; "
        "for --stop estimate, the squared error",
    )
    add("--delta", type=float, default=0.05, help="the chance of a wrong answer (default: 0.05)")
    add("--minimize", action="store_true", help="lower results are better")
    candidates = parser.add_mutually_exclusive_group().add_argument
    candidates("--arms", metavar="FILE", help="a table of the candidates, one in each row")
    candidates(
        "--factor",
        action="append",
        metavar="NAME=A,B,C",
        help="repeatable: a factor's levels, to try in all combinations (default: the log's)",
    )
    add("--arms-sheet", metavar="NAME", help="the sheet of --arms, if that is a workbook")
    add("--label", metavar="COLUMN", help="names the arms (default: the first text column)")
    add(
        "--stop",
        choices=(*STUDY_RULES, *VECTOR_RULES),
        default=STUDY_RULES[0],
        help="when to stop; the last two take the rows as vectors, with no intercept "
        "(default: probably-best)",
    )
    add(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="every result lies between these; --stop model-free makes use of it",
    )
    add(
        "--count",
        type=int,
        default=1,
        metavar="N",
        help="how many measurements to suggest (default: 1)",
    )
    add("--seed", type=int, default=0, help="for the suggestions (default: 0)")
    add("--write", type=Path, metavar="FILE", help="write the suggestions as a CSV to fill in")
    add("--out", type=Path, metavar="DIR", help="draw ranking.png here")
