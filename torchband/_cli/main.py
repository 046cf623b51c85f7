"""Parse the command line, run the command, and turn failures into one line."""

import argparse
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from torchband._base import __version__
from torchband._base.text import printable
from torchband._cli.flags import compare, plan, simulate
from torchband._cli.flags import next as next_

_INTERRUPTED = 130


def entry_point() -> NoReturn:
    # Importing torch creates millions of objects. The garbage collector's scans of them, during
    # the import and at exit, would take a fifth of a short run.
    gc.set_threshold(500_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack a column name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            # Imported only now, so that --help does not wait for torch.
            import_module(f"torchband._cli.{options.command}_command").run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("torchband: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # The pipe was closed, as by `head`. Keep Python's last flush from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, MemoryError, RuntimeError, ArithmeticError) as error:
        print(f"torchband: error: {_one_line(error)}", file=sys.stderr)
        return 1
    return 0


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could become ambiguous with the next flag.
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-3 and -1,2 are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchband: error: {printable(message)} (see {self.prog} --help)\n")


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


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"torchband: warning: {_one_line(message)}", file=sys.stderr)


def _one_line(problem: object) -> str:
    if isinstance(problem, OSError) and problem.filename is not None:
        problem = f"{problem.filename}: {problem.strerror}"
    return printable(" ".join(str(problem).split())) or type(problem).__name__
