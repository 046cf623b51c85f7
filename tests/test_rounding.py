"""Inputs on which rounding, not noise, could make a certificate wrong."""

import pytest
import torch

import torchband as tb


def test_float32_arms_keep_a_faint_dimension():
    years = torch.arange(2020.0, 2025.0).unsqueeze(-1) ** torch.arange(3)
    bandit = tb.LinearBandit(arms=years, theta=[-(2022**2), 4044, -1], noise_std=0.1)
    run = tb.simulate(bandit, tb.LinGapE(), rounds=500, trials=20, stop=tb.BestAction(0.1, 0.05))
    assert run.stopped.all()
    assert (run.answer == 2).all()


@pytest.mark.parametrize("reward", [0.0, 1.0])
def test_noiseless_repeats_of_one_arm_certify_nothing(reward):
    stop = tb.BestAction(0.01, 0.05)
    experiment = tb.Experiment(tb.Uniform(), arms=[[1, 1], [0, 1]], noise_std=0, stop=stop)
    for _ in range(5):
        experiment.tell([1, 1], reward)
        assert not experiment.done
    experiment.tell([0, 1], 2.0)
    assert (experiment.done, experiment.answer) == (True, 1)


def test_nearly_equal_noiseless_rows_certify_nothing():
    experiment = tb.Experiment(tb.Uniform(), dim=2, noise_std=0, stop=tb.EstimateWithin(1e-4, 0.05))
    rows = torch.tensor([[0.6, 0.7], [0.6, 0.7 + 1e-13]], dtype=torch.float64)
    experiment.tell(rows, 10 * rows.sum(-1))
    assert not experiment.done


@pytest.mark.parametrize("noise_std", [0, None])
def test_sets_hold_theta_on_noiseless_data(randn, noise_std):
    x, theta = randn(50, 100, 3), randn(50, 3)
    ridge = tb.Ridge(3, batch_shape=(50,)).update(x, (x * theta.unsqueeze(-2)).sum(-1))
    assert ridge.confidence_set(noise_std=noise_std, delta=0.05).contains(theta).all()


def test_sets_hold_theta_after_many_float32_updates(randn):
    ridge = tb.Ridge(2, batch_shape=(50,), dtype=torch.float32)
    theta = torch.tensor([1000.0, 1.0], dtype=torch.float64)
    for _ in range(2000):
        x = torch.cat([torch.ones(50, 1), randn(50, 1)], dim=-1)
        ridge.update(x, x @ theta + 0.01 * randn(50))
    assert ridge.confidence_set(noise_std=0.01, delta=0.05).contains(theta).double().mean() >= 0.95


def test_estimates_are_certified_across_extreme_units(randn):
    units = torch.tensor([1e10, 1e-10, 1e10, 1], dtype=torch.float64)
    bandit = tb.LinearBandit(arms=randn(8, 4) * units, theta=1 / units)
    options = {"rounds": 100, "trials": 50, "regularizer": units**2}
    run = tb.simulate(bandit, tb.Uniform(), stop=tb.EstimateWithin(1e17, 0.05), **options)
    assert not run.stopped.any()


def test_a_feature_that_no_arm_has_must_be_zero():
    experiment = tb.Experiment(tb.Uniform(), arms=torch.eye(2, 3), stop=tb.BestAction(0, 0.05))
    with pytest.raises(ValueError, match="span"):
        experiment.tell([0, 1, 1e-9], 1.0)


@pytest.mark.parametrize(
    ("noise_std", "stop", "message"),
    [(1e-25, None, "noise_std must be 0 or"), (0, tb.BestAction(1e-9, 0.05), "epsilon must be at")],
)
def test_scales_beyond_float32_are_refused(noise_std, stop, message):
    with pytest.raises(ValueError, match=message):
        tb.simulate(
            tb.LinearBandit(2, noise_std=noise_std), tb.Uniform(), rounds=4, trials=2, stop=stop
        )
