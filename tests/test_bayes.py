import math
import random

import numpy as np
import pyro
import pytest
import torch
from helpers import close, within_sampling_error
from pyro import poutine
from pyro.ops.gaussian import Gaussian
from scipy import stats
from sklearn.datasets import load_diabetes

import torchband as tb
from torchband.bayes import ConvergenceWarning, fit

PRIOR = torch.tensor([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]], dtype=torch.float64)


@pytest.fixture
def correlated(randn):
    def make(rows, dim, batch=()):
        x = 0.3 * randn(*batch, rows, dim) + randn(*batch, rows, 1)
        return x, (x @ randn(*batch, dim, 1)).squeeze(-1) + randn(*batch, rows)

    return make


def test_exact_agrees_with_ridge_and_pyros_gaussian_algebra(correlated, device):
    x, y = correlated(12, 3, batch=(2,))
    post = fit(x.to(device), y.to(device), PRIOR, noise_std=0.5)
    ridge = tb.Ridge(3, PRIOR, batch_shape=(2,)).update(x, y)
    close(post.mean, ridge.estimate)
    close(post.covariance, ridge.gram.inverse() / 4)
    normalizer = (4 * PRIOR).logdet() / 2 - 7.5 * math.log(2 * math.pi) + 12 * math.log(2)
    information = 4 * (x.mT @ y.unsqueeze(-1)).squeeze(-1)
    joint = Gaussian(normalizer - 2 * y.square().sum(-1), information, 4 * (PRIOR + x.mT @ x))
    close(post.log_evidence, joint.event_logsumexp())
    close(post.distribution.covariance_matrix, joint.precision.inverse())


def test_unknown_noise_is_student_t(correlated):
    x, y = correlated(9, 3)
    post = fit(x, y, PRIOR, noise_prior=(2, 3))

    def evidence(x, y):
        shape = 1.5 * (torch.eye(len(x)) + x @ PRIOR.inverse() @ x.T)
        return stats.multivariate_t(shape=shape.numpy(), df=4).logpdf(y.numpy())

    close(post.log_evidence, evidence(x, y))
    predicted = fit(x[:-1], y[:-1], PRIOR, noise_prior=(2, 3)).predictive(x[-1]).log_prob(y[-1])
    close(predicted, evidence(x, y) - evidence(x[:-1], y[:-1]))
    predictive = post.predictive(x)
    close(predictive.cdf(predictive.icdf(0.9)), [0.9] * 9)
    close(post.sample(40_000, seed=0).T.cov(), post.covariance, 0.02)


@pytest.mark.parametrize("noise", [{"noise_std": 0.5}, {"noise_prior": (2, 3)}])
def test_credible_sets_hold_a_theta_drawn_from_the_prior(correlated, noise):
    """The worlds come from NumPy and the model's definition, and owe nothing to the posterior."""
    worlds, generator = 20_000, np.random.default_rng(0)
    x = correlated(4, 3)[0].numpy()
    sigma = noise.get("noise_std") or np.sqrt(3 / generator.gamma(2, size=(worlds, 1)))
    theta = sigma * generator.multivariate_normal(np.zeros(3), PRIOR.inverse().numpy(), worlds)
    post = fit(x, theta @ x.T + sigma * generator.normal(size=(worlds, 4)), PRIOR, **noise)
    assert within_sampling_error(post.ellipsoid(0.8).contains(theta).double().mean(), 0.8, worlds)
    lower, upper = (end.numpy() for end in post.interval(0.8))
    for share in ((lower < theta) & (theta < upper)).mean(0):
        assert within_sampling_error(share, 0.8, worlds)


def test_the_models_density_is_posterior_times_evidence(correlated, randn):
    (x, y), theta = correlated(9, 3, batch=(2,)), randn(2, 3)
    conditioned = poutine.condition(tb.bayes.model, {"theta": theta})
    joint = poutine.trace(conditioned).get_trace(x, y, PRIOR, noise_std=0.5).log_prob_sum()
    post = fit(x, y, PRIOR, noise_std=0.5)
    close(joint, (post.distribution.log_prob(theta) + post.log_evidence).sum())


