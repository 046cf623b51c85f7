"""Experiments on rewards that are not linear, not Gaussian, or not yet different."""

import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, name

import torchband as tb

FIXTURES = Path(__file__).parent / "fixtures"
LINE = np.stack([np.ones(7), np.linspace(20, 80, 7)], -1)
PARABOLA = 80 - 0.03 * (LINE[:, 1] - 60) ** 2
NEW_RULES = [tb.ProbablyBest(0.5, 0.05), tb.ProbablyWithin(5, 0.05), tb.ModelFreeBest(0.5, 0.05)]
binary_is_expected = pytest.mark.filterwarnings("ignore:the rewards are all 0 or 1")


def warned_at(experiment, x, y):
    """The rows after which a warning came."""
    rows = []
    for row, reward in zip(x, y, strict=True):
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            experiment.tell(row, reward)
        assert all(warning.category is tb.MisfitWarning for warning in raised)
        rows += [experiment.count] * len(raised)
    return rows


def fires(cells, x, y, sigma):
    """The test of linearity, as docs/guarantees.md writes it."""
    groups = [y[cells == cell] for cell in np.unique(cells)]
    n = np.array([len(group) for group in groups])
    within = sum(len(group) * group.var() for group in groups)
    between = ((y - x @ np.linalg.lstsq(x, y)[0]) ** 2).sum() - within
    if sigma is not None:
        return between > 2 * sigma**2 * (np.log(1 + n).sum() + 2 * math.log(100))
    return any(
        (n * math.log(1 + tilt) - np.log(1 + n * (1 + 2 * tilt))).sum() >= 2 * math.log(1600)
        for tilt in 2.0 ** np.arange(-5, 11)
        if between >= 2 * tilt * within
    )


@pytest.mark.parametrize("sigma", [2.0, None])
@pytest.mark.parametrize("bend", [0.12, 0.2, 1])
def test_the_warning_comes_once_at_the_row_of_its_formula(bend, sigma):
    cells = np.arange(700 if bend < 0.2 else 140) % 7
    x = LINE[cells]
    y = bend * PARABOLA[cells] + 2 * np.random.default_rng(0).normal(size=len(cells))
    first = next((t for t in range(1, len(y)) if fires(cells[:t], x[:t], y[:t], sigma)), None)
    experiment = tb.Experiment(
        tb.Uniform(), arms=LINE, noise_std=sigma, stop=tb.BestAction(0, 0.05)
    )
    assert first is not None
    assert warned_at(experiment, x[: first + 9], y[: first + 9]) == [first]


def test_the_false_alarm_rate_of_the_formula():
    generator = np.random.default_rng(0)
    cells = np.arange(70) % 7
    for sigma in 1.0, None:
        alarms = sum(
            any(fires(cells[:t], LINE[cells[:t]], y[:t], sigma) for t in (7, 14, 28, 70))
            for y in generator.normal(size=(300, 70))
        )
        assert alarms <= 3


def test_the_warning_names_the_rule_to_use_and_loses_nothing(tmp_path):
    experiment = tb.Experiment(tb.LinGapE(), arms=LINE, noise_std=2, stop=tb.BestAction(2, 0.05))
    with pytest.raises(tb.MisfitWarning, match=r"BestAction certifies may be wrong.*ProbablyBest"):
        experiment.tell(LINE.repeat(3, 0), PARABOLA.repeat(3))
    assert (experiment.count, experiment.done) == (21, True)
    experiment.save(tmp_path / "saved")
    assert warned_at(tb.Experiment.load(tmp_path / "saved"), LINE, PARABOLA) == []


@pytest.mark.parametrize("sigma", [0.0, None])
def test_exactly_linear_rewards_raise_no_warning(sigma):
    experiment = tb.Experiment(
        tb.Uniform(), arms=LINE, noise_std=sigma, stop=tb.BestAction(0, 0.05)
    )
    x = np.tile(LINE, (9, 1))
    assert warned_at(experiment, x, x @ [1e3, 0.1]) == []


def test_zeros_are_not_taken_for_no_noise():
    def after_zeros(sigma):
        rule = tb.BestAction(0.005, 0.05)
        experiment = tb.Experiment(tb.LinGapE(), arms=np.eye(2), noise_std=sigma, stop=rule)
        experiment.tell(np.tile(np.eye(2), (30, 1)), np.zeros(60))
        return experiment

    with pytest.warns(tb.MisfitWarning, match=r"bounds=\(0, 1\)"):
        experiment = after_zeros(None)
    assert not experiment.done
    assert experiment.accuracy == pytest.approx(after_zeros(0.5).accuracy)


