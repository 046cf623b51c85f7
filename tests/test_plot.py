import numpy as np
import pytest
import torch
from helpers import soare
from matplotlib import pyplot

import torchband as tb


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def lines(ax):
    ax.figure.canvas.draw()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_error_and_regret_show_the_run_and_the_theory():
    run = tb.simulate(tb.LinearBandit(2, noise_std=2), tb.Orthogonal(), rounds=40, trials=64)
    given = pyplot.subplots()[1]
    assert tb.plot.error({"mine": run}, ax=given) is given
    drawn = lines(given)
    assert (given.get_xscale(), given.get_yscale()) == ("log", "log")
    assert np.array_equal(drawn["mine"][:, 1], run.mse)
    assert drawn["orthogonal, exact"][-1] == pytest.approx([40, 161 / 441])
    assert "Bayes-risk bound" not in drawn
    assert "Bayes-risk bound" in lines(tb.plot.error(run, bayes_risk=True))
    assert lines(tb.plot.regret(run))["simulation"][-1] == pytest.approx(
        [40, run.regret[-1].item()]
    )


def test_regret_has_a_band_of_two_standard_errors():
    bandit = tb.ClassificationBandit([[1, 0], [0, 1], [1, 1]], [0, 1, 1])
    run = tb.simulate(bandit, tb.Uniform(), rounds=40, trials=64)
    (band,) = tb.plot.regret(run).collections
    highest = band.get_paths()[0].vertices[:, 1].max()
    assert highest == pytest.approx((run.regret + 2 * run.regret_stderr).max().item())
    with pytest.raises(ValueError, match="runs must have a true θ"):
        tb.plot.error(run)


def test_the_balls_theory_is_not_drawn_among_fresh_arms():
    run = tb.simulate(tb.RandomContextBandit(2, 3, theta=[1, 0]), tb.Uniform(), rounds=9, trials=9)
    assert list(lines(tb.plot.error(run))) == ["simulation"]
    assert len(tb.plot.pulls(run).containers) == 1


def test_the_bound_on_single_trials_is_drawn_and_the_legend_hides_nothing():
    run = tb.simulate(tb.LinearBandit(2), tb.Orthogonal(), rounds=40, trials=64)
    ax = tb.plot.error(run)
    (ceiling,) = (points for label, points in lines(ax).items() if "Theorem 3" in label)
    assert ceiling[-1, 1] == pytest.approx(tb.theory.error_bound(2, 40, 0.05).item(), rel=1e-5)
    assert ax.get_legend().get_window_extent().y1 < ax.xaxis.label.get_window_extent().y0


def test_only_the_orthogonal_ellipse_shrinks_all_round():
    axes = tb.plot.side_by_side(
        {"greedy": tb.GreedyOFU(), "orthogonal": tb.Orthogonal()}, rounds=200
    )
    greedy, orthogonal = (np.ptp(ax.patches[-1].get_xy(), axis=0).max() for ax in axes)
    assert orthogonal < greedy / 3


def test_pulls_and_stop_times():
    arms, theta = soare(2, angle=0.7)
    bandit, stop = tb.LinearBandit(arms=arms, theta=theta), tb.BestAction(0, 0.1)
    run = tb.simulate(bandit, tb.LinGapE(), rounds=999, trials=20, stop=stop)
    pulled, oracle = (bars.datavalues for bars in tb.plot.pulls(run).containers)
    assert pulled == pytest.approx(run.pulls / run.pulls.sum())
    assert oracle == pytest.approx(tb.theory.best_arm_complexity(arms, theta).weights)
    assert tb.plot.stop_times(run).lines[0].get_ydata()[-1] == 1
    assert list(lines(tb.plot.error(run))) == ["simulation"]


def test_a_policy_that_never_stops_leaves_the_axis_to_the_others():
    options = {"rounds": 500, "trials": 8, "stop": tb.EstimateWithin(0.5, 0.05)}
    bandit = tb.LinearBandit(theta=[5.0, 5.0])
    greedy = tb.simulate(bandit, tb.GreedyOFU(), **options)
    orthogonal = tb.simulate(bandit, tb.Orthogonal(), **options)
    ax = tb.plot.stop_times({"greedy": greedy, "orthogonal": orthogonal})
    assert ax.get_xlim()[1] == pytest.approx(1.05 * orthogonal.stop_time.max().item())
    assert "simulation: none stopped in 500 rounds" in lines(tb.plot.stop_times(greedy))


def test_tied_arms_are_drawn_without_an_oracle():
    run = tb.simulate(
        tb.LinearBandit(arms=torch.eye(2), theta=[1, 1]), tb.Uniform(), rounds=4, trials=2
    )
    assert len(tb.plot.pulls(run).containers) == 1


def test_bayesian_figures(randn):
    comparison = tb.bayes.compare(randn(30, 2), randn(30), methods=["svi"], names=["$a^$", "b"])
    post = comparison.posteriors["exact"]
    offsets = torch.from_numpy(lines(tb.plot.ellipses(comparison))["ridge"]) - post.mean
    assert (offsets @ post.covariance.inverse() * offsets).sum(-1).numpy() == pytest.approx(
        5.991, abs=1e-3
    )
    ax = tb.plot.intervals(comparison)
    assert ax.get_legend_handles_labels()[1] == ["ridge", "evidence", "ridge, svi"]
    study = tb.bayes.calibration(tb.GreedyOFU(), dim=2, rounds=30, trials=50)
    assert np.array_equal(lines(tb.plot.eigenvalues(study))["study"][:, 1], study.eigenvalues[:, 0])
    assert lines(tb.plot.coverage(study))["study"][-1, 1] == study.confidence_throughout[-1]
