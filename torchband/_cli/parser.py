"""The commands and their flags. This module imports nothing heavy."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from torchband import __version__

POLICIES = ("orthogonal", "greedy-ofu", "oful", "thompson", "uniform")
RULES = ("estimate", "best-action")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could become ambiguous with the next flag.
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-3 and -1,2 are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchband: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchband", description="Linear bandits, with a guarantee.")
    parser.add_argument("--version", action="version", version=f"torchband {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_flags in (
        ("simulate", "compare policies over many trials; by default, as the paper does", _simulate),
        ("plan", "say how many rounds the orthogonal policy needs", _plan),
        ("compare", "fit ridge and Bayesian regression to a table", _compare),
        ("next", "read a log of measurements, and say what to measure next or to stop", _next),
    ):
        add_flags(commands.add_parser(name, help=summary, description=summary))
    return parser


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dim", type=int, help="dimension (default: that of --theta, or 5)")
    add("--rounds", type=int, help="rounds in a trial (default: 3000, or 20000 with --stop)")
    add("--trials", type=int, default=100_000, help="number of trials (default: 100000)")
    add(
        "--policy",
        action="append",
        choices=POLICIES,
        help="repeatable (default: greedy-ofu and orthogonal)",
    )
    add(
        "--theta",
        nargs="+",
        type=_numbers,
        metavar="X",
        help="the parameter, such as 0.6,0.8 (default: a random unit vector in each trial)",
    )
    add("--noise-std", type=float, default=1.0, help="the noise's standard deviation (default: 1)")
    _regularizer(parser)
    add(
        "--stop",
        choices=RULES,
        help="stop each trial on this certificate; --rounds is then the budget",
    )
    _guarantee(parser, required=False)
    add(
        "--unknown-noise",
        action="store_true",
        help="do not tell policies and rules the noise's size",
    )
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--device", default="cpu", help="cpu, cuda or cuda:N (default: cpu)")
    add("--engine", choices=("auto", "torch", "fused"), default="auto", help="(default: auto)")
    add("--out", type=Path, metavar="DIR", help="write results.json and PNG figures here")


def _plan(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dim", type=int, required=True, help="dimension")
    _guarantee(parser, required=True)
    add(
        "--noise-std",
        type=float,
        default=1.0,
        help="the noise's sub-Gaussian constant (default: 1)",
    )
    add(
        "--norm-bound", type=float, default=1.0, help="a bound on the parameter's norm (default: 1)"
    )
    _regularizer(parser)
    add(
        "--noise",
        choices=("gaussian", "subgaussian"),
        default="gaussian",
        help="(default: gaussian)",
    )


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _table(parser, "DATA", "all other columns")
    _regularizer(parser)
    add("--no-intercept", action="store_true", help="fit no intercept")
    add(
        "--method",
        action="append",
        choices=("exact", "svi", "mean-field", "nuts"),
        help="repeatable: fits to show beside the exact one",
    )
    add("--seed", type=int, default=0, help="for svi and nuts (default: 0)")
    add("--out", type=Path, metavar="DIR", help="write PNG figures here")


def _next(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _table(parser, "LOG", "the numeric columns of --arms, or all other columns")
    add(
        "--arms",
        metavar="FILE",
        help="a table of the candidates (default: any vector of norm at most 1)",
    )
    add("--label", metavar="COLUMN", help="names the arms (default: the first text column)")
    add("--stop", choices=RULES, required=True, help="what to certify")
    _guarantee(parser, required=True)
    add(
        "--count",
        type=int,
        default=1,
        metavar="N",
        help="how many measurements to suggest (default: 1)",
    )


def _table(parser: argparse.ArgumentParser, name: str, default_features: str) -> None:
    add = parser.add_argument
    add("table", metavar=name, help="a CSV or TSV file with a header, or - for standard input")
    add("--target", required=True, metavar="COLUMN", help="the column of measured results")
    add(
        "--features",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help=f"(default: {default_features})",
    )
    add("--noise-std", type=float, help="the noise's size (default: unknown, and Gaussian)")
    add("--delimiter", metavar="CHAR", help="such as ';' or tab (default: detected)")
    add(
        "--decimal",
        choices=(".", ",", "point", "comma"),
        metavar="point|comma",
        help="the decimal mark (default: detected)",
    )
    add("--encoding", metavar="NAME", help="such as cp1250 (default: detected)")
    add("--json", action="store_true", help="print JSON, and nothing else, on standard output")


def _guarantee(parser: argparse.ArgumentParser, required: bool) -> None:
    add = parser.add_argument
    add(
        "--epsilon",
        type=float,
        required=required,
        help="the squared error, or the lost reward, allowed",
    )
    add("--delta", type=float, required=required, help="the chance of a wrong answer")


def _regularizer(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--regularizer", type=float, default=1.0, help="the ridge penalty (default: 1)"
    )


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[]()").replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers such as 0.6,0.8, got {text!r}"
        ) from None
