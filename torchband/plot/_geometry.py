"""One trial in the plane: where a policy measures, and what that does to the ellipse."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes

from torchband._base import checks
from torchband._base.random import seeded_generator
from torchband._experiment.experiment import Experiment
from torchband._policies.protocol import Policy
from torchband.plot._style import (
    COLORS,
    PANEL_SIZE,
    THEORY,
    array,
    legend_below,
    outline,
    prepared,
    series,
)

_NOISE_STREAM = -1  # an experiment's own streams count up from 0


def actions(
    policy: Policy,
    theta: checks.ArrayLike = (0.6, 0.45),
    *,
    rounds: int = 500,
    noise_std: float = 0.3,
    regularizer: checks.ArrayLike = 1.0,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The actions of one trial with d = 2, and its 95% confidence ellipse at three times.

    Args:
        policy: a policy that can play on the unit ball.
        theta: (2,), the true parameter.
        rounds: the length of the trial.
        noise_std: the standard deviation of the Gaussian noise.
        regularizer: W₀, as for `simulate`.
        seed: fixes the noise and the policy's random numbers.
        ax: where to draw.

    Returns:
        The Axes.

    Examples:
        >>> import torchband as tb
        >>> tb.plot.actions(tb.GreedyOFU(), rounds=50).figure.savefig("actions.png")
    """
    theta = checks.real_tensor("theta", theta, dtype=torch.float64).detach().cpu()
    if theta.shape != (2,):
        raise ValueError(f"theta must have shape (2,), got {tuple(theta.shape)}")
    rounds, norm = checks.integer("rounds", rounds), float(theta.norm())
    trial = Experiment(policy, dim=2, noise_std=noise_std, regularizer=regularizer, seed=seed)
    generator = seeded_generator(seed, _NOISE_STREAM, theta.device)
    noise = noise_std * theta.new_empty(rounds).normal_(generator=generator)
    ax = prepared(
        ax,
        PANEL_SIZE,
        aspect="equal",
        adjustable="datalim",
        xlabel=r"$\theta_1$",
        ylabel=r"$\theta_2$",
    )
    ax.plot(*outline(np.zeros(2), np.eye(2)), color="0.75", linewidth=0.8)
    shades, played = {max(rounds // 50, 1): 0.08, max(rounds // 8, 1): 0.18, rounds: 0.5}, []
    for eta in noise:
        played.append(trial.ask())
        trial.tell(played[-1], played[-1] @ theta + eta)
        if trial.count in shades:
            region = trial.ridge.confidence_set(noise_std=noise_std, delta=0.05, norm_bound=norm)
            edge = outline(array(region.center), array(region.semi_axes))
            face, label = (COLORS[0], shades[trial.count]), f"95% set after {trial.count} rounds"
            ax.fill(*edge, facecolor=face, edgecolor=COLORS[0], linewidth=0.8, label=label)
    points = array(torch.stack(played)).T
    ax.scatter(
        points[0],
        points[1],
        s=14,
        color=COLORS[1],
        alpha=0.6,
        linewidths=0,
        label="actions played",
        zorder=3,
    )
    ax.plot(*array(theta), "*", color=THEORY, markersize=9, label=r"true $\theta$", zorder=4)
    reach = 1.1 * max(1, norm + 0.4)
    # The limits stay automatic, so that they can widen to fill the Axes at an equal aspect.
    ax.dataLim.set_points(np.array([[-reach, -reach], [reach, reach]]))
    ax.autoscale_view()
    return legend_below(ax, columns=2)


def side_by_side(
    policies: Mapping[str, Policy],
    theta: checks.ArrayLike = (0.6, 0.45),
    *,
    rounds: int = 500,
    noise_std: float = 0.3,
    regularizer: checks.ArrayLike = 1.0,
    seed: int = 0,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """`actions` for each policy, on the same θ and noise.

    Args:
        policies: by the title of their panel.
        theta: (2,), the true parameter. This and the next four are as for `actions`.
        rounds: the length of each trial.
        noise_std: the standard deviation of the Gaussian noise.
        regularizer: W₀.
        seed: fixes the noise and the policies' random numbers.
        axes: where to draw, one Axes for each policy.

    Returns:
        One Axes for each policy.

    Examples:
        >>> import torchband as tb
        >>> policies = {"greedy": tb.GreedyOFU(), "orthogonal": tb.Orthogonal()}
        >>> left, right = tb.plot.side_by_side(policies, rounds=50)
    """
    if axes is None:
        from matplotlib import pyplot  # picks a backend, so only when it is needed

        width, height = PANEL_SIZE
        figure = pyplot.figure(figsize=(width * len(policies), height), layout="constrained")
        axes = list(figure.subplots(1, len(policies), squeeze=False)[0])
    if len(axes) != len(policies):
        raise ValueError(f"axes must have {len(policies)} entries, one a policy, got {len(axes)}")
    for (label, policy, _), ax in zip(series(policies), axes, strict=True):
        actions(
            policy,
            theta,
            rounds=rounds,
            noise_std=noise_std,
            regularizer=regularizer,
            seed=seed,
            ax=ax,
        )
        ax.set_title(label, fontsize="medium", fontweight="bold")
    return list(axes)
