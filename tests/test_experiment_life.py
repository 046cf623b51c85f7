"""An experiment whose policy observes, whose rows turn against it, or that threads share."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, play, python

import torchband as tb

FIXTURES = Path(__file__).parent / "fixtures"
ARMS = torch.eye(3, dtype=torch.float64)
THETA = torch.tensor([1.0, -0.5, 0.2], dtype=torch.float64)


class Diarist(tb.Policy):
    """It is greedy, notes each choice and reward, and refuses a reward of 13."""

    observes = True

    def init(self, context):
        return {"seen": torch.zeros(0)}

    def act(self, state, context):
        self.seen = state["seen"].tolist()
        return context.actions.best(context.estimate + torch.arange(3)), state

    def observe(self, state, choice, reward):
        if reward.item() == 13:
            raise ValueError("unlucky")
        return {"seen": torch.cat([state["seen"], choice.flatten(), reward])}


def seen_by(policy, experiment):
    copy.copy(experiment).ask()
    return policy.seen


def test_a_policy_observes_each_row_that_is_an_arm(tmp_path):
    policy = Diarist()
    experiment = tb.Experiment(policy, arms=ARMS)
    experiment.tell([[0, 0, 1], [1, 1, 1], [1, 0, 0]], [5, 6, 7])
    with pytest.raises(ValueError, match="unlucky"):
        experiment.tell(ARMS[:2], [1, 13])
    with pytest.raises(ValueError, match="y must be finite"):
        experiment.tell(ARMS[:2], [1, np.nan])
    experiment.save(tmp_path / "saved")
    resumed = tb.Experiment.load(tmp_path / "saved", policy=policy)
    resumed.tell(ARMS[1], 8, arm=1)
    assert (resumed.count, seen_by(policy, resumed)) == (4, [2, 5, 0, 7, 1, 8])


def test_a_policy_observes_vectors_on_the_ball_and_only_if_it_asks_to():
    for observes, expected in [(True, [0.5, 0, 0, 2]), (False, [])]:
        policy = Diarist()
        policy.observes = observes
        experiment = tb.Experiment(policy, dim=3)
        experiment.tell([0.5, 0, 0], 2)
        assert seen_by(policy, experiment) == expected


def format_3_experiment(policy):
    experiment = tb.Experiment(policy, dim=3)
    experiment.ask(arms=ARMS)
    experiment.ask(arms=ARMS[:2].flip(0))
    return experiment


def test_a_policy_observes_its_index_among_the_arms_of_one_ask():
    policy = Diarist()
    stored = tb.Experiment.load(FIXTURES / "experiment_v3.pt", policy=policy)
    for experiment in (stored, format_3_experiment(policy)):
        experiment.tell(ARMS[1:], [4, 5])
        assert seen_by(policy, experiment) == [0, 4, 2, 5]


@pytest.mark.parametrize("arms", [None, ARMS])
@pytest.mark.parametrize("policy", [tb.LinUCB(np.float32(0.5)), tb.Thompson(scale=np.float64(3))])
def test_a_policys_weight_is_saved(tmp_path, policy, arms):
    unbroken = tb.Experiment(policy, dim=3, arms=arms)
    play(unbroken, 4, THETA)
    unbroken.save(tmp_path / "saved")
    resumed = tb.Experiment.load(tmp_path / "saved", policy=policy)
    assert torch.equal(play(resumed, 6, THETA), play(unbroken, 6, THETA))
    with pytest.raises(ValueError, match="match the saved"):
        tb.Experiment.load(tmp_path / "saved", policy=type(policy)())


def test_linucb_asks_for_the_highest_bound(randn):
    arms = randn(20, 3)
    experiment = tb.Experiment(tb.LinUCB(2.0), arms=arms)
    for _ in range(10):
        means, widths = experiment.arm_estimates()
        play(experiment, 1, THETA)
        assert experiment.arm == (means + 2 * widths).argmax()


def test_thompson_from_before_it_had_a_scale_resumes():
    fresh = tb.Experiment(tb.Thompson(), dim=3, seed=5)
    play(fresh, 9, THETA)
    stored = tb.Experiment.load(FIXTURES / "experiment_thompson_v2.pt", policy=tb.Thompson())
    close(play(stored, 5, THETA), play(fresh, 5, THETA))


def test_numpy_strings_and_numbers_are_saved_as_plain_ones(tmp_path):
    arms = pd.DataFrame(np.eye(2), columns=pd.Index(list(np.array(["a", "b"])), dtype=object))
    stop = tb.ModelFreeBest(np.float32(0.5), np.float64(0.1), bounds=np.array([0, 1]))
    policy = tb.FixedDesign(np.array([1, 2]))
    experiment = tb.Experiment(policy, arms=arms, stop=stop, noise_std=np.int8(1), seed=np.int64(1))
    experiment.tell(experiment.ask(), np.float32(0.5), arm=np.int64(experiment.arm))
    experiment.save(tmp_path / "saved")
    assert tb.Experiment.load(tmp_path / "saved").ridge.feature_names == ("a", "b")


def tell_means(experiment, means, repeats, noise=0.1):
    signs = torch.arange(3 * repeats).double().square().sin()
    experiment.tell(ARMS.repeat(repeats, 1), torch.tensor(means).repeat(repeats) + noise * signs)


RULES = [
    (tb.BestAction(0.5, 0.05), ARMS),
    (tb.BestAction(0.5, 0.05), None),
    (tb.EstimateWithin(0.1, 0.05), None),
    (tb.ProbablyBest(0.1, 0.05), ARMS),
    (tb.ProbablyBest(0.1, 0.05), None),
    (tb.ProbablyWithin(0.1, 0.05, prior_precision=0.01), None),
    (tb.ModelFreeBest(0.5, 0.05), ARMS),
]


@pytest.mark.parametrize(("rule", "arms"), RULES)
def test_a_contradicted_certificate_warns_once_and_stays(tmp_path, rule, arms):
    experiment = tb.Experiment(tb.Uniform(), dim=3, arms=arms, stop=rule)
    tell_means(experiment, [3.0, 1, 1], 60)
    tell_means(experiment, [3.0, 1, 1], 4, noise=10)
    assert experiment.done
    answer = experiment.answer
    with pytest.warns(tb.MisfitWarning, match="contradict.*`done` and `answer` keep"):
        tell_means(experiment, [-9.0, 9, 9], 30, noise=20)
    assert experiment.done
    assert torch.equal(torch.as_tensor(experiment.answer), torch.as_tensor(answer))
    experiment.save(tmp_path / "saved")
    tell_means(tb.Experiment.load(tmp_path / "saved"), [-9.0, 9, 9], 12)


def test_a_certificate_that_gives_way_to_another_warns_too():
    experiment = tb.Experiment(tb.Uniform(), arms=ARMS, stop=tb.BestAction(0.1, 0.05), noise_std=1)
    tell_means(experiment, [3.0, 1, 1], 100)
    with pytest.warns(tb.MisfitWarning, match="`answer` has changed"):
        tell_means(experiment, [0.0, 5, 1], 300)
    assert experiment.answer == 1


@pytest.mark.parametrize("rule", [tb.BestAction(0.1, 0.05), tb.ModelFreeBest(0.1, 0.05)])
def test_the_warning_starts_where_the_estimated_loss_passes_epsilon(rule):
    experiment = tb.Experiment(tb.Uniform(), arms=ARMS, stop=rule, noise_std=1)
    tell_means(experiment, [3.0, 1, 1], 100, noise=0)
    experiment.tell(ARMS[1], 1 + 101 * 2.09)  # the mean of arm 1 is now 3.09
    with pytest.warns(tb.MisfitWarning, match="contradict"):
        experiment.tell(ARMS[1], 3.09 + 102 * 0.02)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]
)
def test_a_copy_goes_on_alike_and_apart(duplicate):
    original = tb.Experiment(tb.TopTwo(), arms=ARMS, stop=tb.ProbablyBest(0.1, 0.05))
    play(original, 8, THETA)
    asked = play(duplicate(original), 4, THETA)
    assert original.count == 8
    assert torch.equal(play(original, 4, THETA), asked)


def test_threads_lose_no_row_and_leave_the_warning_filters_alone():
    """In a new process, and for long enough that Numba is loaded meanwhile."""
    script = """
import sys, warnings, torch, torchband as tb
from concurrent.futures import ThreadPoolExecutor
experiment = tb.Experiment(tb.Thompson(), arms=torch.eye(40))
filters = list(warnings.filters)
sys.setswitchinterval(1e-5)
def work(reward):
    for _ in range(100):
        experiment.tell(experiment.ask(), reward)
with ThreadPoolExecutor(4) as pool:
    list(pool.map(work, range(4)))
ridge = experiment.ridge
assert (experiment.count, len(experiment.pending)) == (400, 0)
assert abs((ridge.gram @ ridge.estimate).sum() - 600) < 1e-9
assert warnings.filters == filters, [entry for entry in warnings.filters if entry not in filters]
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
