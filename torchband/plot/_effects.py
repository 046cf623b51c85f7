"""The figure of a study's fitted response along each factor."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchband.plot._ranking import require_rows
from torchband.plot._style import COLORS, plain, prepared

if TYPE_CHECKING:  # importing them would load pandas
    import pandas as pd

    from torchband._factors.factors import Factor
    from torchband._study.study import Study

_MOST_PANELS = 12
_MOST_CATEGORIES = 15
_MOST_NUMBERS = 100
_COLUMNS = 3
_PANEL_SIZE = (3.6, 3.2)
_LABEL_WIDTH = 18
# Positive levels get a logarithmic axis if their largest gap is this many times their smallest.
_UNEVEN_GAPS = 20


class _Slice(NamedTuple):
    """The response along one factor, with the others held at the leader's levels.

    Attributes:
        title: the factor's name, and how many of its levels are drawn if not all.
        values: the levels that are drawn, coded as in a setting.
        fitted: the prediction at each of them.
        measured: (rows, 2), the value and the result of each row on this slice.
    """

    factor: "Factor"
    title: str
    values: np.ndarray
    fitted: "pd.DataFrame"
    measured: np.ndarray
    leader: float


def effects(study: "Study", *, figure: Figure | None = None) -> Figure:
    """Draw the fitted response along each factor, with the others at the leader's levels.

    Each panel has the mean with its 95% band, and the rows that were measured on that slice. At
    most twelve factors are drawn, those with the greatest effects, and the best fifteen levels of
    a category. With blocks, the means are for an average block, and the rows are as measured.

    Args:
        study: one that has been told at least one row.
        figure: an empty figure to draw on, or None for a new one.

    Returns:
        The figure.

    Raises:
        ValueError: if the study has no rows.

    Examples:
        >>> import torchband as tb
        >>> study = tb.Study({"heat": [160, 180, 200]}, "rise", epsilon=0.5)
        >>> study.tell({"heat": [160, 180, 200] * 2, "rise": [4.1, 6.2, 5.0, 3.8, 5.9, 5.3]})
        >>> len(tb.plot.effects(study).axes)
        1
    """
    require_rows(study)
    slices = _slices(study)
    columns = min(len(slices), _COLUMNS)
    rows = math.ceil(len(slices) / columns)
    if figure is None:
        from matplotlib import pyplot  # picks a backend, so only when it is needed

        figure = pyplot.figure()
    figure.set_layout_engine("constrained")
    figure.set_size_inches(_PANEL_SIZE[0] * max(columns, 1.8), _PANEL_SIZE[1] * rows + 0.7)
    for place, part in enumerate(slices):
        ax = figure.add_subplot(rows, columns, place + 1, sharey=figure.axes[0] if place else None)
        target = "" if place % columns else plain(str(study.target))
        _draw(prepared(ax, xlabel=plain(part.title), ylabel=target), part)
    better = "Lower" if study.minimize else "Higher"
    figure.suptitle(f"Each factor, with the others as in the leader. {better} is better.", size=11)
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        list(entries.values()), list(entries), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _slices(study: "Study") -> list[_Slice]:
    progress = study._judged()
    candidates = progress.search.problem.candidates
    leader = candidates.settings[progress.leader]
    # A row counts as measured at its candidate's own setting.
    rows = progress.search.rows
    told = np.where(
        rows.candidates[:, None] < 0, rows.settings, candidates.settings[rows.candidates]
    )
    results = progress.state.options.goal.sign * rows.rewards
    differs = told != leader
    slices = {}
    for column, factor in enumerate(candidates.factors):
        values = np.unique(candidates.settings[:, column])
        if factor.is_numeric and len(values) > _MOST_NUMBERS:
            spaced = np.linspace(0, len(values) - 1, _MOST_NUMBERS).round().astype(int)
            values = np.union1d(values[spaced], leader[column])
        settings = np.tile(leader, (len(values), 1))
        settings[:, column] = values
        fitted = study.predict(candidates.frame(settings))
        title = str(factor.name)
        if not factor.is_numeric and len(values) > _MOST_CATEGORIES:
            title += f" (the best {_MOST_CATEGORIES} of {len(values):,})"
            merit = fitted["mean"].to_numpy() * progress.state.options.goal.sign
            best = np.lexsort([-merit, values != leader[column]])[:_MOST_CATEGORIES]
            values, fitted = values[best], fitted.iloc[best]
        is_on_slice = differs.sum(1) == differs[:, column]
        measured = np.column_stack([told[is_on_slice, column], results[is_on_slice]])
        slices[factor.name] = _Slice(factor, title, values, fitted, measured, leader[column])

    def effect(name: Hashable) -> float:
        return float(np.ptp(slices[name].fitted["mean"]))

    varied = [name for name in candidates.names if len(slices[name].values) > 1]
    shown = sorted(varied or candidates.names, key=effect, reverse=True)[:_MOST_PANELS]
    return [slices[name] for name in candidates.names if name in shown]


def _draw(ax: Axes, part: _Slice) -> None:
    mean, low, high = part.fitted.to_numpy().T
    is_bounded = np.isfinite(high - low)
    values, results = part.measured.T
    line: dict[str, Any] = {"color": COLORS[0], "label": "fitted mean", "marker": "o", "ms": 4}
    band: dict[str, Any] = {"color": COLORS[0], "alpha": 0.2, "label": "95% interval"}
    if part.factor.is_numeric:
        places = part.values
        low, high = np.where(is_bounded, [low, high], np.nan)
        ax.fill_between(places, low, high, linewidth=0, **band)
        gaps = np.diff(places)
        if places[0] > 0 and len(gaps) > 1 and gaps[-1] > _UNEVEN_GAPS * gaps[0]:
            ax.set_xscale("log")
    else:
        places = np.arange(len(part.values))
        ax.vlines(places[is_bounded], low[is_bounded], high[is_bounded], linewidth=9, **band)
        line["linestyle"] = "none"
        on_level, values = np.nonzero(values[:, None] == part.values)
        results = results[on_level]
        labels = [_label(level) for level in part.factor.decode(part.values)]
        is_crowded = sum(map(len, labels)) > 2 * _LABEL_WIDTH
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(places, labels, fontsize="small", **(slant if is_crowded else {}))
        ax.set_xlim(-0.5, len(places) - 0.5)
    # The mean of a level that the rows cannot bound is only a stand-in.
    is_leader = part.values == part.leader
    ax.plot(places, np.where(is_bounded | is_leader, mean, np.nan), **line)
    ax.plot(
        values, results, "x", color="0.3", markersize=4, alpha=0.7, zorder=1.5, label="measured"
    )
    ax.plot(places[is_leader], mean[is_leader], "o", color=COLORS[1], label="leader")


def _label(level: object) -> str:
    text = str(level)
    if len(text) > _LABEL_WIDTH:
        half = _LABEL_WIDTH // 2
        text = f"{text[:half]}…{text[-half:]}"
    return plain(text)
