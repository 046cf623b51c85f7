"""Student-t noise, against a Gibbs sampler."""

import sys

import numpy as np
import pytest
import torch
from helpers import close
from pyro import poutine
from scipy import special, stats

import torchband as tb
from torchband.bayes import ConvergenceWarning, fit

ROBUST = {"likelihood": "student-t"}
PENALTY = np.array([0.0, 0.5])
OUTLIERS = [3, 17]
X = np.column_stack([np.ones(24), np.linspace(-1, 3, 24)])
Y = X @ [2, 1] + 0.5 * np.random.default_rng(0).normal(size=24)
Y[OUTLIERS] += [9, -14]


def gibbs(penalty, present, *, noise_std=None, noise_prior=None, df=4, sweeps=300):
    """θ, σ and the rows' weights, with one chain for each row of the mask `present`."""
    random = np.random.default_rng(1)
    weights, variance, kept = present * 1.0, np.full(len(present), (noise_std or 1.0) ** 2), []
    for _ in range(sweeps):
        covariance = np.linalg.inv(np.einsum("cn,ni,nj->cij", weights, X, X) + np.diag(penalty))
        spread = np.linalg.cholesky(covariance * variance[:, None, None])
        theta = np.einsum("cij,cj->ci", covariance, weights * Y @ X)
        theta += np.einsum("cij,cj->ci", spread, random.normal(size=theta.shape))
        squares = (Y - theta @ X.T) ** 2
        if noise_std is None:
            shape = noise_prior[0] + (present.sum(-1) + np.count_nonzero(penalty)) / 2
            scale = noise_prior[1] + ((weights * squares).sum(-1) + theta**2 @ penalty) / 2
            variance = scale / random.gamma(shape)
        weights = present * random.gamma((df + 1) / 2, 2 / (df + squares / variance[:, None]))
        kept.append((theta, variance**0.5, weights))
    return [np.array(part)[50:] for part in zip(*kept, strict=True)]


def pooled_gibbs(penalty, **noise):
    return [np.concatenate(part) for part in gibbs(penalty, np.ones((40, len(Y))), **noise)]


def assert_close_to_draws(post, theta):
    assert np.abs((post.mean.cpu().numpy() - theta.mean(0)) / theta.std(0)).max() < 0.25
    assert post.stddev.cpu().numpy() == pytest.approx(theta.std(0), rel=0.25)


@pytest.fixture(scope="module")
def default_prior():
    conditioned = poutine.condition(tb.bayes.model, {"theta": torch.zeros(2).double()})
    trace = poutine.trace(conditioned).get_trace(X, Y, PENALTY, **ROBUST)
    prior = trace.nodes["noise_variance"]["fn"]
    return prior.concentration.item(), prior.rate.item()


@pytest.fixture(scope="module")
def comparison():
    pytest.importorskip("xarray", reason="needs the extra `loo`")
    return tb.bayes.compare(X, Y, PENALTY, names=["one", "dose"], **ROBUST)


@pytest.mark.parametrize("method", ["svi", "nuts"])
def test_with_unknown_noise(comparison, default_prior, method):
    post = comparison.posteriors[f"student-t, {method}"]
    theta, noise_std, weights = pooled_gibbs(PENALTY, noise_prior=default_prior)
    assert_close_to_draws(post, theta)
    ends = np.stack(post.interval(0.8))
    assert np.abs((ends - np.quantile(theta, [0.1, 0.9], axis=0)) / theta.std(0)).max() < 0.25
    close(post.row_weights, weights.mean(0), 0.03)

    rewards = stats.t(4, theta @ X[-1], noise_std)
    predictive = post.predictive(X[-1])
    close(predictive.log_prob(torch.tensor(20.0)), np.log(rewards.pdf(20).mean()), 0.03)
    assert rewards.cdf(predictive.icdf(0.95).item()).mean() == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("method", ["svi", "nuts"])
def test_with_known_noise_and_a_flat_prior(device, method):
    x, y = torch.tensor(X, device=device), torch.tensor(Y, device=device)
    post = fit(x, y, 0, noise_std=0.5, method=method, df=3, draws=500, **ROBUST)
    assert_close_to_draws(post, pooled_gibbs(np.zeros(2), noise_std=0.5, df=3)[0])


def test_the_scores_agree_with_refits(comparison, default_prior):
    theta, noise_std, _ = gibbs(PENALTY, 1 - np.eye(len(Y)), noise_prior=default_prior, sweeps=900)
    errors = Y - (theta * X).sum(-1)
    densities = special.logsumexp(stats.t.logpdf(errors, 4, 0, noise_std), 0, b=1 / len(theta))
    score = comparison.scores["student-t"]
    assert score.error.item() == pytest.approx(np.mean(errors.mean(0) ** 2) ** 0.5, rel=0.01)
    assert score.log_density.item() == pytest.approx(densities.sum(), abs=0.5)
    assert comparison.differences["student-t", "ridge"].log_density > 10
    assert comparison.discounted.nonzero().flatten().tolist() == OUTLIERS
    assert "discounts, counted from 0: 3, 17" in str(comparison)


