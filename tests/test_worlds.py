"""What is particular to each world. test_contracts.py has what they share."""

import math
import os
import sys
from datetime import timedelta

import pandas as pd
import pytest
import torch
import torch.distributed as dist
from contracts import ARMS, SETS, THETA
from helpers import close, two_ranks, within_sampling_error

import torchband as tb

EYE = torch.eye(3, dtype=torch.float64)


def test_a_linear_table_plays_the_trials_of_the_linear_bandit():
    options = {"rounds": 300, "trials": 30, "stop": tb.BestAction(0.2, 0.1), "dtype": torch.float64}
    linear, table = (
        tb.simulate(bandit, tb.Thompson(), **options)
        for bandit in (
            tb.LinearBandit(arms=ARMS, theta=THETA, noise_std=0.5),
            tb.TableBandit(ARMS, ARMS @ THETA, noise_std=0.5),
        )
    )
    for field in ("theta", "estimate", "mse", "regret", "stop_time", "answer", "pulls"):
        close(getattr(table, field), getattr(linear, field), 1e-8)


def test_wrong_and_regret_are_about_the_true_means():
    """The line through a parabola's ends points at one of them."""
    settings = torch.linspace(20, 80, 7, dtype=torch.float64)
    means = 80 - 0.03 * (settings - 60) ** 2
    bandit = tb.TableBandit(torch.stack([settings**0, settings], -1), means, noise_std=2)
    run = tb.simulate(bandit, tb.LinGapE(), rounds=50, trials=20, stop=tb.BestAction(2, 0.05))
    assert run.wrong.all()
    assert (run.answer == 6).all()
    close(run.regret[-1], run.pulls @ (80 - means))


def test_theta_is_matched_to_the_arms_by_name():
    arms = pd.DataFrame({"a": [1, 0], "b": [0, 1]})
    bandit = tb.LinearBandit(arms=arms, theta=pd.Series({"b": 100, "a": 1}))
    assert bandit.theta.tolist() == [1, 100]


def test_each_trial_may_have_its_own_table():
    bandit = tb.TableBandit(EYE, EYE[[2, 0, 1, 2]], noise_std=0.1)
    run = tb.simulate(bandit, tb.TopTwo(), rounds=99, trials=4, stop=tb.ModelFreeBest(0, 0.05))
    assert run.answer.tolist() == [2, 0, 1, 2]
    assert not run.wrong.any()


def test_theta_is_the_shortest_fit_where_features_are_collinear(randn):
    arms = randn(6, 2) @ torch.tensor([[1.0, 2, 0], [0, 0, 10]]).double()
    means = randn(6)
    run = tb.simulate(tb.TableBandit(arms, means), tb.Uniform(), rounds=1, trials=1)
    close(run.theta[0], torch.linalg.pinv(arms) @ means, 1e-6)


def first_rewards(bandit, trials):
    """(trials, 3): one reward of each axis."""
    options = {"rounds": 3, "trials": trials, "regularizer": 1e-9}
    return tb.simulate(bandit, tb.FixedDesign([1, 1, 1]), **options).estimate


def test_each_arm_has_its_own_noise():
    bandit = tb.TableBandit(EYE, [5, 6, 7], noise_std=[0, 1, 3])
    assert first_rewards(bandit, 4000).std(0).tolist() == pytest.approx([0, 1, 3], rel=0.05)
    assert bandit.subgaussian_constant == 3


def test_bernoulli_rewards():
    rewards = first_rewards(tb.TableBandit(EYE, [0, 0.03, 1], noise="bernoulli"), 20_000)
    close(rewards, rewards.round(), 1e-6)
    shares = rewards.round().mean(0).tolist()
    assert (shares[0], shares[2]) == (0, 1)
    assert within_sampling_error(shares[1], 0.03, 20_000)


def test_policies_learn_which_arm_suits_each_decision_set():
    bandit = tb.ContextualBandit(SETS, SETS @ THETA, noise_std=1.0)
    late_regret = {}
    for policy in tb.Uniform(), tb.GreedyOFU(), tb.OFUL(norm_bound=3), tb.Thompson():
        regret = tb.simulate(bandit, policy, rounds=300, trials=50).regret
        late_regret[type(policy)] = (regret[-1] - regret[-21]) / 20
    assert late_regret.pop(tb.Uniform) > 1
    assert late_regret.pop(tb.GreedyOFU) < 0.25  # it explores only as the sets make it
    assert max(late_regret.values()) < 0.05


