import math

import pytest
import torch
from helpers import close

import torchband as tb
from torchband._estimation.thresholds import ENERGY_SHARE, noise_energy_floor

SETS = {
    "paper": {"noise_std": 2.0, "norm_bound": 1.0, "method": "paper"},
    "bounded": {"noise_std": 2.0, "norm_bound": 1.0},
    "unbounded": {"noise_std": 2.0},
    "unknown noise": {"noise_std": None},
}


@pytest.mark.parametrize("kind", SETS)
def test_holds_at_all_times_when_rows_chase_the_noise(randn, kind):
    trials, delta, theta = 1000, 0.2, torch.tensor([0.6, 0.8], dtype=torch.float64)
    ridge, missed = tb.Ridge(2, batch_shape=(trials,)), torch.zeros(trials, dtype=torch.bool)
    for step in range(200):
        x = randn(trials, 2) if step < 20 else ridge.estimate - theta + 0.05 * randn(trials, 2)
        x = x / x.norm(dim=-1, keepdim=True)
        ridge.update(x, x @ theta + 2 * randn(trials))
        if step >= 80 and step % 4 == 0:
            missed |= ~ridge.confidence_set(delta=delta, **SETS[kind]).contains(theta)
    assert missed.double().mean() <= delta


def test_each_set_is_its_formula(randn):
    x, y, prior = randn(40, 3), randn(40), torch.tensor([1.0, 2.0, 4.0]).double().diag()
    ridge, gram = tb.Ridge(3, prior).update(x, y), x.T @ x
    level = (gram + prior).logdet() - prior.logdet() + 2 * math.log(20)
    paper, bounded, free = (ridge.confidence_set(delta=0.05, **SETS[k]) for k in list(SETS)[:3])
    close(paper.radius, 2 * level.sqrt() + 2)
    close(bounded.radius**2, 4 * level + 4)
    close(bounded.upper_bound(x), ridge(x) + bounded.radius * ridge.width(x))
    close(bounded.lower_bound(x), -bounded.upper_bound(-x))
    for semi_axis in free.semi_axes.T:
        score = x.T @ y - gram @ (free.center + semi_axis)
        close(score @ (gram + prior).inverse() @ score, 4 * level)
        assert free.contains(free.center + 0.999 * semi_axis)
        assert not free.contains(free.center + 1.001 * semi_axis)


def test_unknown_noise_set_follows_the_units_and_origin_of_y(randn):
    x, y = randn(300, 2), randn(300)
    base, moved = (
        tb.Ridge(2).update(x, target).confidence_set(noise_std=None, delta=0.05)
        for target in (y, 1e3 * y + 1e5 * x[:, 0])
    )
    close(moved.radius, 1e3 * base.radius, 1e-8)


def test_the_noise_energy_stays_above_its_floor(randn):
    energy, delta = randn(4000, 1000).square().cumsum(-1), 0.9
    missed = (energy < noise_energy_floor(torch.arange(1, 1001), delta)).any(-1).double().mean()
    assert 0 < missed <= ENERGY_SHARE * delta


@pytest.mark.parametrize(
    ("ridge", "options", "message"),
    [
        (tb.Ridge(1, forgetting=0.9), SETS["bounded"], "forgetting"),
        (tb.Ridge(1).update([1], 1, weight=2), SETS["bounded"], "weight to be at most 1"),
        (tb.Ridge(1).update([1], 1, weight=0.5), SETS["unknown noise"], "0 or 1"),
        (tb.Ridge(2).update([1, 1], 1), SETS["unbounded"], "do not span"),
        (tb.Ridge(1).update([1], 1), SETS["unknown noise"], "too few"),
        (tb.Ridge(1, 0).update([1], 1), SETS["paper"], "positive definite"),
        (tb.Ridge(1), {"noise_std": 1, "method": "paper"}, "needs noise_std and norm_bound"),
    ],
)
def test_no_set_where_no_guarantee(ridge, options, message):
    with pytest.raises(ValueError, match=message):
        ridge.confidence_set(delta=0.05, **options)
