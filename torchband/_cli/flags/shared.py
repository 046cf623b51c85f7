"""Flags that several commands take."""

import argparse

_TERMS_IN_WORDS = {"linear": "linear", "auto": "auto, which learns the shape of the response"}


def add_table(
    parser: argparse.ArgumentParser, name: str, default_features: str, terms: str = "linear"
) -> None:
    """The flags that say how to read a table. `terms` is the default of --terms."""
    add = parser.add_argument
    add("table", metavar=name, help="a CSV file or a workbook, or - for standard input")
    add("--target", required=True, metavar="COLUMN", help="the column of measured results")
    add(
        "--features",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help=f"the columns that are factors (default: {default_features})",
    )
    add(
        "--categorical",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="columns whose numbers are only names, such as a supplier's code",
    )
    add(
        "--terms",
        default=terms,
        help="the model: linear, interactions, quadratic, or a formula such as 'a*b + log(c)' "
        f"(default: {_TERMS_IN_WORDS[terms]})",
    )
    add("--trials", metavar="COLUMN", help="the target counts successes out of this column")
    add(
        "--noise-std",
        type=float,
        help="the standard deviation of repeated measurements (default: learnt from the rows)",
    )
    add("--json", action="store_true", help="print JSON, and nothing else, on standard output")
    add = parser.add_argument_group("reading the file").add_argument
    add(
        "--delimiter",
        metavar="CHAR",
        help="what parts the cells, such as ';' or tab (default: detected)",
    )
    add(
        "--decimal",
        choices=(".", ",", "point", "comma"),
        metavar="point|comma",
        help="the decimal mark (default: detected)",
    )
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1250 (default: detected)")
    add(
        "--sheet",
        metavar="NAME",
        help="the sheet of a workbook (default: the first that has the target)",
    )
    add("--match-case", action="store_true", help="keep levels such as Aa and AA apart")


def add_guarantee(parser: argparse.ArgumentParser, required: bool) -> None:
    add = parser.add_argument
    add(
        "--epsilon",
        type=float,
        required=required,
        help="the squared error, or the lost reward, allowed",
    )
    add("--delta", type=float, required=required, help="the chance of a wrong answer")


def add_regularizer(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--regularizer", type=float, default=1.0, help="the ridge penalty (default: 1)"
    )
