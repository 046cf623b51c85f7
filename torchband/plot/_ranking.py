"""The figure of a study's ranking."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from torchband._base import checks
from torchband.plot._style import COLORS, plain, prepared

if TYPE_CHECKING:  # importing them would load pandas
    import pandas as pd

    from torchband._study.ranking import Objective
    from torchband._study.study import Study

TOP = 12
_LABEL_WIDTH = 48
_LABEL_LINES = 2


def ranking(study: "Study", top: int = TOP, *, ax: Axes | None = None) -> Axes:
    """Draw the leading candidates: each mean with its 95% interval, and its chance of being best.

    A hollow mark is a candidate that has not been measured, and a dotted line has no bounds yet.

    Args:
        study: one that has been told at least one row.
        top: how many candidates to draw.
        ax: the Axes to draw on, or None for a new one.

    Returns:
        The Axes.

    Raises:
        ValueError: if the study has no rows.

    Examples:
        >>> import torchband as tb
        >>> study = tb.Study({"tin": ["clay", "glass"]}, "rise", epsilon=0.5)
        >>> study.tell({"tin": ["clay", "glass"] * 2, "rise": [4.1, 6.2, 3.8, 5.9]})
        >>> [label.get_text() for label in tb.plot.ranking(study).get_yticklabels()]
        ['glass', 'clay']
    """
    from torchband._study.ranking import Objective

    require_rows(study)
    frame = study.ranking().head(checks.integer("top", top))
    return draw_ranking(frame, Objective(study.target, study.minimize), ax)


def require_rows(study: "Study") -> None:
    from torchband._study.study import Study

    if not isinstance(study, Study):
        raise TypeError(f"study must be a torchband.Study, got {type(study).__name__}")
    if not study.count:
        raise ValueError("the study must have been told a row to be drawn, got none")


def size_for(frame: "pd.DataFrame") -> tuple[float, float]:
    """Inches."""
    return 8.0, 1.4 + 0.36 * len(frame)


def draw_ranking(frame: "pd.DataFrame", goal: "Objective", ax: Axes | None) -> Axes:
    from torchband._study.ranking import split
    from torchband._study.summary import level_text, percent

    settings, statistics = split(frame)
    caption = f"Mean and 95% interval. {goal}."
    if (statistics["count"] == 0).any():
        caption += "\nA hollow mark has not been measured."
    ax = prepared(ax, size_for(frame), xlabel=plain(caption))
    for place, (mean, low, high, _, count, *_) in enumerate(statistics.itertuples(index=False)):
        color = COLORS[1] if place == 0 else COLORS[0]
        if np.isfinite(high - low):
            ax.plot([low, high], [place, place], color=color, linewidth=2)
        else:
            ax.axhline(place, color=color, linewidth=1, linestyle=":")
        ax.plot(mean, place, "o", color=color, markerfacecolor=color if count else "white")
    places = range(len(frame))
    labels = [_label(list(map(level_text, row))) for row in settings.itertuples(index=False)]
    ax.set_yticks(places, labels, fontsize="small")
    ax.set_ylim(len(frame) - 0.5, -0.5)
    heading: dict[str, Any] = {
        "xytext": (0, 4),
        "textcoords": "offset points",
        "xycoords": "axes fraction",
    }
    names = _label(list(map(str, settings)))
    ax.annotate(names, (-0.015, 1), ha="right", size="small", weight="bold", **heading)
    ax.annotate("chance\nbest", (1.015, 1), size="small", weight="bold", **heading)
    chances = ax.secondary_yaxis("right")
    chances.set_yticks(places, list(map(percent, statistics["chance_best"])), fontsize="small")
    chances.tick_params(length=0)
    chances.spines["right"].set_visible(False)
    return ax


def _label(parts: list[str]) -> str:
    lines = textwrap.wrap(" · ".join(parts), _LABEL_WIDTH, max_lines=_LABEL_LINES, placeholder=" …")
    return "\n".join(map(plain, lines))
