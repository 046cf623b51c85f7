"""Flags that several commands take."""

import argparse


def add_table(parser: argparse.ArgumentParser, name: str, default_features: str) -> None:
    add = parser.add_argument
    add("table", metavar=name, help="a CSV file or a workbook, or - for standard input")
    add("--target", required=True, metavar="COLUMN", help="the column of measured results")
    add(
        "--features",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help=f"(default: {default_features})",
    )
    add(
        "--categorical",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="columns whose numbers are only names, such as a batch",
    )
    add(
        "--terms",
        default="linear",
        help="linear, interactions, quadratic or a formula such as 'a*b + log(c)' "
        "(default: linear)",
    )
    add("--trials", metavar="COLUMN", help="the target counts successes out of this column")
    add("--noise-std", type=float, help="the noise's size (default: unknown, and Gaussian)")
    add("--delimiter", metavar="CHAR", help="such as ';' or tab (default: detected)")
    add(
        "--decimal",
        choices=(".", ",", "point", "comma"),
        metavar="point|comma",
        help="the decimal mark (default: detected)",
    )
    add("--encoding", metavar="NAME", help="such as cp1250 (default: detected)")
    add("--sheet", metavar="NAME", help="of a workbook (default: the first that has the target)")
    add("--match-case", action="store_true", help="keep levels such as Aa and AA apart")
    add("--json", action="store_true", help="print JSON, and nothing else, on standard output")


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
