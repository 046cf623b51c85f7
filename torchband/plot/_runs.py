"""Figures of simulations."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchband._simulation.run import Run
from torchband._worlds.linear import LinearBandit
from torchband.plot._style import (
    SIZE_WITH_LEGEND_BELOW,
    THEORY,
    array,
    legend,
    legend_below,
    log_spaced,
    named,
    prepared,
    series,
)
from torchband.theory import (
    bayes_risk_bound,
    best_arm_complexity,
    error_bound,
    mse_lower_bound,
    orthogonal_mse,
)

Runs = Mapping[str, Run] | Run


def error(
    runs: Runs, *, bounds: bool = True, bayes_risk: bool = False, ax: Axes | None = None
) -> Axes:
    """MSE against rounds on log axes, in bands of two standard errors.

    Args:
        runs: one `Run`, or a dict of them by label.
        bounds: add the orthogonal policy's exact MSE, Theorem 4's floor for every policy, and
            Theorem 3's ceiling on the error of 95% of orthogonal trials. All are for the first
            run's world, and need the unit ball, W₀ = κI and no stop rule.
        bayes_risk: add the Bayes-risk bound there too. Only for θ drawn from the prior.
        ax: where to draw.

    Returns:
        The Axes.

    Examples:
        >>> import torchband as tb
        >>> run = tb.simulate(tb.LinearBandit(3), tb.Orthogonal(), rounds=300, trials=200)
        >>> tb.plot.error(run).figure.savefig("error.png")
    """
    ax = prepared(ax, SIZE_WITH_LEGEND_BELOW, xscale="log", yscale="log", xlabel="Rounds")
    ax.set_ylabel(r"Mean squared error  $\|\hat\theta - \theta\|^2$")
    drawn = list(series(named(runs, "simulation")))
    for label, run, color in drawn:
        if run.mse is None or run.mse_stderr is None:
            raise ValueError(f"runs must have a true θ, got {label!r} in {run.bandit}; see regret")
        rounds = log_spaced(_last_round(run))
        mse = array(run.mse)[rounds - 1]
        band = 2 * array(run.mse_stderr)[rounds - 1]
        ax.plot(rounds, mse, color=color, linewidth=2, label=label)
        _draw_band(ax, rounds, np.maximum(mse - band, mse / 10), mse + band, color)
    if bounds:
        _draw_theory(ax, drawn[0][1], bayes_risk)
    return legend_below(ax, columns=2)


def regret(runs: Runs, *, ax: Axes | None = None) -> Axes:
    """Mean cumulative regret against rounds, in bands of two standard errors.

    Args:
        runs: one `Run`, or a dict of them by label.
        ax: where to draw.

    Returns:
        The Axes.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.RandomContextBandit(4, 10)
        >>> policies = {"LinUCB": tb.LinUCB(), "Thompson": tb.Thompson()}
        >>> runs = {k: tb.simulate(bandit, p, rounds=100, trials=50) for k, p in policies.items()}
        >>> tb.plot.regret(runs).figure.savefig("regret.png")
    """
    ax = prepared(ax, xlabel="Rounds", ylabel="Cumulative regret (reward given up)")
    for label, run, color in series(named(runs, "simulation")):
        rounds = np.unique(np.linspace(1, _last_round(run), 1000).astype(int))
        mean = array(run.regret)[rounds - 1]
        ax.plot(rounds, mean, color=color, linewidth=2, label=label)
        if run.regret_stderr is not None:
            band = 2 * array(run.regret_stderr)[rounds - 1]
            _draw_band(ax, rounds, mean - band, mean + band, color)
    ax.set(xlim=(0, None), ylim=(0, None))
    return legend(ax, loc="upper left")


def stop_times(runs: Runs, *, ax: Axes | None = None) -> Axes:
    """The share of trials that have stopped by each round, with the observed error rate.

    Args:
        runs: one `Run` with a stop rule, or a dict of them by label.
        ax: where to draw.

    Returns:
        The Axes.

    Examples:
        >>> import torchband as tb
        >>> rule = tb.EstimateWithin(0.5, 0.05)
        >>> run = tb.simulate(tb.LinearBandit(3), tb.Orthogonal(), rounds=999, trials=99, stop=rule)
        >>> tb.plot.stop_times(run).figure.savefig("stop_times.png")
    """
    ax = prepared(ax, xlabel="Rounds", ylabel="Share of trials stopped", ylim=(-0.02, 1.02))
    drawn = list(series(named(runs, "simulation")))
    # A policy that never stops would squeeze the others against the axis.
    finishing = [run for _, run, _ in drawn if run.stopped is not None and run.stopped.any()]
    end = 1.05 * max(map(_last_round, finishing or [run for _, run, _ in drawn]))
    for label, run, color in drawn:
        if run.stopped is None or run.stop_time is None or run.wrong is None:
            raise ValueError(f"runs must have a stop rule, got {label!r} without one")
        times, counts = np.unique(array(run.stop_time[run.stopped]), return_counts=True)
        shares = np.concatenate([[0], counts.cumsum() / len(run.stopped)])
        verdict = (
            f"{array(run.wrong).mean():.2%} wrong"
            if len(times)
            else f"none stopped in {len(run.regret):,} rounds"
        )
        edges, text = [0, *times, min(end, len(run.regret))], f"{label}: {verdict}"
        ax.step(edges, [*shares, shares[-1]], where="post", color=color, linewidth=2, label=text)
    ax.set_xlim(0, end)
    return legend(ax, loc="best")


def pulls(runs: Runs, *, ax: Axes | None = None) -> Axes:
    """Each arm's share of the pulls, beside the oracle's for a fixed θ with one best arm.

    Args:
        runs: one `Run` among arms, or a dict of them by label.
        ax: where to draw.

    Returns:
        The Axes.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.LinearBandit(arms=[[1, 0], [0, 1], [0.9, 0.4]], theta=[2, 0])
        >>> run = tb.simulate(bandit, tb.LinGapE(), rounds=100, trials=50)
        >>> tb.plot.pulls(run).figure.savefig("pulls.png")
    """
    ax = prepared(ax, xlabel="Arm", ylabel="Share of pulls")
    bars, drawn = [], list(series(named(runs, "simulation")))
    for label, run, color in drawn:
        if run.pulls is None:
            raise ValueError(f"runs must be on finite arms, got {label!r} on the unit ball")
        bars.append((label, array(run.pulls / run.pulls.sum()), color))
    bandit = drawn[0][1].bandit
    theta = bandit.theta if isinstance(bandit, LinearBandit) else None
    if bandit.arms is not None and theta is not None and theta.ndim == 1:
        with suppress(ValueError):  # tied best arms have no oracle
            oracle = best_arm_complexity(bandit.arms, theta)
            bars.append(("oracle, which knows θ", array(oracle.weights), "0.55"))
    width = 0.8 / len(bars)
    for place, (label, shares, color) in enumerate(bars):
        centers = np.arange(len(shares)) - 0.4 + (place + 0.5) * width
        container = ax.bar(centers, shares, width, color=color, label=label)
        if len(shares) * len(bars) <= 16:
            ax.bar_label(container, fmt="%.3f", fontsize="x-small")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return legend(ax)


def _draw_band(ax: Axes, rounds: np.ndarray, low: np.ndarray, high: np.ndarray, color: str) -> None:
    """Nothing is drawn for a single trial, whose band is infinite."""
    if np.isfinite(high).all():
        ax.fill_between(rounds, low, high, color=color, alpha=0.2, linewidth=0)


def _last_round(run: Run) -> int:
    return len(run.regret) if run.stop_time is None else int(run.stop_time.max())


def _draw_theory(ax: Axes, run: Run, bayes_risk: bool) -> None:
    bandit = run.bandit
    if not isinstance(bandit, LinearBandit) or run.theta is None or run.pulls is not None:
        return
    dim = bandit.dim
    kappa = float(run.regularizer[0, 0])
    isotropic = np.array_equal(array(run.regularizer), kappa * np.eye(dim))
    if not isotropic or run.stopped is not None or len(run.regret) < dim:
        return
    rounds = dim * log_spaced(len(run.regret) // dim)
    norms = run.theta.double().norm(dim=-1)
    typical = float(norms.square().mean().sqrt())
    known = {"noise_std": bandit.noise_std, "regularizer": kappa}

    exact = orthogonal_mse(dim, rounds, theta_norm=typical, **known)
    floor = mse_lower_bound(dim, rounds, theta_norm=typical, **known)
    curves = [("orthogonal, exact", "--", exact), ("floor for any policy (Theorem 4)", ":", floor)]
    if bayes_risk:
        curves.append(("Bayes-risk bound", "-", bayes_risk_bound(dim, rounds, **known)))
    for label, dashes, values in curves:
        ax.plot(rounds, array(values), dashes, color=THEORY, linewidth=1.2, label=label)

    ceiling = error_bound(
        dim,
        rounds,
        0.05,
        noise_std=bandit.subgaussian_constant,
        norm_bound=float(norms.max()),
        regularizer=kappa,
    )
    label = "95% of orthogonal trials\nlie below (Theorem 3)"
    ax.plot(rounds, array(ceiling), "-.", color="0.5", linewidth=1.2, label=label)
