"""ProbablyBest among arms against dense algebra on the rows, NUTS, and its promise."""

import math

import numpy as np
import pyro
import pyro.distributions as distributions
import pytest
import torch
from helpers import close, within_sampling_error
from numpy.linalg import inv, slogdet
from scipy import special, stats

import torchband as tb

DELTA = 0.07
# The last two arms have equal features. The row after them is a setting that is no arm.
SETTINGS = np.array(
    [[1, 0, 0], [1, 1, 0], [1, 2, 30], [1, 3, 0], [1, 4, 10], [1, 4, 10], [1, 9, 5.0]]
)
ARMS = SETTINGS[:-1]
CELLS = np.repeat(np.arange(7), [3, 1, 0, 7, 5, 2, 2])
NOISE = np.random.default_rng(0).normal(size=len(CELLS))
Y = np.array([0, 1, 0, 4.2, 4.4, 2, 6])[CELLS] + NOISE * np.where(CELLS == 3, 1.5, 1)
GRID = 2.0 ** np.concatenate([np.arange(-4, 4.5, 0.5), np.arange(5, 13)])
PRIOR = np.concatenate([np.ones(17), 0.5 ** np.arange(1, 9)])


def told(rule, sigma, arms=ARMS, y=Y, settings=SETTINGS):
    experiment = tb.Experiment(tb.TopTwo(), arms=arms, noise_std=sigma, stop=rule)
    experiment.tell(settings[CELLS], y, arm=np.where(CELLS < 6, CELLS, -1))
    return experiment


def dense(r, kappa, sigma):
    """One regression of the rows on θ and every u: the means' mean and covariance, and more."""
    to_means = np.hstack([SETTINGS, r * np.eye(7)])
    design = to_means[CELLS]
    prior = np.diag([kappa] * 3 + [1] * 7)
    precision = prior + design.T @ design
    center = np.linalg.lstsq(np.vstack([design, prior**0.5]), np.append(Y, [0] * 10))[0]
    squares = ((Y - design @ center) ** 2).sum() + center @ prior @ center
    freedom = len(Y) - (3 if kappa == 0 else 0)
    fit = freedom * math.log(squares) if sigma is None else squares / sigma**2
    return {
        "mean": (to_means @ center)[:6],
        "covariance": (to_means @ inv(precision) @ to_means.T)[:6, :6],
        "variance": squares / freedom if sigma is None else sigma**2,
        "law": stats.t(freedom) if sigma is None else stats.norm(),
        "log_evidence": -(slogdet(precision)[1] + fit) / 2,
    }


def mixture(rule, sigma):
    grid, prior = (GRID, PRIOR) if rule.misfit is None else ([rule.misfit], [1])
    levels = [dense(r, rule.prior_precision, sigma) for r in grid]
    weights = special.softmax(np.log(prior) + [level["log_evidence"] for level in levels])
    return weights, levels


def chance_of_error(epsilon, rule, sigma):
    weights, levels = mixture(rule, sigma)
    leader = (weights @ [level["mean"] for level in levels]).argmax()
    counts = np.bincount(CELLS)[:6]
    squares = np.array([Y[a == CELLS].var() * n if n else 0 for a, n in enumerate(counts)])
    chances = []
    for level in levels:
        own = np.diag(level["covariance"])
        variance = own + own[leader] - 2 * level["covariance"][leader]
        is_behind = level["mean"] - level["mean"][leader] < epsilon
        if sigma is None and rule.misfit != 0:
            ratio = (3 + squares / level["variance"]) / np.maximum(counts, 1)
            added = (np.maximum(ratio, max(ratio[leader], 1)) - 1) * counts * own**2
            variance = variance + (added + added[leader]) * is_behind
        rivals = np.arange(6) != leader
        if rule.misfit == 0:
            rivals = (ARMS[leader] != ARMS).any(-1)
        lead = (level["mean"] - level["mean"][leader])[rivals]
        tails = level["law"].sf((epsilon - lead) / np.sqrt(level["variance"] * variance[rivals]))
        chances.append(min(1, tails.sum()))
    if rule.misfit is None:
        chances[-1] = 1  # an arm is unmeasured
    return leader, weights @ chances


RULES = [
    tb.ProbablyBest(0.1, DELTA),
    tb.ProbablyBest(0.1, DELTA, prior_precision=0.3),
    tb.ProbablyBest(0.1, DELTA, misfit=2.5),
    tb.ProbablyBest(0.1, 1e-20, misfit=0, prior_precision=2),
]


