"""Confidence sets and an experiment's certificates equal the formulas of docs/guarantees.md.

Error rates lie so far below δ that a simulation would not notice a wrong threshold.
"""

import math

import numpy as np
import pytest
import transcription as page
from helpers import close, name

import torchband as tb

MATRIX = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, -0.2], [0.0, -0.2, 0.7]])
REGULARIZERS = {"scalar": 0.3 * np.eye(3), "matrix": MATRIX}
THETA = np.array([0.8, -0.3, 0.5])
SIGMA, NORM_BOUND, DELTA = 0.7, 1.5, 0.07


def rows(count, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 3)) @ MATRIX
    return x, x @ THETA + SIGMA * rng.normal(size=count)


def assert_same_region(actual, expected, index=()):
    factor = actual.factor[index]
    close(actual.center[index], expected.centre, 1e-8)
    close(expected.squared_radius * factor.T @ factor / actual.radius[index] ** 2, expected.shape)


SETS = {
    "A": (
        {"noise_std": SIGMA, "norm_bound": NORM_BOUND},
        lambda x, y, W0: page.set_a(x, y, W0, SIGMA, NORM_BOUND, DELTA),
    ),
    "paper": (
        {"noise_std": SIGMA, "norm_bound": NORM_BOUND, "method": "paper"},
        lambda x, y, W0: page.paper_set(x, y, W0, SIGMA, NORM_BOUND, DELTA),
    ),
    "B": ({"noise_std": SIGMA}, lambda x, y, W0: page.set_b(x, y, W0, SIGMA, DELTA)),
    "C": ({"noise_std": None}, lambda x, y, W0: page.set_c(x, y, W0, DELTA)),
}


@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("kind", SETS)
def test_each_set_in_a_batch(kind, regularizer):
    arguments, formula = SETS[kind]
    problems = [rows(150, seed) for seed in range(2)]
    ridge = tb.Ridge(3, REGULARIZERS[regularizer], batch_shape=2)
    ridge.update(*map(np.stack, zip(*problems, strict=True)))
    region = ridge.confidence_set(delta=DELTA, **arguments)
    for index, (x, y) in enumerate(problems):
        assert_same_region(region, formula(x, y, REGULARIZERS[regularizer]), index)


@pytest.mark.parametrize("kind", ["B", "C"])
@pytest.mark.parametrize("singular", [0.0, [0.0, 2.0, 3.0]], ids=["zero", "diagonal"])
def test_a_singular_regularizer_gives_way_to_the_identity(kind, singular):
    arguments, formula = SETS[kind]
    x, y = rows(150)
    ridge = tb.Ridge(3, singular).update(x, y)
    region = ridge.confidence_set(delta=DELTA, norm_bound=NORM_BOUND, **arguments)
    assert_same_region(region, formula(x, y, np.eye(3)))


@pytest.mark.parametrize("way", ["block", "row by row", "merged"])
@pytest.mark.parametrize("kind", SETS)
def test_rows_of_zero_weight_count_for_nothing(kind, way):
    arguments, formula = SETS[kind]
    x, y = rows(150)
    kept = np.arange(150) % 3 > 0
    y[~kept] += 100
    weight = kept.astype(float)
    ridge = tb.Ridge(3, MATRIX)
    if way == "block":
        ridge.update(x, y, weight)
    elif way == "merged":
        ridge.update(x[:50], y[:50], weight[:50])
        ridge.merge(tb.Ridge(3, MATRIX).update(x[50:], y[50:], weight[50:]))
    else:
        for row in zip(x, y, weight, strict=True):
            ridge.update(*row)
    region = ridge.confidence_set(delta=DELTA, **arguments)
    assert_same_region(region, formula(x[kept], y[kept], MATRIX))


@pytest.mark.parametrize("kind", ["A", "paper", "B"])
def test_a_weight_scales_its_row_by_its_root(kind):
    arguments, formula = SETS[kind]
    x, y = rows(40)
    weight = np.linspace(0, 1, 40)
    region = tb.Ridge(3, MATRIX).update(x, y, weight).confidence_set(delta=DELTA, **arguments)
    assert_same_region(region, formula(x * weight[:, None] ** 0.5, y * weight**0.5, MATRIX))


def test_set_c_exists_from_the_first_row_that_bounds_the_noise():
    x, y = rows(150)
    first = next(t for t in range(4, 150) if page.sigma_bar(x[:t], y[:t], MATRIX, DELTA) < math.inf)
    ridge = tb.Ridge(3, MATRIX).update(x[: first - 1], y[: first - 1])
    with pytest.raises(ValueError, match="unbounded"):
        ridge.confidence_set(noise_std=None, delta=DELTA)
    region = ridge.update(x[first - 1], y[first - 1]).confidence_set(noise_std=None, delta=DELTA)
    assert_same_region(region, page.set_c(x[:first], y[:first], MATRIX, DELTA))


