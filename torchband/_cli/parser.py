"""The commands. This module imports nothing heavy."""

import argparse
import re
from typing import Any, NoReturn

from torchband import __version__
from torchband._cli.flags import compare, plan, simulate
from torchband._cli.flags import next as next_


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
    for name, summary, flags in (
        ("simulate", "compare policies over many trials; by default, as the paper does", simulate),
        ("plan", "say how many rounds the orthogonal policy needs to estimate the parameter", plan),
        ("compare", "fit ridge and Bayesian regression to a table", compare),
        ("next", "read a log of measurements, and say what to measure next or to stop", next_),
    ):
        flags.add_flags(commands.add_parser(name, help=summary, description=summary))
    return parser
