"""What the commands write."""

import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchband._base.text import printable

_MOST_RUNS_LISTED = 8


def show(text: str) -> None:
    """Print a result, with any control characters from the user's file escaped."""
    print("\n".join(map(printable, text.split("\n"))))


def note(message: str) -> None:
    """Print to standard error, so that a note never mixes with a result."""
    print(f"torchband: note: {printable(message)}", file=sys.stderr)


def lines_in_words(lines: list[int]) -> str:
    """Such as "lines 4, 7 to 12", for line numbers in ascending order."""
    runs: list[list[int]] = []
    for line in lines:
        if runs and line == runs[-1][1] + 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    parts = [str(first) if first == last else f"{first} to {last}" for first, last in runs]
    more = " and others" if len(parts) > _MOST_RUNS_LISTED else ""
    return f"{'line' if len(lines) == 1 else 'lines'} {', '.join(parts[:_MOST_RUNS_LISTED])}{more}"


def as_json(value: Any) -> str:
    """Strict JSON, in which an infinite number is null."""
    return json.dumps(_without_infinities(value), allow_nan=False)


def save_figure(
    path: Path, draw: Callable[..., object], size: tuple[float, float] = (6.4, 4.2), panels: int = 1
) -> None:
    """Call `draw` with one Axes for each panel, and write a PNG."""
    from matplotlib.figure import Figure  # slow to import, and needed only with --out

    figure = Figure(figsize=size, layout="constrained")
    draw(*figure.subplots(1, panels, squeeze=False)[0])
    figure.savefig(path, dpi=150)


def _without_infinities(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_infinities(item) for item in value]
    return None if value in (math.inf, -math.inf) else value
