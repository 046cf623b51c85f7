"""An ideal under both rules, against the formulas of docs/guarantees.md and their promise."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import torchband as tb

DELTA = 0.07


def told(samples, ideal, sign=1, **options):
    names = [f"arm {index}" for index in range(len(samples))]
    options = {"epsilon": 0, "delta": DELTA, "terms": "linear", "minimize": sign < 0} | options
    study = tb.Study({"arm": names}, "y", ideal=sign * ideal, **options)
    y = sign * np.concatenate(samples)
    study.tell({"arm": np.repeat(names, [len(sample) for sample in samples]), "y": y})
    return study


@pytest.mark.parametrize("sign", [1, -1])
def test_the_posterior_rule_needs_only_the_leader_to_be_near_the_ideal(sign):
    study = told([[9.7, 10.1] * 8, [9.8], [9.5]], ideal=10, sign=sign, noise_std=0.5)
    assert study.accuracy == pytest.approx(0.1 + stats.norm.isf(DELTA) * 0.5 / 4)


def test_an_ideal_out_of_reach_changes_nothing():
    samples = [[9.7, 10.1] * 8, [9.8], [9.5]]
    for stop in "probably-best", "model-free":
        near, far = (told(samples, ideal, noise_std=0.5, stop=stop) for ideal in (50, 1e6))
        assert near.accuracy == pytest.approx(far.accuracy)
        assert near.accuracy < 5


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("rival_count", [0, 3])
def test_the_subgaussian_bound(sign, rival_count):
    study = told(
        [[9.7, 10.1] * 20, [9.8] * rival_count, []], 10, sign, noise_std=0.5, stop="model-free"
    )
    squared_widths = [
        (math.log(1 + 40 / rho) + math.log(1 + rival_count / rho) + 2 * math.log(3 * 2 / DELTA))
        * (40 + rho)
        / 40**2
        for rho in (1 / 8, 8, 512)
    ]
    assert study.accuracy == pytest.approx(10 - 9.9 + 0.5 * math.sqrt(min(squared_widths)))


@pytest.mark.parametrize("rival", [[], [0.9, 0.7]])
def test_the_bounded_bound(rival):
    def log_m(sample, mean):
        s, n = np.sum(sample), len(sample)
        mixture = special.betaln(s + 0.5, n - s + 0.5) - special.betaln(0.5, 0.5)
        return mixture - special.xlogy(s, mean) - special.xlogy(n - s, 1 - mean)

    leader = [0.9, 1.0] * 50
    level = math.log(2 / DELTA) - log_m(rival, 0.8)
    least = optimize.brentq(lambda mean: log_m(leader, mean) - level, 1e-9, 0.95)
    samples = [100 * np.array(sample) - 20 for sample in (leader, rival, [])]
    study = told(samples, 72, stop="model-free", bounds=(-20, 80))
    assert study.accuracy == pytest.approx(100 * (0.92 - least))


def test_the_model_free_rule_stops_without_measuring_every_candidate():
    random = np.random.default_rng(0)
    study = tb.Study({"x": range(300)}, "y", epsilon=5, stop="model-free", noise_std=2, ideal=100)
    study.run(lambda rows: np.minimum(rows["x"] / 2, 100) + random.normal(0, 2, 6), batch=6)
    assert study.best["x"] >= 190
    assert study.count < 100


def test_the_model_free_error_rate_where_every_rival_is_just_too_poor():
    means = {"a": 1.0, "b": 0.499, "c": 0.499}
    options = {"epsilon": 0.5, "delta": 0.3, "stop": "model-free", "noise_std": 0.3, "ideal": 1}
    wrong = []
    for seed in range(40):
        random = np.random.default_rng(seed)
        study = tb.Study({"arm": list(means)}, "y", seed=seed, **options)
        while not study.done:
            rows = study.ask(3)
            study.tell(rows.assign(y=rows["arm"].map(means) + random.normal(0, 0.3, 3)))
        wrong.append(study.best != {"arm": "a"})
    assert np.mean(wrong) <= 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ideal": math.nan}, "ideal must be"),
        ({"ideal": 101, "bounds": (0, 100)}, "within the bounds"),
    ],
)
def test_a_bad_ideal_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tb.Study({"x": [1, 2]}, "y", epsilon=1, **options)


def test_an_ideal_that_every_result_passes_gets_a_warning():
    with pytest.warns(UserWarning, match="Higher y is better in this study; if it is not"):
        told([[3.1, 2.9], [0.0, 6.0]], ideal=0)
