"""Parse the command line, run the command, and turn failures into one line."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from torchband._cli.parser import build_parser

_INTERRUPTED = 130


def entry_point() -> NoReturn:
    # Torch creates objects by the million as it loads. Scanning them, then and at exit, would
    # take a fifth of a short run.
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
            warnings.showwarning = _show_warning
            # Imported only now, so that --help does not wait for torch.
            import_module(f"torchband._cli.{options.command}_command").run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("torchband: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. Keep Python from failing again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, MemoryError, RuntimeError, ArithmeticError) as error:
        print(f"torchband: error: {_one_line(error)}", file=sys.stderr)
        return 1
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"torchband: warning: {_one_line(message)}", file=sys.stderr)


def _one_line(problem: object) -> str:
    if isinstance(problem, OSError) and problem.filename is not None:
        problem = f"{problem.filename}: {problem.strerror}"
    return " ".join(str(problem).split()) or type(problem).__name__