def test_the_model_serves_pyros_own_tools(correlated):
    x, y = correlated(20, 3)
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        prior = pyro.infer.Predictive(tb.bayes.model, num_samples=20_000, parallel=True)
        draws = prior(x, None, PRIOR, noise_std=2.0)
        guide = pyro.infer.autoguide.AutoMultivariateNormal(tb.bayes.model)
        svi = pyro.infer.SVI(
            tb.bayes.model, guide, pyro.optim.Adam({"lr": 0.05}), pyro.infer.Trace_ELBO()
        )
        losses = [svi.step(x, y) for _ in range(100)]
    close(draws["theta"].reshape(-1, 3).T.cov(), 4 * PRIOR.inverse(), 0.1)
    assert np.mean(losses[-20:]) < np.mean(losses[:5])


@pytest.mark.parametrize("method", ["exact", "svi"])
def test_the_default_prior_is_free_of_units(correlated, method):
    x, y = correlated(15, 3)
    base = fit(x, y, method=method)
    for unit in (1e-8, 1e8):
        close(fit(x, y * unit, method=method).covariance / unit**2, base.covariance, 1e-6)


def test_one_observation_and_none():
    post = fit([[2]], [4], noise_std=1)
    close(post.mean, [1.6])
    close(post.covariance, [[0.2]])
    for method in ("exact", "svi"):
        empty = fit(torch.zeros(0, 2), torch.zeros(0), 4.0, noise_std=1, method=method)
        close(empty.covariance, torch.eye(2) / 4, 1e-3)
    with pytest.raises(ValueError, match="covariance is infinite"):
        _ = fit([[2]], [4]).covariance
    with pytest.raises(ValueError, match="noise_std or noise_prior must be given"):
        fit(torch.zeros(0, 2), torch.zeros(0))


def test_a_flat_prior_has_no_evidence(correlated):
    post = fit(*correlated(9, 2), [0, 1])
    assert post.distribution.df == 9
    with pytest.raises(ValueError, match="prior is flat"):
        _ = post.log_evidence


def test_mean_field_loses_the_correlation():
    x, y = torch.ones(99, 2).double(), torch.zeros(99).double()
    full, factored = (fit(x, y, noise_std=1, method="svi", guide=g) for g in ("full", "mean-field"))
    close(full.stddev, [0.7089] * 2, 1e-3)
    close(full.covariance[0, 1] / full.covariance[0, 0], -0.99, 1e-4)
    close(factored.covariance, torch.eye(2) / 100, 1e-4)


@pytest.mark.parametrize("noise_std", [1.0, None])
@pytest.mark.parametrize(("dim", "batch"), [(5, ()), (10, ()), (3, (3, 3))])
def test_svi_is_close_to_exact(correlated, device, noise_std, dim, batch):
    x, y = (part.to(device) for part in correlated(30, dim, batch))
    post, exact = (fit(x, y, noise_std=noise_std, method=method) for method in ("svi", "exact"))
    gaussians = (
        torch.distributions.MultivariateNormal(p.mean, p.covariance) for p in (post, exact)
    )
    close(post.kl(exact), torch.distributions.kl_divergence(*gaussians))
    assert post.kl(exact).max() < 1e-3


def test_svi_on_raw_features_with_an_intercept():
    x, y = load_diabetes(return_X_y=True, scaled=False)
    data = np.column_stack([x * np.logspace(-4, 5, 10), np.ones(len(y))]), y, [1] * 10 + [0]
    assert fit(*data, method="svi").kl(fit(*data)) < 1e-3


@pytest.mark.parametrize("noise_std", [1.0, None])
def test_nuts_is_close_to_exact(correlated, noise_std):
    x, y = correlated(20, 5)
    x = x * torch.logspace(-3, 3, 5)
    post, exact = (fit(x, y, noise_std=noise_std, method=method) for method in ("nuts", "exact"))
    assert post.kl(exact) < 0.05
    assert post.diagnostics["r_hat"].max() < 1.02
    assert post.diagnostics["ess"].min() > 400
    close(post.noise_std, exact.noise_std, 0.02)
    close((post.interval(0.8)[1] - exact.interval(0.8)[1]) / exact.stddev, [0] * 5, 0.25)
    close(post.predictive(x).stddev, exact.predictive(x).stddev, 0.05)
    # Draws of the exact posterior, which the chains never saw, test the chains' ellipsoid.
    inside = post.ellipsoid(0.8).contains(exact.sample(20_000, seed=0))
    assert within_sampling_error(inside.double().mean(), 0.8, 400)
    close((post.sample(1200, seed=0).mean(0) - post.mean) / post.stddev, [0] * 5)