def test_arviz_reads_the_chains(comparison):
    post = comparison.models["student-t"]
    draws = post.to_arviz().posterior
    assert dict(draws.sizes) == {"chain": 4, "draw": 300, "coefficient": 2}
    assert draws["theta"].sel(coefficient="dose").mean().item() == pytest.approx(
        post.mean[1].item()
    )
    # Split R-hat sees the order of the draws, which a wrong reshape would lose.
    r_hat = sys.modules["arviz"].rhat(post.to_arviz(), method="split")["theta"]
    assert r_hat.to_numpy() == pytest.approx(post.diagnostics["r_hat"][:2].numpy(), abs=1e-6)


def test_arviz_warns_of_a_row_that_decides_the_fit():
    pytest.importorskip("xarray", reason="needs the extra `loo`")
    x = np.column_stack([X, np.eye(len(Y))[:, :4]])
    with pytest.warns(UserWarning, match="ArviZ.*Pareto"):
        tb.bayes.compare(x, Y, 1e-4, noise_std=0.5, methods=["svi"], df=1000, **ROBUST)


def test_a_row_that_no_draw_affects_is_scored_without_arviz_smoothing():
    pytest.importorskip("xarray", reason="needs the extra `loo`")
    options = ROBUST | {"noise_std": 0.5, "methods": ["svi"]}
    without = tb.bayes.compare(X, Y, **options).scores["student-t"]
    padded = tb.bayes.compare(np.vstack([X, [0, 0]]), [*Y, 3], **options).scores["student-t"]
    gain = (padded.log_density - without.log_density).item()
    assert gain == pytest.approx(stats.t.logpdf(3, 4, 0, 0.5), abs=0.05)


def test_without_arviz_only_the_score_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.warns(UserWarning, match=r"no scores.*torchband\[loo\]"):
        result = tb.bayes.compare(X, Y, methods=["svi"], **ROBUST)
    assert list(result.scores) == ["ridge", "evidence"]
    assert result.discounted.sum() == 2
    with pytest.raises(ImportError, match=r"torchband\[loo\]"):
        result.models["ridge"].to_arviz()


@pytest.mark.parametrize("regularizer", [0.0, "evidence"])
def test_the_size_of_an_outlier_does_not_matter(regularizer):
    y = np.stack([Y, Y])
    y[:, OUTLIERS] = [[1e4], [1e30]]
    post = fit(X, y, regularizer, method="svi", **ROBUST)
    close(post.mean[1], post.mean[0], 1e-3)
    close(post.stddev[1], post.stddev[0], 1e-3)
    close(post.mean[0], [2, 1], 0.15)


def test_a_mean_field_guide_finds_the_same_mean():
    x = X + np.array([0, 1000])
    full, factored = (fit(x, Y, 0, method="svi", guide=g, **ROBUST) for g in ("full", "mean-field"))
    assert ((factored.mean - full.mean).abs() < 0.25 * full.stddev).all()
    assert (factored.stddev < 0.01 * full.stddev).all()


def test_the_model_has_the_density_and_draws_of_student_t():
    theta = torch.tensor([2.0, 1.0], dtype=torch.float64)
    conditioned = poutine.trace(poutine.condition(tb.bayes.model, {"theta": theta}))
    joint = conditioned.get_trace(X, Y, 4.0, noise_std=0.5, df=5, **ROBUST).log_prob_sum()
    close(
        joint, stats.t.logpdf(Y, 5, X @ [2, 1], 0.5).sum() + stats.norm.logpdf(theta, 0, 0.25).sum()
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        drawn = conditioned.get_trace(np.zeros((20_000, 2)), noise_std=2.0, **ROBUST).nodes["y"]
    assert stats.kstest(drawn["value"], stats.t(4, 0, 2).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "options", [{"method": "svi", "steps": 1}, {"method": "nuts", "draws": 16}]
)
def test_short_fits_warn(options):
    with pytest.warns(ConvergenceWarning, match="has not converged"):
        fit(X, Y, noise_std=0.5, **options, **ROBUST)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"method": "exact"}, "no closed form"),
        (Y, {"df": 2}, "df must be above 2"),
        (Y, {"likelihood": "gaussian", "df": 4}, "likelihood must be 'student-t'"),
        (Y, {"likelihood": "cauchy"}, "likelihood must be one of"),
        (np.eye(24)[0], {}, "most rows are fitted exactly"),
        (np.eye(24)[0] + X[:, 1], {}, "most rows are fitted exactly"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(ValueError, match=message):
        fit(X, y, 0, **(ROBUST | {"method": "svi"} | options))
