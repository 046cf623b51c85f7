"""Figures of Bayesian comparisons and calibration studies."""

import math
from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from torchband.plot._style import (
    SIZE_WITH_LEGEND_BELOW,
    THEORY,
    array,
    legend,
    legend_below,
    log_spaced,
    named,
    outline,
    plain,
    prepared,
    series,
)

if TYPE_CHECKING:  # importing them would load Pyro
    from torchband.bayes import Calibration, Comparison, TableFit

_DASHES = ("-", "--", "-.", ":")
_MOST_TERMS = 40
_LONGEST_NAME = 60


def ellipses(
    comparison: "Comparison | TableFit", pair: tuple[int, int] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """Two coefficients: each fit's covariance ellipse, over samples of one posterior.

    The ellipses hold 1 − δ of a Gaussian in that plane. The samples are NUTS's, if it ran.

    Args:
        comparison: what `bayes.compare` returned for one problem, or what `bayes.regress` did.
        pair: the positions of the two coefficients.
        ax: the Axes to draw on. By default a new one.

    Returns:
        The Axes.

    Examples:
        >>> import torchband as tb
        >>> table = {"a": [1, 2, 3, 4, 5], "b": [2, 1, 4, 3, 6], "y": [3.2, 2.9, 7.1, 6.8, 11.1]}
        >>> tb.plot.ellipses(tb.bayes.regress(table, "y")).get_xlabel()
        'a'
    """
    from torchband.bayes._comparison import fit_names, named_fits
    from torchband.bayes._posterior import covariance_root

    comparison = _single_comparison(comparison)
    places = list(pair)
    dim = len(comparison.names)
    if len(set(places)) != 2 or not set(places) <= set(range(dim)):
        raise ValueError(f"pair must be two different indices below {dim}, got {pair}")
    xlabel, ylabel = (plain(comparison.names[place]) for place in places)
    ax = prepared(ax, xlabel=xlabel, ylabel=ylabel)
    sampled = [key for key, post in comparison.posteriors.items() if post.method == "nuts"]
    source = sampled[0] if sampled else "exact"
    samples = array(comparison.posteriors[source].sample(1000, seed=0))[:, places]
    label = f"samples of {fit_names(comparison)[source]}"
    ax.scatter(samples[:, 0], samples[:, 1], s=5, color="0.7", linewidths=0, label=label)
    radius = (-2 * np.log(comparison.delta)) ** 0.5
    for dashes, (label, post, color) in zip(cycle(_DASHES), series(named_fits(comparison))):
        center = array(post.mean)[places]
        edge = outline(center, radius * array(covariance_root(post))[places])
        ax.plot(*edge, dashes, color=color, linewidth=1.8, label=label)
        ax.plot(*center, "+", color=color, markersize=10)
    ax.set_title(f"Two coefficients, with {100 * (1 - comparison.delta):g}% posterior ellipses")
    return legend(ax)


def intervals(comparison: "Comparison | TableFit", *, ax: Axes | None = None) -> Axes:
    """Each term's estimate and credible interval, under each of the fits that are compared.

    Terms seldom share units, so each has a scale of its own, on which its longest interval just
    fits. The figures on the right are in the user's units. Of more than 40 terms, the 40 with
    the clearest effects are drawn.

    Args:
        comparison: what `bayes.compare` returned for one problem, or what `bayes.regress` did.
        ax: the Axes to draw on. By default a new one, tall enough for the terms.

    Returns:
        The Axes.

    Examples:
        >>> import torchband as tb
        >>> table = {"dose": [1, 2, 3, 4, 5], "signal": [3.1, 4.9, 7.2, 8.8, 11.1]}
        >>> ax = tb.plot.intervals(tb.bayes.regress(table, "signal"))
        >>> ax.get_legend_handles_labels()[1]
        ['ridge', 'evidence']
    """
    from torchband.bayes._comparison import named_fits

    comparison = _single_comparison(comparison)
    level = 1 - comparison.delta
    fits = named_fits(comparison)
    # Each is (fits, terms).
    means, lows, highs = np.stack(
        [[array(part) for part in (post.mean, *post.interval(level))] for post in fits.values()], 1
    )
    clearness = (np.abs(means) / (highs - lows)).max(0)
    shown = np.sort(np.argsort(-clearness, kind="stable")[:_MOST_TERMS])
    means, lows, highs = means[:, shown], lows[:, shown], highs[:, shown]
    scale = np.maximum(-lows, highs).max(0)
    rows = np.arange(len(shown))
    offsets = 0.8 * ((np.arange(len(fits)) + 0.5) / len(fits) - 0.5)
    heights = rows + offsets[:, None]

    xlabel = f"Estimate and {100 * level:g}% interval,\neach term on a scale of its own"
    if len(shown) < len(comparison.names):
        xlabel += f"\n(the {len(shown)} clearest of {len(comparison.names)} terms)"
    ax = prepared(ax, size_of_intervals(comparison), xlabel=xlabel)
    ax.set(xlim=(-1.05, 1.05), ylim=(len(rows) - 0.5, -0.5), xticks=[0], xticklabels=["0"])
    ax.set_yticks(rows, [plain(_shortened(comparison.names[term])) for term in shown])
    ax.grid(False)
    ax.axvline(0, color="0.5", linewidth=0.8)
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    place = ax.get_yaxis_transform()
    for fit, (label, _, color) in enumerate(series(fits)):
        ax.hlines(heights[fit], lows[fit] / scale, highs[fit] / scale, color=color, linewidth=2)
        ax.plot(means[fit] / scale, heights[fit], "o", color=color, markersize=4, label=label)
        texts = map(_in_figures, means[fit], lows[fit], highs[fit], scale)
        for height, text in zip(heights[fit], texts, strict=True):
            ax.text(1.02, height, text, transform=place, va="center", color=color, size="small")
    return legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)