@pytest.mark.parametrize(
    "options", [{"method": "svi", "steps": 1}, {"method": "nuts", "draws": 16}]
)
def test_short_fits_warn_and_leak_nothing(correlated, options):
    def state():
        flags = (
            pyro.distributions.is_validation_enabled(),
            torch.distributions.Distribution._validate_args,
        )
        generators = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )
        return flags, generators, set(pyro.get_param_store().keys())

    x, y = (part.float() for part in correlated(10, 2, batch=(1,)))
    with pyro.get_param_store().scope(), poutine.trace() as outer, torch.inference_mode():
        pyro.get_param_store()["mine"] = torch.ones(1)
        before = state()
        with pytest.warns(ConvergenceWarning, match="1 of 1 problems"):
            post = fit(x.clone(), y.clone(), **options)
        assert state() == before
    assert not outer.trace.nodes
    assert (post.covariance.dtype, post.covariance.shape) == (torch.float32, (1, 2, 2))
    assert post.predictive(x).mean.shape == (1, 10)


def test_from_ridge_and_experiment(correlated):
    x, y = correlated(12, 3)
    experiment = tb.Experiment(tb.Uniform(), dim=3, noise_std=0.5)
    experiment.tell(x, y)
    close(tb.bayes.from_ridge(experiment).covariance, fit(x, y, noise_std=0.5).covariance)
    weight = torch.tensor([0.0, *[4] * 11])
    weighted, scaled = (
        tb.bayes.from_ridge(tb.Ridge(3).update(x, y, weight)),
        fit(2 * x[1:], 2 * y[1:]),
    )
    close(weighted.covariance, scaled.covariance)
    close(weighted.log_evidence, scaled.log_evidence + 11 * math.log(2))


def test_compare(correlated):
    x, y = correlated(30, 2)
    result = tb.bayes.compare(
        x, y, 3.0, noise_std=2, methods=["svi", "mean-field"], names=["a", "b"]
    )
    inverse = (x.T @ x + 3 * torch.eye(2)).inverse()
    close(result.ridge_covariance, result.posteriors["exact"].covariance)
    close(result.sampling_covariance, 4 * inverse @ x.T @ x @ inverse)
    close(
        result.credible_widths["exact"], (4 * inverse.diagonal() * stats.chi2.ppf(0.95, 2)).sqrt()
    )
    assert (result.confidence_widths > result.credible_widths["exact"]).all()
    assert result.kl["svi"] < 1e-4 < 0.1 < result.kl["mean-field"]
    assert f"{result.estimate[0]:.6g}" in str(result)
    few = tb.bayes.compare(*correlated(4, 2, batch=(5,)), methods=["exact"])
    assert few.confidence_widths.isinf().all()
    assert "and 2 more" in str(few)


@pytest.mark.parametrize(
    ("policy", "options", "at_the_end", "throughout"),
    [
        (tb.GreedyOFU(), {"dim": 5}, 0.95, 0.75),
        (tb.Orthogonal(), {"dim": 5}, 0.95, 0.51),
        (tb.GreedyOFU(), {"theta": [5**0.5] * 5}, 0.774, 0.0),
    ],
)
def test_calibration_matches_independent_runs(policy, options, at_the_end, throughout):
    study = tb.bayes.calibration(policy, trials=2000, **options)
    assert within_sampling_error(study.credible[-1], at_the_end, 2000)
    assert study.credible_throughout[-1].item() == pytest.approx(throughout, abs=0.05)
    assert study.confidence_throughout[-1] >= 0.95
    assert study.eigenvalues[-1, 0].item() == pytest.approx(
        0.5 if isinstance(policy, tb.GreedyOFU) else 1 / 201
    )


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([[1], [2]], [[1], [2]], "squeeze"),
        ([[math.nan]], [1], "x must be finite"),
        ([1], [1], "x must have"),
    ],
)
def test_bad_data(x, y, message):
    with pytest.raises(ValueError, match=message):
        fit(x, y)
