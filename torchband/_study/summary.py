"""Where a study stands, in plain words, for a terminal and for a notebook."""

import html
import math
from collections.abc import Hashable
from typing import Any

import pandas as pd

from torchband._base.text import enumeration, printable, table
from torchband._study.progress import Progress
from torchband._study.ranking import split

_SHOWN = 8
_WEAKENED = (
    "That was certified on fewer rows, and the later ones weaken it. Check them for mistakes."
)


class Summary:
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._options = progress.state.options
        self._rows = len(progress.state.rows)
        self._ranking = progress.ranking()

    def as_text(self) -> str:
        text = "\n".join(self._sentences())
        if not self._rows:
            return text
        return f"{text}\n\n{table(*_top(self._ranking))}\n{self._rest()}".rstrip()

    def as_html(self) -> str:
        body = f"<p>{'<br>'.join(map(html.escape, self._sentences()))}</p>"
        if self._rows:
            header, rows = _top(self._ranking)
            body += pd.DataFrame(rows, columns=header).to_html(index=False) + self._rest()
        # The classes keep a notebook from reading dollar signs as maths.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _sentences(self) -> list[str]:
        goal = self._options.goal
        counts = f"Rows so far: {self._rows:,}. Candidates: {len(self._ranking):,}."
        opening = printable(f"{counts} {goal}.")
        if not self._rows:
            return [opening] if self._progress.state.answer is None else [opening, *self._verdict()]
        return [opening, *leader_in_words(self._ranking, goal.target), *self._verdict()]

    def _verdict(self) -> list[str]:
        options = self._options
        epsilon = f"{options.epsilon:g}"
        surely = "confidence" if options.is_model_free else "probability"
        claim = f"with {100 * (1 - options.delta):.10g}% {surely}, the leader is within"
        best = "the best" if options.ideal is None else f"the best or of {options.ideal:g}"
        _, shortfall, missing = self._progress.search.standing
        if self._progress.state.answer is not None:
            verdict = f"You may stop: {claim} {epsilon} of {best}."
            return [verdict] if shortfall <= options.epsilon else [verdict, _WEAKENED]
        if math.isinf(shortfall):
            return [f"Keep going: to promise anything, the study needs {missing or 'more rows'}."]
        verdict = f"Keep going: {claim} {shortfall:.4g} of {best}; the goal is {epsilon}."
        return [verdict, f"To stop, the study also needs {missing}."] if missing else [verdict]

    def _rest(self) -> str:
        hidden = len(self._ranking) - _SHOWN
        return f"and {hidden:,} more" if hidden > 0 else ""


def leader_in_words(ranking: pd.DataFrame, target: Hashable) -> list[str]:
    settings, statistics = split(ranking.head(1))
    parts = [f"{name} = {level_text(cells.iloc[0])}" for name, cells in settings.items()]
    mean, low, high, chance, *_ = statistics.iloc[0]
    interval = "no interval yet"
    if math.isfinite(high - low):
        interval = f"95% interval {_rounded(low, high - low)} to {_rounded(high, high - low)}"
    sentence = (
        f"Its mean {printable(str(target))} is about {_rounded(mean, high - low)} ({interval})"
    )
    if _has_chances(ranking):
        sentence += f", and its chance of being the very best is {percent(chance)}"
    return [enumeration("Leader: ", parts), f"{sentence}."]


def _has_chances(ranking: pd.DataFrame) -> bool:
    """While some candidate has no interval, the chances of being best are only stand-ins."""
    statistics = split(ranking)[1]
    return math.isfinite((statistics["high"] - statistics["low"]).max())


def _top(ranking: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """The header and cells of the first rows, rounded to what is known."""
    settings, statistics = split(ranking.head(_SHOWN))
    widths = statistics["high"] - statistics["low"]
    # A mean over items that is known exactly has no width.
    width = widths[widths > 0].min()
    has_chances = _has_chances(ranking)
    rows = []
    for setting, (mean, low, high, chance, count, *difference) in zip(
        settings.itertuples(index=False), statistics.itertuples(index=False), strict=True
    ):
        cells = _estimate_cells(mean, low, high, width=width, count=count)
        if difference:
            cells += _estimate_cells(*difference, width=width, count=count)
        cells += [percent(chance) if has_chances else "?", f"{count:,}"]
        rows.append([*map(level_text, setting), *cells])
    header = ["mean", "95% interval"]
    if "difference" in statistics:
        header += ["difference", "its interval"]
    return [*map(str, settings), *header, "chance best", "rows"], rows


def _estimate_cells(mean: float, low: float, high: float, *, width: float, count: int) -> list[str]:
    if not math.isfinite(high - low):
        return [_rounded(mean, width) if count else "?", "?"]
    return [_rounded(mean, width), f"{_rounded(low, width)} to {_rounded(high, width)}"]


def level_text(level: Any) -> str:
    return f"{level:.12g}" if isinstance(level, float) else str(level)


def _rounded(value: float, width: float) -> str:
    """To the third digit of an interval's width, so that 1000.12 and 1000.34 still differ."""
    if not (1e-9 < width < 1e9 and abs(value) < 1e12):
        return f"{value:.6g}"
    return f"{value:z.{max(0, 2 - math.floor(math.log10(width)))}f}"


def percent(chance: float) -> str:
    if chance < 0.005:
        return "<1%"
    return ">99%" if chance > 0.995 else f"{chance:.0%}"