@pytest.mark.filterwarnings("ignore:the rewards are not linear")
@pytest.mark.parametrize("sigma", [1.2, None])
@pytest.mark.parametrize("rule", RULES, ids=["flat", "proper", "fixed misfit", "no misfit"])
def test_the_certificate_and_the_intervals_equal_a_dense_solve(rule, sigma):
    experiment = told(rule, sigma)
    accuracy = experiment.accuracy
    leader, chance = chance_of_error(accuracy, rule, sigma)
    assert 0 < accuracy < math.inf
    assert (ARMS[experiment.answer] == ARMS[leader]).all()
    assert chance / rule.delta == pytest.approx(1, rel=1e-6)
    for factor, is_done in (0.9999, False), (1.0001, True):
        options = {"prior_precision": rule.prior_precision, "misfit": rule.misfit}
        assert (
            told(tb.ProbablyBest(factor * accuracy, rule.delta, **options), sigma).done == is_done
        )

    weights, levels = mixture(rule, sigma)
    found = experiment.arm_posterior(0.9)
    close(found.mean, weights @ [level["mean"] for level in levels], 1e-7)
    assert found.count.tolist() == [3, 1, 0, 7, 5, 2]
    for end, share in (found.low, 0.05), (found.high, 0.95):
        below = [
            level["law"].cdf(
                (end.numpy() - level["mean"])
                / np.sqrt(level["variance"] * np.diag(level["covariance"]))
            )
            for level in levels
        ]
        assert weights @ below == pytest.approx([share] * 6, abs=1e-7)


def test_the_closed_form_agrees_with_nuts_on_the_hierarchical_model():
    """NUTS samples θ, every u and σ. The level r is fixed here, and the dense solve covers it."""
    scaled = SETTINGS / [1, 4, 30]
    x, y, cells = torch.tensor(scaled), torch.tensor(Y), torch.tensor(CELLS)

    def model():
        # Flat in log σ over all of the posterior.
        sigma = pyro.sample("log_sigma", distributions.Normal(y.new_zeros(()), 30)).exp()
        theta = pyro.sample(
            "theta", distributions.Normal(y.new_zeros(3), sigma / 0.2**0.5).to_event(1)
        )
        means = pyro.sample("means", distributions.Normal(x @ theta, 1.5 * sigma).to_event(1))
        pyro.sample("y", distributions.Normal(means[cells], sigma).to_event(1), obs=y)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        chain = pyro.infer.MCMC(
            pyro.infer.NUTS(model, max_tree_depth=4), 400, 100, disable_progbar=True
        )
        chain.run()
    draws = chain.get_samples()["means"][:, :6]
    rule = tb.ProbablyBest(0.1, DELTA, prior_precision=0.2, misfit=1.5)
    found = told(rule, None, scaled[:-1], settings=scaled).arm_posterior()
    spread = (found.high - found.low) / 2 / stats.t(len(Y)).ppf(0.975) * (20 / 18) ** 0.5
    assert ((draws.mean(0) - found.mean).abs() < 0.3 * spread).all()
    assert draws.std(0).tolist() == pytest.approx(spread.tolist(), rel=0.2)
    close(found.chance_best, draws.argmax(-1).bincount(minlength=6) / 400, 0.05)


def test_the_chance_of_being_best_between_two_arms():
    rule = tb.ProbablyBest(0, DELTA, misfit=0)
    experiment = tb.Experiment(tb.TopTwo(), arms=np.eye(2), stop=rule)
    samples = np.array([1.0, 2, 4]), np.array([3.0, 5, 2.5, 4])
    experiment.tell(np.eye(2).repeat([3, 4], 0), np.concatenate(samples))
    expected = stats.ttest_ind(*samples, alternative="less").pvalue
    assert within_sampling_error(experiment.arm_posterior().chance_best[0], expected, 40_000)


@pytest.mark.parametrize("sigma", [1.2, None])
def test_units_offsets_and_redundant_features_change_nothing(sigma):
    plain = told(RULES[0], sigma)
    mixed = SETTINGS @ np.array([[1e-3, 2020, 0, 1], [0, 1, 0, 1], [0, 0, 1e5, 0]])
    rule = tb.ProbablyBest(0.1e-6, DELTA)
    other = told(rule, sigma and sigma * 1e-6, mixed[:-1], (Y + 1e7) * 1e-6, mixed)
    assert other.answer == plain.answer
    assert other.accuracy == pytest.approx(plain.accuracy * 1e-6, rel=1e-4)


def test_many_features_take_the_same_path_without_a_table(monkeypatch):
    expected = told(RULES[0], None).accuracy
    monkeypatch.setattr("torchband._linalg.outer_products._LARGEST_TABLE", 0)
    monkeypatch.setattr("torchband._linalg.outer_products._LARGEST_TEMPORARY", 1)
    assert told(RULES[0], None).accuracy == pytest.approx(expected, rel=1e-8)