def test_a_world_of_ones_own_may_use_the_ball_or_choose_the_offer():
    class Round(tb.Bandit):
        dim = 3

        def true_means(self, state):
            return THETA[None]

    class AlwaysLast(tb.ContextualBandit):
        def offer(self, state, uniform):
            return torch.full_like(uniform, 2).long()

    options = {"rounds": 30, "trials": 4, "dtype": torch.float64}
    for own, builtin in [
        (Round(), tb.LinearBandit(theta=THETA)),
        (AlwaysLast(SETS, SETS @ THETA), tb.LinearBandit(arms=SETS[2], theta=THETA)),
    ]:
        runs = [tb.simulate(bandit, tb.Thompson(), **options) for bandit in (own, builtin)]
        close(runs[0].estimate, runs[1].estimate, 1e-8)
        close(runs[0].regret, runs[1].regret, 1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tb.TableBandit(EYE, [1, 2]), r"means must have shape \(3,\) or \(trials, 3\)"),
        (lambda: tb.TableBandit(EYE, [1, math.nan, 2]), "means must be finite"),
        (lambda: tb.TableBandit(EYE, [0, 1.5, 1], noise="bernoulli"), r"means must lie in \[0, 1"),
        (lambda: tb.TableBandit(EYE, [0, 1, 1], noise_std=[1, 1]), "noise_std must be a number or"),
        (lambda: tb.TableBandit(EYE, [0, 1, 1], noise_std=[1, -1, 1]), "noise_std must not be neg"),
        (lambda: tb.TableBandit(EYE, EYE), "trials must equal the 3 rows of means"),
        (lambda: tb.TableBandit(SETS, [0, 1, 1]), "arms must have shape"),
        (lambda: tb.ContextualBandit(EYE, EYE), r"arms must have shape \(n, K, d\)"),
        (lambda: tb.ContextualBandit(SETS, EYE), r"means must have shape \(n, K\) = \(3, 4\)"),
        (lambda: tb.ContextualBandit(SETS, SETS[..., 0] / 0), "means must be finite"),
        (lambda: tb.ContextualBandit(SETS, SETS[..., 0], noise="bernoulli"), "means must lie in"),
        (lambda: tb.RandomContextBandit(2, 0), "arm_count must be at least 1"),
        (lambda: tb.LinearBandit(2, noise="bernoulli"), "noise must be one of"),
    ],
)
def test_bad_worlds(make, message):
    with pytest.raises(ValueError, match=message):
        tb.simulate(make(), tb.Uniform(), rounds=2, trials=2)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"true_means": lambda *_: EYE[0]}, r"true_means must have shape \(trials, 3\)"),
        ({"init": lambda *_: {"table": torch.ones(7)}}, "init must give each tensor a first axis"),
        ({"rewards": lambda *_: EYE}, "rewards must return a tensor of shape"),
        ({"rewards": lambda *given: given[-1] / 0}, "rewards must be finite"),
        ({"arms": None}, "must set arms, or dim"),
    ],
)
def test_a_faulty_world_is_named(methods, message):
    world = type("Faulty", (tb.Bandit,), {"arms": EYE, "true_means": lambda *_: EYE[:1]} | methods)
    with pytest.raises(ValueError, match=message):
        tb.simulate(world(), tb.Uniform(), rounds=2, trials=2)


def worker(rank, meeting_place):
    patience = timedelta(seconds=150)
    dist.init_process_group("gloo", f"file://{meeting_place}", patience, world_size=2, rank=rank)
    table = tb.TableBandit(ARMS, [0, 3, 1, 2], noise_std=[1, 2, 1, 1])
    for request in (
        {"bandit": table, "policy": tb.TopTwo(), "stop": tb.ModelFreeBest(6, 0.1), "trials": 3000},
        {"bandit": tb.ContextualBandit(SETS, SETS[..., 0]), "policy": tb.OFUL(), "trials": 3000},
    ):
        alone = tb.simulate(rounds=12, **request)
        together = tb.simulate(rounds=12, group=dist.group.WORLD, **request)
        for field in ("mse", "regret", "estimate", "pulls", "answer", "stop_time", "wrong"):
            if getattr(alone, field) is not None:
                close(getattr(together, field), getattr(alone, field), 1e-12)
    with pytest.raises(ValueError, match="bandit must be the same on all ranks"):
        tb.simulate(
            tb.TableBandit(EYE, [0, 1, rank]),
            tb.Uniform(),
            rounds=1,
            trials=1,
            group=dist.group.WORLD,
        )


def test_worlds_over_two_ranks(tmp_path):
    assert two_ranks(__file__, tmp_path, timeout=240) == [0, 0]


if __name__ == "__main__":
    worker(int(sys.argv[1]), sys.argv[2])
    os._exit(0)  # gloo can hang while it tears down its groups
