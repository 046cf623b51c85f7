import math

import numpy as np
import pytest
import torch
import transcription as page
from helpers import BALL_POLICIES, close, name, soare, within_sampling_error
from scipy.stats import ncx2

import torchband as tb
from torchband import theory

SETTING = {"noise_std": 0.7, "regularizer": 2.0}


def test_exact_mse_matches_simulation():
    bandit = tb.LinearBandit(theta=[3.0, 0, 0], noise_std=0.7, noise="rademacher")
    run = tb.simulate(bandit, tb.Orthogonal(), rounds=60, trials=20_000, regularizer=2)
    exact = theory.orthogonal_mse(3, torch.arange(3, 61, 3), theta_norm=3, **SETTING)
    assert ((run.mse[2::3] - exact).abs() < 4 * run.mse_stderr[2::3]).all()
    with pytest.raises(ValueError, match="multiples of dim=3, got 4"):
        theory.orthogonal_mse(3, 4)


@pytest.mark.parametrize("policy", BALL_POLICIES, ids=name)
def test_no_policy_beats_the_lower_bounds(randn, policy):
    rounds, options = torch.arange(1, 61), {"rounds": 60, "trials": 5000, "regularizer": 2}
    run = tb.simulate(tb.LinearBandit(3, noise_std=0.7), policy, **options)
    assert (run.mse > theory.mse_lower_bound(3, rounds, **SETTING)).all()
    prior = tb.LinearBandit(theta=randn(5000, 3) * 0.7 / 2**0.5, noise_std=0.7)
    run = tb.simulate(prior, policy, **options)
    excess = (run.mse - theory.bayes_risk_bound(3, rounds, **SETTING)) / run.mse_stderr
    assert excess.min() > -4
    assert not isinstance(policy, tb.Orthogonal) or excess[2::3].max() < 4


def test_theorem_4_is_exact_in_one_dimension():
    close(theory.mse_lower_bound(1, 9, **SETTING), theory.orthogonal_mse(1, 9, **SETTING))


@pytest.mark.parametrize("noise", ["gaussian", "rademacher"])
def test_theorem_3_holds(noise):
    run = tb.simulate(tb.LinearBandit(5, noise=noise), tb.Orthogonal(), rounds=100, trials=20_000)
    errors = (run.estimate - run.theta).square().sum(-1)
    assert 0 < (errors > theory.error_bound(5, 100, 0.3)).double().mean() <= 0.3


def test_theorem_3_is_its_formula():
    blocks, u = 20, math.log(1 / 0.1)
    spread = 0.7 * math.sqrt(blocks * (3 + 2 * math.sqrt(3 * u) + 2 * u))
    expected = ((2.0 * 1.5 + spread) / (2.0 + blocks)) ** 2
    close(theory.error_bound(3, 60, 0.1, norm_bound=1.5, **SETTING), expected)


def test_theorem_4_is_its_formula():
    expected = (2.0**2 * 1.5**2 + 60 * 0.7**2) / (3 * 2.0 + 60) ** 2
    close(theory.mse_lower_bound(3, 60, theta_norm=1.5, **SETTING), expected)


@pytest.mark.parametrize(("sigma", "kappa"), [(0.7, 2.0), (0.01, 0.04)], ids=["beta", "S"])
def test_theorem_1(sigma, kappa):
    """Balanced rows give the largest β. The regret bound takes the larger of β and S."""
    x = np.tile(np.eye(2), (9, 1))
    beta = page.paper_set(x, np.zeros(18), kappa * np.eye(2), sigma, 1.5, 0.1).squared_radius ** 0.5
    known = {"noise_std": sigma, "regularizer": kappa, "norm_bound": 1.5}
    close(theory.confidence_radius(2, 18, 0.1, **known), beta)
    expected = 4 * math.sqrt(18 * 2 * math.log(1 + 18 / (kappa * 2))) * max(beta, 1.5)
    close(theory.regret_bound(2, 18, 0.1, **known), expected)


def test_the_regret_bound_holds_for_oful_and_not_for_uniform():
    """It says something only with little noise and many rounds: regret never exceeds 2t."""
    bandit = tb.LinearBandit(2, noise_std=0.1)
    bound = theory.regret_bound(2, torch.arange(1, 1501), 0.05, noise_std=0.1)
    optimistic = tb.simulate(bandit, tb.OFUL(), rounds=1500, trials=16)
    uniform = tb.simulate(bandit, tb.Uniform(), rounds=1500, trials=16)
    assert (optimistic.regret < bound).all()
    assert uniform.regret[-1] > bound[-1]


def test_the_subgaussian_plan_is_where_theorem_3_reaches_epsilon():
    rounds = tb.sample_size(3, 0.02, 0.1, noise="subgaussian", norm_bound=1.5, **SETTING)
    before, after = theory.error_bound(3, [rounds - 3, rounds], 0.1, norm_bound=1.5, **SETTING)
    assert after <= 0.02 < before


def test_the_plan_has_the_failure_rate_that_it_claims():
    assert tb.sample_size(5, 0.01, 0.05) == 5530
    assert tb.sample_size(5, 0.01, 0.05, noise="subgaussian") == 9460
    run = tb.simulate(tb.LinearBandit(5), tb.Orthogonal(), rounds=5530, trials=15_000)
    failed = (run.estimate - run.theta).square().sum(-1) > 0.01
    assert within_sampling_error(failed.double().mean(), 0.05, 15_000)


@pytest.mark.parametrize(
    ("kappa", "norm", "epsilon"), [(100, 0.1, 0.02), (0, 1, 0.1), (5, 30, 0.5), (1e4, 0.1, 0.02)]
)
def test_the_plan_is_the_first_size_after_which_all_pass(kappa, norm, epsilon):
    blocks = np.arange(1, 30_000)
    rates = ncx2.sf(epsilon * (kappa + blocks) ** 2 / blocks, 5, (kappa * norm) ** 2 / blocks)
    expected = 5 * (blocks[rates > 0.05].max(initial=0) + 1)
    assert tb.sample_size(5, epsilon, 0.05, norm_bound=norm, regularizer=kappa) == expected


def test_the_plan_for_a_tiny_epsilon():
    assert tb.sample_size(5, 1e-8, 0.05) == pytest.approx(5 * 11.0705e8, rel=1e-5)


def test_characteristic_times():
    for dim, time, bound in ((2, 220.15, 991), (6, 222.25, 1001)):
        oracle = theory.best_arm_complexity(*soare(dim))
        assert oracle.characteristic_time == pytest.approx(time, abs=0.005)
        assert round(oracle.lower_bound(0.01)) == bound
    oracle = theory.best_arm_complexity(torch.eye(3), [0.9, 0.5, 0.5], noise_std=2)
    assert oracle.characteristic_time == pytest.approx(4 * 12.5 * (1 + math.sqrt(2)) ** 2)
    close(oracle.weights, [0.41421, 0.29289, 0.29289], 1e-5)
    with pytest.raises(ValueError, match="tie of 0 and 1"):
        theory.best_arm_complexity(torch.eye(2), [1, 1])