def test_with_unknown_noise_the_answer_needs_four_measurements():
    experiment = tb.Experiment(tb.TopTwo(), arms=np.eye(2), stop=tb.ProbablyBest(1, DELTA))
    experiment.tell(np.eye(2).repeat([10, 3], 0), np.append(NOISE[:10], 100 + NOISE[10:13]))
    assert not experiment.done
    experiment.tell([0, 1], 100)
    assert (experiment.done, experiment.answer) == (True, 1)


@pytest.mark.parametrize("noise_std", [1e-2, 1e-6])
def test_precise_measurements_do_not_hide_a_large_misfit(randn, noise_std):
    arms = torch.stack([torch.ones(12), torch.arange(12.0)], -1)
    bandit = tb.TableBandit(arms, randn(200, 12), noise_std=noise_std)
    run = tb.simulate(bandit, tb.TopTwo(), rounds=60, trials=200, stop=tb.ProbablyBest(0.1, 0.05))
    assert run.stopped.all()
    assert run.wrong.sum() <= 20


def test_the_allowance_for_unequal_noise_never_lowers_the_chance():
    """At large misfits the last arm, measured once, is ahead. The chance is above 0.028."""
    arms = np.stack([np.ones(10), [1, *np.linspace(0, -1, 9)]], -1)
    means = [2.1, 0, -0.3, -0.5, -0.8, -1, -1.3, -1.6, -1.8]
    experiment = tb.Experiment(tb.Uniform(), arms=arms, stop=tb.ProbablyBest(0, 0.026))
    y = np.repeat(means, 300) + np.tile([1, -1], 1350) * (299 / 300) ** 0.5
    experiment.tell(arms.repeat([300] * 9 + [1], 0), np.append(y, 4.6))
    assert not experiment.done


def test_rounding_does_not_tell_nearly_equal_arms_apart():
    arms = np.array([[1, 0], [1, 1], [1, 1 + 1e-9]])
    for noise in np.random.default_rng(0).normal(size=(5, 6)):
        rule = tb.ProbablyBest(0, 0.05, misfit=0)
        experiment = tb.Experiment(tb.TopTwo(), arms=arms, noise_std=1, stop=rule)
        experiment.tell(np.tile(arms, (2, 1)), 0.1 * noise + np.tile([0, 0.5, 0.5], 2))
        assert not experiment.done


def test_the_misfit_is_learnt_from_three_settings_more_than_features():
    arms = np.stack([np.ones(9), np.arange(9.0)], -1)
    experiment = tb.Experiment(
        tb.TopTwo(), arms=arms, noise_std=1e-3, stop=tb.ProbablyBest(1, 0.05)
    )
    experiment.tell(arms[[0, 2, 4, 8]], [0.0, 2, 4, 8])
    assert experiment.accuracy == math.inf
    experiment.tell(arms[6], 6.0)
    assert (experiment.done, experiment.answer) == (True, 8)


@pytest.mark.parametrize("misfit", [0, 1.5])
def test_the_error_rate_over_the_prior(randn, misfit):
    arms = randn(5, 2)
    means = randn(2000, 2) @ arms.T + misfit * randn(2000, 5)
    rule = tb.ProbablyBest(0.2, 0.1, prior_precision=1, misfit=misfit)
    run = tb.simulate(tb.TableBandit(arms, means), tb.TopTwo(), rounds=150, trials=2000, stop=rule)
    assert run.stopped.double().mean() > 0.95
    assert 0.02 < run.wrong.double().mean() <= 0.1


def test_it_finds_the_peak_of_a_parabola():
    settings = torch.linspace(20, 80, 7, dtype=torch.float64)
    means = 80 - 0.03 * (settings - 60) ** 2
    bandit = tb.TableBandit(torch.stack([settings**0, settings], -1), means, noise_std=2)
    options = {"rounds": 200, "trials": 400, "known_noise": False}
    run = tb.simulate(bandit, tb.TopTwo(), stop=tb.ProbablyBest(2, 0.05), **options)
    assert run.stop_time.double().mean() <= 20
    assert run.wrong.double().mean() <= 0.05


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        (lambda: tb.ProbablyBest(0.1, 0.1, misfit=1), {"dim": 2}, "misfit must be None or 0"),
        (lambda: tb.ProbablyBest(0, 0.1), {"dim": 2}, "on the unit ball, must be positive"),
        (lambda: tb.ProbablyBest(0, 0.1), {"arms": ARMS, "noise_std": 0}, "use ModelFreeBest"),
        (lambda: tb.ProbablyBest(0, 0.1, misfit=-1), {}, "misfit must not be negative"),
        (lambda: tb.ProbablyWithin(1, 0.1, prior_precision=-1), {}, "prior_precision must not"),
        (lambda: tb.ProbablyWithin(1, 0.1), {"arms": [[1, 1]]}, "span all 2 dimensions"),
    ],
)
def test_bad_rules(rule, options, message):
    with pytest.raises(ValueError, match=message):
        tb.Experiment(tb.Uniform(), stop=rule(), **options)
