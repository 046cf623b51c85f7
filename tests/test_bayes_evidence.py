"""The learnt penalty, against a dense marginal likelihood and scikit-learn."""

import numpy as np
import pytest
import torch
from helpers import close
from matplotlib.figure import Figure
from scipy import linalg, optimize, stats
from sklearn.datasets import load_diabetes
from sklearn.linear_model import BayesianRidge, Ridge, RidgeCV

import torchband as tb
from torchband.bayes import ConvergenceWarning, fit


@pytest.fixture
def data(randn):
    """Three features, then an intercept."""
    x = torch.cat([randn(25, 3) + 2, torch.ones(25, 1)], -1)
    return x, x @ x.new_tensor([0.5, -0.3, 0.2, 40]) + randn(25)


def dense_log_evidence(x, y, strength, free, noise_std=None, noise_prior=None):
    """The density of the contrasts of y that the free columns cannot move."""
    x, y = np.asarray(x), np.asarray(y)
    contrasts = linalg.null_space(x[:, free].T).T if free else np.eye(len(y))
    x, y = contrasts @ np.delete(x, free, axis=1), contrasts @ y
    shape = np.eye(len(y)) + x @ x.T / strength
    if noise_prior is not None:
        a, b = noise_prior
        return stats.multivariate_t(shape=shape * b / a, df=2 * a).logpdf(y)
    variance = y @ np.linalg.solve(shape, y) / len(y) if noise_std is None else noise_std**2
    return stats.multivariate_normal(cov=variance * shape).logpdf(y)


@pytest.mark.parametrize("noise", [{}, {"noise_std": 0.7}, {"noise_prior": (3, 8)}])
@pytest.mark.parametrize(("unpenalized", "free"), [(None, [3]), ((), []), ([0, -1], [0, 3])])
def test_it_maximises_the_marginal_likelihood(data, device, noise, unpenalized, free):
    x, y = data
    post = fit(x.to(device), y.to(device), "evidence", unpenalized=unpenalized, **noise)
    best = optimize.minimize_scalar(
        lambda log: -dense_log_evidence(x, y, np.exp(log), free, **noise),
        bounds=(-10, 10),
        options={"xatol": 1e-7},
    )
    assert post.regularizer.item() == pytest.approx(np.exp(best.x), rel=1e-4)
    fixed = fit(x, y, post.regularizer, unpenalized=free, **noise)
    close(post.mean, fixed.mean)
    close(post.covariance, fixed.covariance)
    if not free:
        close(post.log_evidence, fixed.log_evidence)


@pytest.mark.parametrize("scaled", [True, False])
@pytest.mark.filterwarnings("ignore:the columns' scales differ widely")
def test_it_agrees_with_scikit_learn(scaled):
    x, y = load_diabetes(return_X_y=True, scaled=scaled)
    peer = BayesianRidge().fit(x, y)
    post = fit(np.column_stack([x, np.ones(len(y))]), y, "evidence")
    assert post.regularizer.item() == pytest.approx(peer.lambda_ / peer.alpha_, rel=0.01)
    assert np.linalg.norm(post.mean[:10].numpy() - peer.coef_) < 0.01 * np.linalg.norm(peer.coef_)
    assert post.stddev[:10].numpy() == pytest.approx(np.diag(peer.sigma_) ** 0.5, rel=0.01)


@pytest.mark.parametrize("small_effect", [3.0, 12.0])
@pytest.mark.filterwarnings("ignore:the columns' scales differ widely")
def test_the_higher_of_two_peaks_wins(small_effect):
    x = np.array([[1e3, 0], [0, 1.0]])
    y = np.array([5.0, small_effect])
    grid = np.logspace(-4, 7, 221)
    heights = np.array([dense_log_evidence(x * 1e-3, y, k * 1e-6, [], 1.0) for k in grid[40:]])
    post = fit(x, y, "evidence", noise_std=1.0)
    assert dense_log_evidence(x, y, post.regularizer.item(), [], 1.0) >= heights.max() - 1e-9
    assert (post.regularizer > 1e3) == (small_effect == 3)


