"""The flags of `torchband next`."""

import argparse
from pathlib import Path

from torchband._cli.flags.shared import add_table

STUDY_RULES = ("probably-best", "model-free")
VECTOR_RULES = ("estimate", "best-action")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_table(parser, "LOG", "those that --arms has too, or all but remarks and IDs", "auto")
    parser.epilog = "A row of the log whose result is empty counts as still being measured."
    _add_goal(parser.add_argument_group("the goal"))
    _add_design(parser.add_argument_group("candidates, items and blocks"))
    _add_suggestions(parser.add_argument_group("suggestions and figures"))


def _add_goal(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--epsilon",
        type=float,
        required=True,
        help="the shortfall from the best that you accept, in the target's units; "
        "for --stop estimate, the squared error",
    )
    add("--delta", type=float, default=0.05, help="the chance of a wrong answer (default: 0.05)")
    add("--minimize", action="store_true", help="lower results are better")
    add(
        "--ideal",
        type=float,
        metavar="RESULT",
        help="a mean result past which nothing is gained, such as a yield of 100",
    )
    add(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="every result lies between these; under --terms auto, the better one is an ideal",
    )
    add(
        "--stop",
        choices=(*STUDY_RULES, *VECTOR_RULES),
        default=STUDY_RULES[0],
        help="the rule that says when to stop; the last two take the rows as vectors, with no "
        "intercept (default: probably-best)",
    )


def _add_design(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    candidates = group.add_mutually_exclusive_group().add_argument
    candidates("--arms", metavar="FILE", help="a table of the candidates, one in each row")
    candidates(
        "--factor",
        action="append",
        metavar="NAME=A,B,C",
        help="repeatable: a factor's levels, to try in all combinations (default: the log's)",
    )
    add("--arms-sheet", metavar="NAME", help="the sheet of --arms, if that is a workbook")
    add(
        "--label",
        metavar="COLUMN",
        help="the column of --arms that names them (default: the first of distinct texts)",
    )
    grouping = group.add_mutually_exclusive_group().add_argument
    grouping(
        "--block",
        metavar="COLUMN",
        help="a column such as day or batch, whose effect is fitted and set aside",
    )
    grouping(
        "--item",
        metavar="COLUMN",
        help="a column such as seed or question, on whose values all candidates are scored; "
        "the best has the best mean over them",
    )
    add("--items", metavar="FILE", help="a table that lists all the items (default: the log's)")


def _add_suggestions(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--count",
        type=int,
        default=1,
        metavar="N",
        help="how many measurements to suggest, at most 100,000 (default: 1)",
    )
    add("--seed", type=int, default=0, help="for the random choices; keep it the same (default: 0)")
    add(
        "--write",
        type=Path,
        metavar="FILE",
        help="write the suggestions to a new .xlsx, .ods or .csv file, to fill in",
    )
    add("--out", type=Path, metavar="DIR", help="draw ranking.png and effects.png in this folder")
