"""ModelFreeBest against its formulas as docs/guarantees.md writes them, and against its promise."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, special

import torchband as tb

DELTA = 0.07


def told(samples, rule, sigma=None):
    arms = np.ones((len(samples), 1))  # it must not matter that the features say nothing
    experiment = tb.Experiment(tb.TopTwo(), arms=arms, noise_std=sigma, stop=rule)
    cells = np.repeat(np.arange(len(samples)), [len(sample) for sample in samples])
    order = np.random.default_rng(0).permutation(len(cells))
    for part in np.split(order, [1, 2, 5]):  # single rows and blocks
        experiment.tell(arms[cells[part]], np.concatenate(samples)[part], arm=cells[part])
    return experiment


def variance_bound(samples, delta):
    counts = np.array([len(sample) for sample in samples])
    floor = max(
        ((counts * math.log(1 + tilt) - np.log(1 + counts * tilt)).sum() - 2 * math.log(16 / delta))
        / tilt
        for tilt in 2.0 ** np.arange(-7, 9)
    )
    return sum(len(sample) * np.var(sample) for sample in samples) / floor


def subgaussian_lead(leader, rival, variance, pair_delta):
    a, b = len(leader), len(rival)
    squared_widths = [
        (math.log(1 + a / rho) + math.log(1 + b / rho) + 2 * math.log(3 / pair_delta))
        * ((a + rho) / a**2 + (b + rho) / b**2)
        for rho in (1 / 8, 8, 512)
    ]
    return np.mean(rival) - np.mean(leader) + math.sqrt(variance * min(squared_widths))


def bounded_lead(leader, rival, pair_delta):
    def log_m(sample, mean):
        s, n = np.sum(sample), len(sample)
        mixture = special.betaln(s + 0.5, n - s + 0.5) - special.betaln(0.5, 0.5)
        return mixture - special.xlogy(s, mean) - special.xlogy(n - s, 1 - mean)

    def least_evidence(lead):
        pair = optimize.minimize_scalar(
            lambda mean: log_m(leader, mean) + log_m(rival, mean + lead),
            bounds=(0, 1 - lead),
            options={"xatol": 1e-12},
        )
        return pair.fun + math.log(pair_delta)

    return optimize.brentq(least_evidence, 1e-9, 1 - 1e-9)


def assert_certifies(samples, accuracy, sigma=None, **options):
    for factor in 0.9999, 1.0001:
        experiment = told(samples, tb.ModelFreeBest(factor * accuracy, DELTA, **options), sigma)
        assert experiment.done == (factor > 1)
        assert experiment.answer == np.argmax([np.mean(sample) for sample in samples])
        assert experiment.accuracy == pytest.approx(accuracy, rel=1e-6)


@pytest.mark.parametrize("sigma", [0.8, None])
@pytest.mark.parametrize("counts", [(30, 1, 4), (90, 200, 60), (9000, 20_000, 8000)])
def test_the_subgaussian_certificate(counts, sigma):
    generator = np.random.default_rng(1)
    samples = [1e6 + generator.normal(size=count) for count in counts]
    leader, *rivals = sorted(samples, key=np.mean, reverse=True)
    variance = variance_bound(samples, 0.1 * DELTA) if sigma is None else sigma**2
    pair_delta = (0.9 * DELTA if sigma is None else DELTA) / 2
    leads = [subgaussian_lead(leader, rival, variance, pair_delta) for rival in rivals]
    assert_certifies(samples, max(leads), sigma)


@pytest.mark.parametrize(
    "samples",
    [
        [[1.0] * 3 + [0.0] * 400, [1.0] * 9 + [0.0] * 500, [0.0] * 300],
        [[1.0] * 12, [1.0] * 8 + [0.0], [0.5] * 40],
        [np.linspace(0, 1, 50), np.linspace(0.2, 0.9, 30), [0.1, 0.3] * 9],
    ],
    ids=["rare", "sure", "fractions"],
)
def test_the_bounded_certificate(samples):
    leader, *rivals = sorted(samples, key=np.mean, reverse=True)
    accuracy = max(bounded_lead(leader, rival, DELTA / 2) for rival in rivals)
    assert_certifies([8 * np.array(sample) - 3 for sample in samples], 8 * accuracy, bounds=(-3, 5))


@pytest.mark.parametrize("trace", [1e-17, 1e-20, 1e-310])
def test_a_mean_next_to_a_bound_counts_as_the_bound(trace):
    rule = tb.ModelFreeBest(0.05, DELTA, bounds=(0, 1))
    expected = told([[0.125, 0.125], [0.0] * 4], rule).accuracy
    assert told([[0.125, 0.125], [trace] * 4], rule).accuracy == pytest.approx(expected)
    expected = told([[1.0] * 4, [0.875, 0.875]], rule).accuracy
    assert told([[1 - 2**-53] * 4, [0.875, 0.875]], rule).accuracy == pytest.approx(expected)


def test_every_arm_must_be_measured():
    assert told([[50.0] * 99, [0.0] * 99, []], tb.ModelFreeBest(1, DELTA), 1).accuracy == math.inf


@pytest.mark.parametrize(
    ("noise", "known", "bounds"),
    [("rademacher", True, None), ("gaussian", False, None), ("bernoulli", False, (0, 1))],
)
def test_the_error_rate_where_every_rival_is_just_too_poor(noise, known, bounds):
    """The features claim that the best arm is the worst."""
    bandit = tb.TableBandit([[-1], [1], [1]], [0.701, 0.4, 0.4], noise=noise, noise_std=0.5)
    options = {"rounds": 2000, "trials": 2000, "known_noise": known}
    run = tb.simulate(
        bandit, tb.TopTwo(), stop=tb.ModelFreeBest(0.3, 0.5, bounds=bounds), **options
    )
    assert run.stopped.all()
    assert torch.equal(run.wrong, run.answer != 0)
    assert run.wrong.double().mean() <= 0.5
    assert run.stop_time.double().mean() < 150


def test_the_bound_on_the_noise_survives_a_policy_that_picks_quiet_arms():
    """Repeating only arms that began near their mean halves the squares within arms."""
    generator = np.random.default_rng(0)
    for _ in range(20):
        draws = generator.normal(size=(4000, 2))
        samples = [pair if abs(pair[0]) < 0.3 else pair[:1] for pair in draws]
        repeated = [sample for sample in samples if len(sample) == 2]
        assert np.mean([2 * np.var(sample) for sample in repeated]) < 0.7
        assert variance_bound(repeated, 0.05) >= 1


def test_a_reward_outside_the_bounds_is_refused_and_changes_nothing():
    rule = tb.ModelFreeBest(0.1, DELTA, bounds=(0, 1))
    experiment = tb.Experiment(tb.TopTwo(), arms=np.eye(2), stop=rule)
    x = experiment.ask(2)
    with pytest.raises(
        ValueError, match=r"y must lie within the stop rule's bounds \(0, 1\), got 2"
    ):
        experiment.tell(x, [1, 2])
    assert (experiment.count, len(experiment.pending)) == (0, 2)
    with pytest.raises(ValueError, match="the bandit's rewards must lie within"):
        tb.simulate(tb.TableBandit(np.eye(2), [0, 1]), tb.TopTwo(), rounds=9, trials=9, stop=rule)
    for bounds in (1, 0), (0, 1, 2), (0, math.inf):
        with pytest.raises(ValueError, match="bounds must be"):
            tb.ModelFreeBest(0.1, DELTA, bounds=bounds)