def test_batched_equals_looped(randn):
    x = randn(2, 3, 20, 2)
    y = x.sum(-1) * torch.tensor([1.0, 10, 100]).unsqueeze(-1) + randn(2, 3, 20)
    post = fit(x, y, "evidence")
    for at in np.ndindex(2, 3):
        single = fit(x[at], y[at], "evidence")
        close(post.regularizer[at] / single.regularizer, 1, 1e-9)
        close(post.covariance[at], single.covariance)
    assert fit(x, y, "evidence", method="svi").kl(post).max() < 1e-3


def test_units_and_slight_noise(data, randn):
    x, y = data
    base = fit(x, y, "evidence").regularizer
    close(fit(x * 1e9, y * 1e-9, "evidence").regularizer / base / 1e18, 1, 1e-8)
    # With every coefficient well measured, κ is σ² over their mean square.
    precise = fit(x, x.sum(-1) + 1e-9 * randn(25), "evidence")
    close(precise.regularizer / precise.noise_std.square(), 1, 1e-5)


def test_an_optimum_at_either_end_is_reported(data):
    x, y = data
    unrelated = y - x @ torch.linalg.lstsq(x, y).solution + 7
    with pytest.warns(ConvergenceWarning) as caught:
        post = fit(x, torch.stack([y, unrelated, x.sum(-1)]), "evidence")
    assert "κ = 0 for 1 of 3 problems" in str(caught[0].message)
    assert "κ = infinity for 1 of 3 problems" in str(caught[1].message)
    assert caught[0].filename == __file__
    assert post.diagnostics["at_infinity"].tolist() == [False, True, False]
    assert post.diagnostics["at_zero"].tolist() == [False, False, True]
    close(post.mean[1:], [[0, 0, 0, 7], [1, 1, 1, 1]], 1e-6)


def test_more_columns_than_rows(randn):
    x = randn(8, 20)
    y = x.sum(-1)
    best = max(np.logspace(-3, 3, 61), key=lambda k: dense_log_evidence(x, y, k, [], 1.0))
    assert fit(x, y, "evidence", noise_std=1).regularizer == pytest.approx(best, rel=0.15)
    along_the_widest_axis = torch.linalg.svd(x).U[:, 0]
    with pytest.warns(ConvergenceWarning, match="κ = 0"):
        close(x @ fit(x, along_the_widest_axis, "evidence").mean, along_the_widest_axis, 1e-6)


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        ([[1], [1]], [1, 2], {}, "no column is penalised"),
        ([[1, 3], [1, 3], [1, 3]], [1, 2, 4], {}, "add nothing to the others"),
        ([[1, 0], [1, 1], [1, 3]], [2, 2, 2], {}, "nothing in y"),
        ([[1, 0], [0, 1]], [1, 2], {}, "equally well"),
        ([[[1], [1]], [[1], [2]]], [1, 2], {}, "constant in some problems"),
        ([[1], [2]], [1, 3], {"unpenalized": [1]}, "positions below 1"),
        ({"a": [1, 2]}, [1, 3], {"unpenalized": ["b"]}, r"among \['a'\], got 'b'"),
    ],
)
def test_what_cannot_be_learnt_is_refused(x, y, options, message):
    with pytest.raises(ValueError, match=message):
        fit(x, y, "evidence", **options)


def test_the_figure_of_the_path(data):
    x, y = (part.numpy() for part in data)
    figure = Figure()
    names = ["$a^$", "_b", "c", "one"]
    top, middle, bottom = tb.plot.regularizer_path(x, y, names=names, axes=figure.subplots(3))
    figure.draw_without_rendering()
    assert len(top.get_legend().get_texts()) == 3
    chosen = fit(x, y, "evidence").regularizer.item()
    assert [ax.lines[-1].get_xdata()[0] for ax in (top, middle, bottom)] == [chosen] * 3
    for point in 5, 60, 110:
        strength, error = bottom.lines[0].get_xydata()[point]
        assert error**2 == pytest.approx(-RidgeCV([strength]).fit(x[:, :3], y).best_score_)
        effects = Ridge(strength).fit(x[:, :3], y).coef_ * x[:, :3].std(0)
        assert [line.get_ydata()[point] for line in top.lines[1:4]] == pytest.approx(effects)
        drop = dense_log_evidence(x, y, strength, [3]) - dense_log_evidence(x, y, chosen, [3])
        assert middle.lines[0].get_ydata()[point] == pytest.approx(drop)
