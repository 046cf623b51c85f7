"""The credible ball of ProbablyWithin, and of ProbablyBest on the ball, against other integrals."""

import math

import numpy as np
import pytest
from helpers import close, within_sampling_error
from numpy.linalg import inv
from scipy import integrate, optimize, stats
from test_posterior_rules import ARMS, CELLS, DELTA, NOISE, SETTINGS

import torchband as tb
from torchband._stopping.quadratic_form import quantile


def imhof_tail(weights, x, freedom):
    """P(Σλχ²₁ > x·χ²_ν/ν), by Imhof's (1961) real integral."""
    terms = np.append(weights, -x / freedom)
    counts = np.append(np.ones(len(weights)), freedom)

    def integrand(u):
        size = np.exp(-counts @ np.log1p((terms * u) ** 2) / 4)
        return math.sin(counts @ np.arctan(terms * u) / 2) * size / u

    return 0.5 + integrate.quad(integrand, 0, np.inf, limit=2000, epsabs=1e-10)[0] / math.pi


@pytest.mark.parametrize("freedom", [1, 4, 60])
@pytest.mark.parametrize("weights", [[1, 1e-4], [3, 2, 0.5, 0.1], np.linspace(1, 2, 80)], ids=len)
def test_the_quantile_of_a_quadratic_form(weights, freedom):
    for delta in 0.001, 0.05, 0.8:
        x = quantile(np.array([weights], dtype=float), delta, freedom)[0]
        assert imhof_tail(np.divide(weights, x), 1, freedom) == pytest.approx(delta, rel=1e-4)


@pytest.mark.parametrize("dim", [100, 500])
def test_the_quantile_of_one_large_term_among_many_small_ones(dim):
    for small in 0.003, 0.02, 0.1, 0.6:
        for delta in 0.05, 0.5:
            x = quantile(np.array([[1] + [small] * (dim - 1)]), delta, None)[0]
            z = np.linspace(-9, 9, 18_001)
            tails = stats.chi2.sf((x - z**2) / small, dim - 1)
            chance = integrate.trapezoid(tails * stats.norm.pdf(z), z)
            assert chance == pytest.approx(delta, rel=1e-4)


def test_the_quantile_of_a_quadratic_form_with_known_noise():
    """Each weight twice over makes a sum of two exponentials."""
    for delta in 1e-12, 0.05, 0.8:
        x = quantile(np.array([[3.0, 3, 1, 1]]), delta, None)[0]
        assert (3 * math.exp(-x / 6) - math.exp(-x / 2)) / 2 == pytest.approx(delta, rel=1e-5)


@pytest.mark.parametrize("kappa", [0, 0.7])
@pytest.mark.parametrize("arms", [None, ARMS], ids=["ball", "arms"])
def test_the_credible_ball_equals_a_dense_solve(arms, kappa):
    x = SETTINGS[CELLS] / [1, 2, 9]
    y = x @ [1, 2, -1] + NOISE
    precision = x.T @ x + kappa * np.eye(3)
    center = inv(precision) @ x.T @ y
    freedom = len(y) - (0 if kappa else 3)
    variance = (y @ y - center @ precision @ center) / freedom
    weights = variance / np.linalg.eigvalsh(precision)
    squared_radius = optimize.brentq(lambda r: imhof_tail(weights, r, freedom) - DELTA, 0.01, 100)

    def experiment(kind, epsilon):
        rule = kind(epsilon, DELTA, prior_precision=kappa)
        scaled = None if arms is None else arms / [1, 2, 9]
        result = tb.Experiment(tb.Uniform(), dim=3, arms=scaled, stop=rule)
        result.tell(x, y)
        return result

    found = experiment(tb.ProbablyWithin, 1.001 * squared_radius)
    assert found.done
    assert found.accuracy == pytest.approx(squared_radius, rel=1e-5)
    close(found.answer, center)
    if arms is None:
        found = experiment(tb.ProbablyBest, 1e-3)
        norm = np.linalg.norm(center)
        assert found.accuracy == pytest.approx(squared_radius / (2 * norm), rel=1e-5)
        close(found.answer, center / norm)


def test_probably_within_stops_at_the_exact_plan_and_errs_at_delta():
    rule = tb.ProbablyWithin(0.1, 0.05)
    run = tb.simulate(tb.LinearBandit(5), tb.Orthogonal(), rounds=999, trials=4000, stop=rule)
    needed = 5 * stats.chi2.isf(0.05, 5) / 0.1
    assert needed <= run.stop_time.min() == run.stop_time.max() <= needed + needed**0.5
    chance = stats.chi2.sf(0.1 * run.stop_time[0] / 5, 5)
    assert within_sampling_error(run.wrong.double().mean(), chance, 4000)