@binary_is_expected
@pytest.mark.parametrize("reward", [0, 1, 7.3])
@pytest.mark.parametrize("rule", NEW_RULES, ids=name)
def test_equal_rewards_certify_nothing_and_do_not_freeze_the_policy(rule, reward):
    experiment = tb.Experiment(tb.TopTwo(), arms=np.eye(3), stop=rule)
    experiment.tell(np.tile(np.eye(3), (500, 1)), np.full(1500, reward))
    assert experiment.accuracy == math.inf
    close(experiment.ask(6).sum(0), [2, 2, 2])


@pytest.mark.parametrize("rule", NEW_RULES[::2], ids=name)
def test_repeats_that_agree_are_taken_for_exact_only_once_there_are_twenty(rule):
    experiment = tb.Experiment(tb.TopTwo(), arms=np.eye(2), stop=rule)
    experiment.tell(np.eye(2).repeat([11, 10], 0), np.repeat([0.1, 100.1], [11, 10]))
    assert experiment.accuracy == math.inf
    experiment.tell([0, 1], 100.1)
    assert (experiment.done, experiment.answer) == (True, 1)


def test_equal_rewards_on_any_scale_certify_nothing_under_the_linear_rules():
    experiment = tb.Experiment(tb.LinGapE(), arms=np.eye(2), stop=tb.BestAction(0.005, 0.05))
    experiment.tell(np.tile(np.eye(2), (30, 1)), np.full(60, 5.0))
    assert experiment.accuracy == math.inf


@binary_is_expected
@pytest.mark.parametrize(("low", "high"), [(0, 1), (3, 8)])
def test_thompson_explores_while_rewards_have_been_equal(low, high):
    experiment = tb.Experiment(tb.Thompson(), arms=np.eye(3))
    assert len(experiment.ask(10).unique(dim=0)) == 3
    experiment.cancel()
    pulls = np.zeros(3)
    for uniform in np.random.default_rng(0).random(150):
        x = experiment.ask()
        experiment.tell(x, high if uniform < [0, 0.5, 0.9][experiment.arm] else low)
        pulls[experiment.arm] += 1
    assert pulls.argmax() == 2


def test_a_simulation_treats_equal_and_binary_rewards_as_an_experiment_does():
    options = {"rounds": 150, "trials": 50, "known_noise": False}
    binary = tb.TableBandit(np.eye(3), [0, 0.5, 0.9], noise="bernoulli")
    with pytest.warns(tb.MisfitWarning, match="bounds"):
        assert tb.simulate(binary, tb.Thompson(), **options).pulls.argmax() == 2
    flat = tb.TableBandit(np.eye(3), [4, 4, 4], noise_std=0)
    assert tb.simulate(flat, tb.Thompson(), **options).pulls.min() > 20
    assert not tb.simulate(flat, tb.TopTwo(), stop=NEW_RULES[0], **options).stopped.any()


@pytest.mark.parametrize("rule", [None, *NEW_RULES[::2]], ids=name)
def test_a_batch_is_useful_from_an_empty_log_on(randn, rule):
    arms = randn(40, 6)
    experiment = tb.Experiment(tb.TopTwo(), arms=arms, noise_std=1, stop=rule)
    assert torch.linalg.matrix_rank(experiment.ask(6)) == 6
    first = experiment.arm
    experiment.ask(34)
    assert sorted(first + experiment.arm) == list(range(40))
    experiment.tell(arms, randn(40))
    assert len(experiment.pending) == 0
    experiment.ask(12)
    assert len(set(experiment.arm)) >= 6


def test_top_two_balances_the_leader_against_its_rivals():
    """With m equal rivals, the best design gives the leader √m times the pulls of each."""
    bandit = tb.TableBandit(np.eye(5), [1, 0, 0, 0, 0])
    run = tb.simulate(bandit, tb.TopTwo(), rounds=400, trials=30, stop=tb.ModelFreeBest(0, 1e-99))
    assert run.pulls[0] / run.pulls[1:].mean() == pytest.approx(2, rel=0.15)