def test_set_c_after_many_rows():
    x, y = rows(100_000)
    ridge = tb.Ridge(3, MATRIX).update(x, y)
    region = ridge.confidence_set(noise_std=None, delta=DELTA)
    assert_same_region(region, page.set_c(x, y, MATRIX, DELTA))


@pytest.mark.parametrize("r", [0.3, 1.5, 2.5, 9.0])
def test_the_page_has_the_worst_regret_in_a_ball(r):
    angles = np.linspace(0, np.pi, 20_001)
    along, across = 1 + r * np.cos(angles), r * np.sin(angles)
    worst = (np.hypot(along, across) - along).max()
    assert page.worst_regret(r, np.array([1.0, 0.0])) == pytest.approx(worst, rel=1e-6)


ARMS = np.array([[1, 0.1, 0], [0.2, 0.9, -0.1], [-0.3, 0.2, 1.2], [0.9, 0.3, 0.3], [0.5, 0, 0.8]])
UNITS = np.array([30.0, 1.0, 0.2])
# Each is the arms, or None for the ball, and θ.
WORLDS = {
    "ball": (None, THETA),
    "ball, theta = 0": (None, 0 * THETA),
    "arms": (ARMS, THETA),
    "arms in unlike units": (ARMS * UNITS, THETA / UNITS),
    "arms with a duplicate": (ARMS[[0, 1, 2, 3, 4, 1]], THETA),
    "arms in a subspace": (np.c_[ARMS, ARMS[:, 0] - ARMS[:, 1]], np.r_[THETA, 0.0]),
}
# These are never met, so that the latest certificate is always the one shown.
RULES = [tb.EstimateWithin(1e-4, DELTA), tb.BestAction(1e-4, DELTA)]


def measurements(arms, theta, count):
    rng = np.random.default_rng(1)
    if arms is None:
        x = rng.normal(size=(count, 3)) @ MATRIX
        x /= np.linalg.norm(x, axis=1, keepdims=True)
    else:
        x = rng.choice(arms, count)
    return x, x @ theta + SIGMA * rng.normal(size=count)


@pytest.mark.parametrize("sigma", [SIGMA, None], ids=["known", "unknown"])
@pytest.mark.parametrize(
    ("world", "rule"),
    [(w, r) for w in WORLDS for r in RULES if "subspace" not in w or isinstance(r, tb.BestAction)],
    ids=name,
)
def test_the_certificate_of_an_experiment(world, rule, sigma):
    arms, theta = WORLDS[world]
    x, y = measurements(arms, theta, 6000)
    experiment = tb.Experiment(
        tb.Uniform(), dim=len(theta), arms=arms, noise_std=sigma, regularizer=5.0, stop=rule
    )
    for t in (2, 12, 40, 150, 700, 6000):
        experiment.tell(x[experiment.count : t], y[experiment.count : t])
        expected = page.certificate(rule, x[:t], y[:t], sigma, arms)
        assert experiment.accuracy == pytest.approx(expected.accuracy, rel=1e-7)
        if expected is not page.NOTHING:
            assert np.allclose(experiment.answer, expected.answer, rtol=1e-8, atol=0)
    assert rule.epsilon < expected.accuracy < math.inf


@pytest.mark.parametrize("sigma", [SIGMA, None], ids=["known", "unknown"])
@pytest.mark.parametrize("rule", [tb.EstimateWithin(2, DELTA), tb.BestAction(0.6, DELTA)], ids=name)
@pytest.mark.parametrize("world", ["ball", "arms"])
@pytest.mark.filterwarnings("ignore:the rewards are not linear")  # of the last, absurd row
@pytest.mark.filterwarnings("ignore:later rows contradict")
def test_an_experiment_is_done_at_the_first_row_that_certifies(world, rule, sigma):
    arms, theta = WORLDS[world]
    x, y = measurements(arms, theta, 400)
    experiment = tb.Experiment(tb.Uniform(), dim=3, arms=arms, noise_std=sigma, stop=rule)
    for t in range(1, 401):
        experiment.tell(x[t - 1], y[t - 1])
        expected = page.certificate(rule, x[:t], y[:t], sigma, arms)
        assert experiment.done == (expected.accuracy <= rule.epsilon)
        if experiment.done:
            break
    assert experiment.done
    # A row that would weaken the certificate leaves it standing.
    experiment.tell(x[t], y[t] - 1e3)
    assert experiment.accuracy <= rule.epsilon
