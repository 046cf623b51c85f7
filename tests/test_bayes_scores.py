"""What `compare` says of prediction, against refits and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from helpers import close

from torchband.bayes import ConvergenceWarning, compare, fit


@pytest.fixture
def data(randn):
    x = torch.cat([randn(12, 2), torch.ones(12, 1)], -1)
    return x, x.sum(-1) + randn(12)


def refits(x, y, regularizer, noise_std):
    """Each row's error and log density, from a fit to the other rows."""
    others = torch.stack([torch.arange(len(y)).roll(-row)[1:] for row in range(len(y))])
    post = fit(x[others], y[others], regularizer, unpenalized=[2], noise_std=noise_std)
    predictive = post.predictive(x.unsqueeze(-2))
    return y - predictive.mean[:, 0], predictive.log_prob(y.unsqueeze(-1))[:, 0]


@pytest.mark.parametrize("noise_std", [None, 0.8])
@pytest.mark.parametrize(("regularizer", "fixed"), [([9, 9, 0], 9), (0, 0), ("evidence", 1)])
def test_the_closed_form_equals_refits(data, device, noise_std, regularizer, fixed):
    x, y = data
    result = compare(x.to(device), y.to(device), regularizer, noise_std=noise_std, methods=())
    learnt = fit(x, y, "evidence", noise_std=noise_std).regularizer
    close(result.models["evidence"].regularizer, learnt)
    left_out = {
        "ridge": refits(x, y, fixed, noise_std),
        "evidence": refits(x, y, learnt, noise_std),
    }
    for name, (errors, densities) in left_out.items():
        close(result.scores[name].error, errors.square().mean().sqrt())
        close(result.scores[name].log_density, densities.sum())
    gains = left_out["evidence"][1] - left_out["ridge"][1]
    difference = result.differences["evidence", "ridge"]
    close(difference.log_density, gains.sum())
    close(difference.log_density_stderr, gains.std() * 12**0.5)


def test_the_standard_error_of_the_error_is_the_bootstraps(randn):
    x = torch.cat([randn(200, 2), torch.ones(200, 1)], -1)
    y = x.sum(-1) + randn(200)
    result = compare(x, y, [200, 200, 0], methods=())
    rows = np.random.default_rng(0).integers(200, size=(4000, 200))
    ridge, learnt = (
        refits(x, y, strength, None)[0][rows].square().mean(-1).sqrt()
        for strength in (200, result.models["evidence"].regularizer)
    )
    close(result.differences["evidence", "ridge"].error_stderr / (learnt - ridge).std(), 1, 0.02)


def test_a_row_that_no_other_predicts_is_left_out_with_a_note(data):
    x, y = data
    lone = torch.eye(12, dtype=torch.float64)[:, :1]
    result = compare(torch.cat([x, lone], -1), y, 0, methods=())
    close(result.scores["ridge"].error, compare(x[1:], y[1:], 0, methods=()).scores["ridge"].error)
    assert "leave out 1 of 12 rows" in str(result)


def test_a_penalty_that_was_not_asked_for_neither_warns_nor_fails(data):
    x, y = data
    unrelated = y - x @ torch.linalg.lstsq(x, y).solution
    assert "Learnt penalty, evidence: unbounded" in str(compare(x, unrelated, methods=()))
    with pytest.warns(ConvergenceWarning, match="infinity"):
        compare(x, unrelated, "evidence", methods=())
    assert "evidence is left out" in str(compare(x[:, 2:], y, methods=()))
    assert compare(x[:0], y[:0], noise_std=1, methods=()).scores == {}


def test_least_squares_has_ordinary_intervals(data):
    x, y = (part[:5] for part in data)
    result = compare(x, y, methods=(), delta=0.1)
    peer = sm.OLS(y.numpy(), x.numpy()).fit()
    close(result.least_squares.stderr, peer.bse)
    close(
        torch.stack([result.least_squares.low, result.least_squares.high], -1), peer.conf_int(0.1)
    )
    assert "inf" not in str(result)
    known = compare(x, y, noise_std=2, methods=()).least_squares
    close(known.high, peer.params + 2 * 1.959964 * np.diag(peer.normalized_cov_params) ** 0.5, 1e-6)
    assert compare(x[:3], y[:3], methods=()).least_squares is None
    assert compare(x[:, [0, 0]], y, methods=()).least_squares is None
