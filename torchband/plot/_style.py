"""What the figures share. Nothing here touches Matplotlib's global settings."""

from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
THEORY = "0.2"
SIZE = (6.4, 4.2)
SIZE_WITH_LEGEND_BELOW = (6.4, 5.0)
PANEL_SIZE = (4.6, 5.4)

Item = TypeVar("Item")


def prepared(ax: Axes | None, size: tuple[float, float] = SIZE, **settings: Any) -> Axes:
    """`ax` or a new Axes, in the house style, with `settings` applied."""
    if ax is None:
        from matplotlib import pyplot  # picks a backend, so only when it is needed

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    ax.set(axisbelow=True, **settings)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.7)
    return ax


def named(items: Any, label: str) -> Mapping[str, Any]:
    """A lone result takes `label`."""
    if isinstance(items, list | tuple):
        raise TypeError(f"several results must come in a dict by label, got {type(items).__name__}")
    return items if isinstance(items, Mapping) else {label: items}


def series(items: Mapping[str, Item]) -> Iterator[tuple[str, Item, str]]:
    """Label, item and colour."""
    if not items:
        raise ValueError("there must be at least one result to draw, got an empty dict")
    for (name, item), color in zip(items.items(), cycle(COLORS)):
        yield plain(name), item, color


def plain(text: str) -> str:
    """Keep Matplotlib from reading dollar signs as maths, or hiding a leading underscore."""
    return " " * str(text).startswith("_") + str(text).replace("$", r"\$")


def legend(ax: Axes, **settings: Any) -> Axes:
    ax.legend(fontsize="small", edgecolor="none", **settings)
    return ax


def legend_below(ax: Axes, columns: int) -> Axes:
    """Under the label of the x axis, where it hides no curve."""
    return legend(ax, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.5, ncols=columns)


def array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def log_spaced(count: int, most: int = 600) -> np.ndarray:
    """Round numbers from 1 to `count`, as many as a log axis can show."""
    return np.unique(np.geomspace(1, count, most).round().astype(int))


def outline(center: np.ndarray, root: np.ndarray) -> np.ndarray:
    """(2, n): the edge of {center + root u : ‖u‖ ≤ 1}, for a root (2, d)."""
    axes, lengths, _ = np.linalg.svd(root, full_matrices=False)
    angles = np.linspace(0, 2 * np.pi, 361)
    return center[:, None] + axes * lengths @ np.stack([np.cos(angles), np.sin(angles)])
