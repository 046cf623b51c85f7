"""Figures of Bayesian comparisons and calibration studies."""

from collections.abc import Mapping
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
    from torchband.bayes import Calibration, Comparison

_DASHES = ("-", "--", "-.", ":")


def ellipses(
    comparison: "Comparison", pair: tuple[int, int] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """Two coefficients: each method's covariance ellipse, over samples of the posterior.

    The ellipses hold 1 − δ of a Gaussian in that plane. The samples are NUTS's, if it ran.
    """
    from torchband.bayes._posterior import covariance_root

    _require_single(comparison)
    places = list(pair)
    dim = len(comparison.names)
    if len(set(places)) != 2 or not set(places) <= set(range(dim)):
        raise ValueError(f"pair must be two different indices below {dim}, got {pair}")
    xlabel, ylabel = (plain(comparison.names[place]) for place in places)
    ax = prepared(ax, xlabel=xlabel, ylabel=ylabel)
    sampled = [name for name, post in comparison.posteriors.items() if post.method == "nuts"]
    source = sampled[0] if sampled else "exact"
    samples = array(comparison.posteriors[source].sample(1000, seed=0))[:, places]
    ax.scatter(
        samples[:, 0], samples[:, 1], s=5, color="0.7", linewidths=0, label=f"samples, {source}"
    )
    radius = (-2 * np.log(comparison.delta)) ** 0.5
    for index, (label, post, color) in enumerate(series(comparison.posteriors)):
        root = array(covariance_root(post))[places]
        edge = outline(array(post.mean)[places], radius * root)
        ax.plot(*edge, _DASHES[index], color=color, linewidth=1.8, label=label)
    ax.plot(*array(comparison.estimate)[places], "+", color=THEORY, markersize=10, label="ridge")
    ax.set_title(f"Two coefficients, with {100 * (1 - comparison.delta):g}% posterior ellipses")
    return legend(ax)


def intervals(comparison: "Comparison", *, ax: Axes | None = None) -> Axes:
    """Each coefficient's credible interval by method, in a row of its own.

    Rows are scaled by the exact posterior's s.d., as features seldom share units. The labels
    give each estimate and s.d. in the user's units.
    """
    _require_single(comparison)
    level = 1 - comparison.delta
    scale = array(comparison.posteriors["exact"].stddev)
    rows = np.arange(len(comparison.names))
    ax = prepared(ax, xlabel="Coefficient, in posterior standard deviations from zero")
    ax.set_ylabel("Term: estimate ± s.d.")
    ax.axvline(0, color="0.5", linewidth=0.8)
    step = 0.6 / len(comparison.posteriors)
    for index, (label, post, color) in enumerate(series(comparison.posteriors)):
        lower, upper = (array(end) / scale for end in post.interval(level))
        height = rows - 0.3 + (index + 0.5) * step
        ax.hlines(
            height, lower, upper, color=color, linewidth=2.5, label=f"{label}, {100 * level:g}%"
        )
    estimate = array(comparison.estimate)
    ax.plot(estimate / scale, rows, "|", color=THEORY, markersize=12, label="ridge")
    labels = zip(comparison.names, estimate, scale, strict=True)
    ax.set_yticks(rows, [f"{plain(name)}: {mean:.3g} ± {sd:.3g}" for name, mean, sd in labels])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    return legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)


def eigenvalues(
    studies: "Mapping[str, Calibration] | Calibration", *, ax: Axes | None = None
) -> Axes:
    """The posterior covariance's eigenvalues over rounds. Under greedy only one of them falls."""
    ax = prepared(ax, xscale="log", yscale="log", xlabel="Rounds")
    ax.set_ylabel("Posterior variance along each principal axis")
    for label, study, color in series(named(studies, "study")):
        lines = ax.plot(array(study.eigenvalue_rounds), array(study.eigenvalues), color=color)
        lines[0].set_label(label)
    return legend(ax, loc="lower left")


def coverage(studies: "Mapping[str, Calibration] | Calibration", *, ax: Axes | None = None) -> Axes:
    """How often each kind of set holds θ, against the level that it claims."""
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


def _require_single(comparison: "Comparison") -> None:
    if comparison.estimate.ndim != 1:
        batch = tuple(comparison.estimate.shape[:-1])
        raise ValueError(f"comparison must be of one problem, got a batch of shape {batch}")