def test_rows_are_credited_to_the_right_arm():
    arms = torch.tensor([[1, 0.1], [1, 0.1], [1, 0.7], [1, 0.1]])
    experiment = tb.Experiment(tb.TopTwo(), arms=arms, noise_std=1, stop=NEW_RULES[2])

    def counts():
        return experiment.arm_posterior().count.tolist()

    experiment.tell([1, 0.7], 2.0)  # float64, where the arms are float32
    experiment.tell([1, 0.4], 2.0)  # no arm
    experiment.tell(arms[[0, 0]], [3.0, 4.0])  # the least measured copies
    assert counts() == [1, 1, 1, 0]
    experiment.tell(arms[3], 5.0, arm=3)
    x = experiment.ask(3)
    asked = experiment.arm
    experiment.tell(x, [1.0, 2.0, 3.0])
    assert counts() == (1 + np.bincount(asked, minlength=4)).tolist()

    x = experiment.ask()
    experiment.tell([1, 0.4], 2.0, arm=-1)
    assert len(experiment.pending) == 1
    experiment.cancel(arm=experiment.arm)
    assert len(experiment.pending) == 0
    for arm, message in (2, "features of the arm"), (4, "below 4"), ([0, 1], "each of 1 rows"):
        with pytest.raises(ValueError, match=message):
            experiment.tell(arms[0], 1.0, arm=arm)
    assert experiment.count == 9


def test_frames_are_matched_by_name(tmp_path):
    arms = pd.DataFrame({"salt": [1, 0], "sugar": [0, 1]})
    log = pd.concat([arms] * 20)[["sugar", "salt"]]
    experiment = tb.Experiment(tb.LinGapE(), arms=arms, noise_std=1, stop=tb.BestAction(0, 0.05))
    experiment.save(tmp_path / "saved")
    experiment = tb.Experiment.load(tmp_path / "saved")
    experiment.tell(log, 5 * log.salt + log.sugar)
    assert (experiment.done, experiment.answer) == (True, 0)
    close(experiment.arm_estimates(log[:2])[0], experiment.arm_estimates()[0])
    close(experiment.ridge(log[:2]), experiment.arm_estimates()[0])
    with pytest.raises(ValueError, match="unknown 'pepper' and missing 'salt'"):
        experiment.tell(log.rename(columns={"salt": "pepper"}), log.salt)


def test_a_rule_of_ones_own_must_be_passed_again(tmp_path):
    class Own(tb.BestAction):
        pass

    tb.Experiment(tb.Uniform(), dim=2, stop=Own(1, 0.1)).save(tmp_path / "saved")
    with pytest.raises(ValueError, match=r"stop must be passed again.*Own"):
        tb.Experiment.load(tmp_path / "saved")
    with pytest.raises(ValueError, match="match the saved EstimateWithin"):
        tb.Experiment.load(FIXTURES / "experiment_v1.pt", stop=Own(1, 0.1))


def test_a_certificate_from_zeros_in_a_file_of_format_1_is_withdrawn():
    """Written by f2092b6 after 60 zeros on two arms and one more ask, with `done` true."""
    experiment = tb.Experiment.load(FIXTURES / "experiment_zeros_v1.pt")
    assert (experiment.count, len(experiment.pending), experiment.done) == (60, 1, False)
    with pytest.warns(tb.MisfitWarning, match="0 or 1"):
        experiment.tell(experiment.pending, [1.0])
    assert (experiment.count, len(experiment.pending), experiment.done) == (61, 0, False)


def format_2_experiment():
    arms = pd.DataFrame(LINE, columns=["one", "oven (°C)"])
    experiment = tb.Experiment(tb.TopTwo(), arms=arms, stop=tb.ProbablyBest(0.1, 0.05), seed=2)
    x = np.vstack([LINE, LINE[[4] * 4], [[1, 55]]])
    experiment.tell(x, 80 - 0.03 * (x[:, 1] - 60) ** 2 + 3 * np.sin(np.arange(12) ** 2))
    experiment.ask(2)
    return experiment


def test_files_of_format_2_still_open():
    stored = tb.Experiment.load(FIXTURES / "experiment_v2.pt")
    fresh = format_2_experiment()
    assert stored.ridge.feature_names == ("one", "oven (°C)")
    assert 0 < stored.accuracy == pytest.approx(fresh.accuracy)
    close(stored.pending, fresh.pending)
    close(stored.ask(5), fresh.ask(5))
