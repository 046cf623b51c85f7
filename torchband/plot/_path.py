"""The figure of a learnt penalty."""

from collections.abc import Sequence
from itertools import cycle, product
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchband._base import checks
from torchband.plot._style import COLORS, THEORY, array, legend, plain, prepared

if TYPE_CHECKING:  # importing them would load Pyro
    from torchband.bayes import TableFit
    from torchband.bayes._path import PenaltyPath

_SIZE = (7.2, 7.0)
_MOST_LABELS = 12
_EVIDENCE_SHOWN = 30  # the axis ends this far below the best log evidence


def regularizer_path(
    x: "checks.ArrayLike | TableFit",
    y: checks.ArrayLike | None = None,
    *,
    noise_std: float | None = None,
    unpenalized: Sequence[int | str] | None = None,
    names: Sequence[str] | None = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes, Axes]:
    """The coefficients along the penalty κ, over the evidence and the leave-one-out error.

    The noise is taken to be Gaussian, and the κ that "evidence" learns is marked. Each
    coefficient is multiplied by its column's s.d., as features seldom share units.

    Args:
        x: (n, d) features, or a frame. Or a fit from `bayes.regress`, which brings its own rows,
            noise and intercept, and has the κ of its "ridge" marked too.
        y: (n,) targets.
        noise_std: σ, or None to infer it.
        unpenalized: as for `bayes.fit`.
        names: one for each column. By default those of the frame or the fit.
        axes: three Axes to draw on. By default new ones.

    Returns:
        The Axes of the coefficients, of the evidence and of the error.

    Examples:
        >>> import torchband as tb
        >>> table = {"dose": [1, 2, 3, 4, 5], "signal": [3.1, 4.9, 7.2, 8.8, 11.1]}
        >>> top, _, _ = tb.plot.regularizer_path(tb.bayes.regress(table, "signal"))
        >>> top.get_title()
        'The evidence is largest at κ = 0.0...'
    """
    from torchband.bayes import TableFit
    from torchband.bayes._gaussian import determined_statistics, warn_of_uneven_scales
    from torchband.bayes._path import along_strengths
    from torchband.bayes._posterior import coefficient_names
    from torchband.bayes._regression import checked_regression
    from torchband.bayes._scoring import with_learnt_penalty

    ridge = None
    if isinstance(x, TableFit):
        if not (y is None and noise_std is None and unpenalized is None):
            raise ValueError("y, noise_std and unpenalized must be left out beside a fit")
        regression = with_learnt_penalty(x._regression)
        statistics = x._gaussian.statistics
        ridge = 1.0 if x._regression.given is None else x.regularizer
    elif y is None:
        raise TypeError("y must be given, unless x is a fit from bayes.regress")
    else:
        regression = checked_regression(
            x, y, "evidence", unpenalized=unpenalized, noise_std=noise_std, noise_prior=None
        )
        statistics = determined_statistics(regression)
        warn_of_uneven_scales(regression, statistics, stacklevel=2)
    if regression.y.ndim != 1:
        batch = tuple(regression.y.shape[:-1])
        raise ValueError(f"x and y must be of one problem, got a batch of shape {batch}")
    names = regression.feature_names if names is None else names
    labels = coefficient_names(names, regression.x.shape[-1])
    path = along_strengths(regression, statistics)

    top, middle, bottom = _panels(axes)
    columns = array(regression.penalized).nonzero()[0]
    effects = array(path.coefficients) * array(regression.x.std(0, correction=0))[columns]
    strengths = array(path.strengths)
    prepared(top, xscale="log", ylabel="Coefficient × its column's s.d.")
    top.axhline(0, color="0.5", linewidth=0.8)
    _draw_effects(top, strengths, effects, [labels[column] for column in columns])

    prepared(middle, xscale="log", ylabel="Log evidence,\nless its best")
    log_evidence = array(path.log_evidence)
    middle.plot(strengths, log_evidence, color=THEORY)
    depth = min(-log_evidence.min(), _EVIDENCE_SHOWN)
    middle.set_ylim(-1.05 * depth, 0.1 * depth)

    prepared(bottom, xscale="log", xlabel="Penalty κ", ylabel="Leave-one-out\nerror (RMS)")
    if path.error is not None:
        bottom.plot(strengths, array(path.error), color=THEORY, label="error")
    if ridge:
        for ax in top, middle, bottom:
            ax.axvline(ridge, color="0.6", linestyle="--", label="ridge")
    _mark_learnt((top, middle, bottom), path)
    legend(middle, loc="upper left", bbox_to_anchor=(1, 1))
    return top, middle, bottom


def stacked_panels(figure: Figure) -> Sequence[Axes]:
    figure.set_size_inches(_SIZE)
    return figure.subplots(3, sharex=True, height_ratios=(2.2, 1, 1))


def _panels(axes: Sequence[Axes] | None) -> Sequence[Axes]:
    if axes is None:
        from matplotlib import pyplot  # picks a backend, so only when it is needed

        return stacked_panels(pyplot.figure(layout="constrained"))
    if len(axes) != 3:
        raise ValueError(f"axes must be three Axes, got {len(axes)}")
    return axes


def _draw_effects(ax: Axes, strengths: np.ndarray, effects: np.ndarray, labels: list[str]) -> None:
    """The largest effects get a name, and the rest are grey."""
    named = np.sort(np.argsort(-np.abs(effects).max(0))[:_MOST_LABELS])
    others = np.delete(effects, named, axis=1)
    if others.size:
        ax.plot(strengths, others, color="0.8", linewidth=0.8)
    for column, (dashes, color) in zip(named, cycle(product(("-", "--"), COLORS))):
        ax.plot(strengths, effects[:, column], dashes, color=color, label=plain(labels[column]))
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1))


def _mark_learnt(axes: Sequence[Axes], path: "PenaltyPath") -> None:
    chosen = path.learnt.strength.item()
    title = f"The evidence is largest at κ = {chosen:.3g}"
    if path.learnt.at_zero:
        chosen = path.strengths[0].item()
        title = "The evidence is largest at κ = 0, off to the left"
    elif path.learnt.at_infinity:
        chosen = path.strengths[-1].item()
        title = "The evidence is largest at κ = ∞, off to the right"
    axes[0].set_title(title)
    for ax in axes:
        ax.axvline(chosen, color=THEORY, linestyle=":", label="evidence")
