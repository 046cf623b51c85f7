"""`tb.bayes` among frames, narrow floats, autocast and other people's random numbers."""

import pandas as pd
import polars as pl
import pytest
import torch
from helpers import close, within_sampling_error
from pyro import poutine

import torchband as tb
from torchband.bayes import compare, fit

FRAME = pd.DataFrame({"salt": [1.0, 0, 2, 1, 3, 0, 2, 1], "sugar": [0.0, 1, 1, 2, 0, 3, 2, 1]})
SWAPPED = FRAME[["sugar", "salt"]]
TASTE = 5 * FRAME.salt + FRAME.sugar + [0.1, -0.2, 0.3, 0, -0.1, 0.2, -0.3, 0.1]
ROBUST = {"likelihood": "student-t", "method": "svi"}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def test_draws_without_a_seed_are_independent():
    first, second = (fit([[1.0]], [mean], 0, noise_std=0.2) for mean in (1, 1.02))
    wins = second.sample(20_000) > first.sample(20_000)
    assert within_sampling_error(wins.double().mean(), 0.528, 20_000)
    torch.manual_seed(1)
    drawn = first.sample(3)
    torch.manual_seed(1)
    assert torch.equal(first.sample(3, seed=5), first.sample(3, seed=5))
    assert torch.equal(first.sample(3), drawn)


@pytest.mark.parametrize("options", [{}, {"regularizer": "evidence"}, ROBUST])
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_predictions_match_columns_by_name(kind, options):
    post = fit(kind(FRAME.to_dict("list")), TASTE, **options)
    assert post.feature_names == ("salt", "sugar")
    close(post.predictive(kind(SWAPPED.to_dict("list"))).mean, post.predictive(FRAME.values).mean)
    close(post.ellipsoid().upper_bound(SWAPPED), post.ellipsoid().upper_bound(FRAME.values))
    with pytest.raises(ValueError, match="unknown 'pepper' and missing 'salt'"):
        post.predictive(FRAME.rename(columns={"salt": "pepper"}))


def test_everything_labelled_is_matched_by_name():
    post = fit(FRAME, TASTE, [3, 0])
    close(fit(FRAME, TASTE, {"sugar": 0, "salt": 3}).mean, post.mean)
    swapped = fit(SWAPPED, TASTE, 3, unpenalized=["sugar"])
    close(swapped.mean.flip(0), post.mean)
    close(post.kl(swapped), 0)
    from_ridge = tb.bayes.from_ridge(tb.Ridge(2, [3, 0]).update(FRAME, TASTE))
    close(from_ridge.predictive(SWAPPED).mean, post.predictive(FRAME).mean)
    assert compare(SWAPPED, TASTE, methods=()).names == ("sugar", "salt")
    result = compare(SWAPPED, TASTE, [3, 0], names=["salt", "sugar"], methods=(), noise_std=1)
    close(result.estimate, post.mean)
    close(result.confidence_set.upper_bound(SWAPPED), result.confidence_set.upper_bound(FRAME))


def test_ordinary_columns():
    frame = pd.get_dummies(FRAME.assign(tin=list("abababab"))).astype({"salt": "Int64"})
    close(fit(frame, TASTE).mean, fit(frame.astype(float).values, TASTE).mean)
    frame.loc[2, "salt"] = pd.NA
    for function in fit, compare, tb.bayes.model:
        with pytest.raises(ValueError, match="missing value under 'salt'"):
            function(frame, TASTE)


@pytest.mark.parametrize("regularizer", [(0, 1), "evidence"])
def test_rounding_does_not_pile_up_in_float32(regularizer):
    year = torch.randint(2015, 2025, (10**6,)).float()
    x = torch.stack([torch.ones_like(year), year], -1)
    y = 0.5 * (year - 2020) + torch.randn_like(year)
    post, wide = fit(x, y, regularizer), fit(x.double(), y.double(), regularizer)
    assert post.mean.dtype == post.regularizer.dtype == post.stddev.dtype == torch.float32
    assert post.mean[1].item() == pytest.approx(0.5, abs=0.002)
    close((post.interval()[0] - wide.interval()[0]) / wide.stddev, [0, 0], 1e-3)
    ridge = tb.Ridge(2, (0, 1), dtype=torch.float32).update(x, y)
    close(tb.bayes.from_ridge(ridge).mean[1], post.mean[1], 1e-4)


def test_a_feature_forgotten_into_rounding_is_refused():
    ridge = tb.Ridge(2, 0, forgetting=0.9).update(torch.eye(2), [1, 2])
    ridge.update(torch.eye(2)[[0] * 800], 1 + torch.randn(800))
    close(tb.bayes.from_ridge(ridge, noise_std=1).mean[1], 2)
    ridge.update(torch.eye(2)[[0] * 20_000], 1 + torch.randn(20_000))
    with pytest.raises(ValueError, match="do not determine"):
        tb.bayes.from_ridge(ridge, noise_std=1)


def test_columns_that_differ_by_float32_rounding_are_collinear():
    x = torch.randn(50, 2)
    with pytest.raises(ValueError, match="do not determine"):
        fit(torch.cat([x, x.sum(-1, keepdim=True)], -1), torch.randn(50), 0)


@pytest.mark.parametrize("options", [{}, {"regularizer": "evidence"}, ROBUST])
def test_autocast_changes_nothing(options):
    x = torch.randn(30, 3).bfloat16()
    y = x.float().sum(-1) + torch.randn(30)

    def results(x):
        post = fit(x, y, **options)
        conditioned = poutine.condition(tb.bayes.model, {"theta": post.mean})
        joint = poutine.trace(conditioned).get_trace(x, y, noise_std=1).log_prob_sum()
        error = compare(x, y, methods=()).scores["ridge"].error
        return post.covariance, post.sample(5, seed=0), post.predictive(x).stddev, joint, error

    with torch.autocast("cpu", dtype=torch.bfloat16):
        mixed = results(x)
    torch.testing.assert_close(mixed, results(x.float()), rtol=0, atol=0)


def test_arviz_reads_an_exact_posterior():
    pytest.importorskip("xarray", reason="needs the extra `loo`")
    post = fit(FRAME, [TASTE.to_numpy(), 10 * TASTE.to_numpy()], noise_prior=(4, 1))
    draws = post.to_arviz().posterior
    assert draws["theta"].dims == ("chain", "draw", "batch_0", "coefficient")
    assert list(draws["coefficient"]) == ["salt", "sugar"]
    pooled = ("chain", "draw")
    close(torch.tensor(draws["theta"].std(pooled).values) / post.stddev, [[1, 1]] * 2, 0.03)
    precision = torch.tensor((draws["noise_std"] ** -2).mean(pooled).values)
    close(precision * post.noise_std**2, [1, 1], 0.02)
    assert "noise_std" not in fit(FRAME, TASTE, noise_std=1).to_arviz().posterior