def size_of_intervals(comparison: "Comparison") -> tuple[float, float]:
    """The inches that the figure of `intervals` needs."""
    from torchband.bayes._comparison import named_fits

    longest = min(max(map(len, comparison.names)), _LONGEST_NAME)
    row = 0.19 * len(named_fits(comparison))
    return 6.6 + 0.08 * longest, 1.5 + max(row, 0.3) * min(len(comparison.names), _MOST_TERMS)


def eigenvalues(
    studies: "Mapping[str, Calibration] | Calibration", *, ax: Axes | None = None
) -> Axes:
    """The posterior covariance's eigenvalues over rounds. Under greedy only one of them falls.

    Args:
        studies: what `bayes.calibration` returned, or a dict of such results by label.
        ax: the Axes to draw on. By default a new one.

    Returns:
        The Axes.

    Examples:
        >>> import torchband as tb
        >>> study = tb.bayes.calibration(tb.GreedyOFU(), dim=2, rounds=20, trials=50)
        >>> ax = tb.plot.eigenvalues({"greedy": study})
    """
    ax = prepared(ax, xscale="log", yscale="log", xlabel="Rounds")
    ax.set_ylabel("Posterior variance along each principal axis")
    for label, study, color in series(named(studies, "study")):
        lines = ax.plot(array(study.eigenvalue_rounds), array(study.eigenvalues), color=color)
        lines[0].set_label(label)
    return legend(ax, loc="lower left")


def coverage(studies: "Mapping[str, Calibration] | Calibration", *, ax: Axes | None = None) -> Axes:
    """How often each kind of set holds θ, against the level that it claims.

    Args:
        studies: what `bayes.calibration` returned, or a dict of such results by label.
        ax: the Axes to draw on. By default a new one.

    Returns:
        The Axes.

    Examples:
        >>> import torchband as tb
        >>> study = tb.bayes.calibration(tb.GreedyOFU(), dim=2, rounds=20, trials=50)
        >>> ax = tb.plot.coverage({"greedy": study})
    """
    ax = prepared(ax, SIZE_WITH_LEGEND_BELOW, xscale="log", xlabel="Rounds")
    ax.set_ylabel("Share of trials with θ in the set")
    levels = set()
    kinds = {
        "confidence set, at every round so far": ("confidence_throughout", "-"),
        "credible set, at that round": ("credible", "--"),
        "credible set, at every round so far": ("credible_throughout", ":"),
    }
    for label, study, color in series(named(studies, "study")):
        rounds = log_spaced(len(study.credible), most=120)
        for name, dashes in kinds.values():
            shares = array(getattr(study, name))[rounds - 1]
            ax.plot(rounds, shares, dashes, color=color, label=label if dashes == "-" else None)
        levels.add(1 - study.delta)
    for label, (_, dashes) in kinds.items():
        ax.plot([], [], dashes, color=THEORY, label=label)
    for level in sorted(levels):
        label = f"the level claimed, {100 * level:g}%"
        ax.axhline(level, color="0.8", linewidth=5, zorder=1, label=label)
    return legend_below(ax, columns=2)


def _single_comparison(result: "Comparison | TableFit") -> "Comparison":
    from torchband.bayes import Comparison, TableFit

    if isinstance(result, TableFit):
        return result.comparison
    if not isinstance(result, Comparison):
        raise TypeError(
            f"comparison must come from bayes.compare or bayes.regress, got {type(result).__name__}"
        )
    if result.estimate.ndim != 1:
        batch = tuple(result.estimate.shape[:-1])
        raise ValueError(f"comparison must be of one problem, got a batch of shape {batch}")
    return result


def _shortened(name: str) -> str:
    kept = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:kept]}…{name[-kept:]}"


def _in_figures(mean: float, low: float, high: float, scale: float) -> str:
    """An estimate and its interval, to the second significant digit of the interval's width.

    An interval that is a mere dot on the row's `scale` gets no more than five digits of that.
    """
    last_place = math.floor(math.log10(max(high - low, scale / 1000))) - 1
    if last_place >= -6 and scale < 1e7:
        style = f"z.{max(-last_place, 0)}f"
    else:
        style = f"z.{math.floor(math.log10(scale)) - last_place + 1}g"
    return f"{mean:{style}}  ({low:{style}} to {high:{style}})".replace("-", "−")
