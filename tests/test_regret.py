"""Regret trial by trial, weights of exploration, policies that observe, and two user's mistakes."""

import json
import warnings

import pytest
import torch
from contracts import ARMS, SETS, THETA
from helpers import close, name
from test_simulate import both_engines

import torchband as tb
from torchband._cli.main import main

EXACT = {"dtype": torch.float64}
WORLDS = [tb.LinearBandit(3), tb.LinearBandit(arms=ARMS), tb.TableBandit(ARMS, [0, 1, 0.5, 0.9])]


@pytest.mark.parametrize("stop", [None, tb.EstimateWithin(1.5, 0.2)], ids=name)
@pytest.mark.parametrize("bandit", WORLDS, ids=name)
@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_the_band_is_the_spread_of_runs_that_end_at_that_round(engine, bandit, stop):
    options = {"trials": 300, "stop": stop, "engine": engine, **EXACT}
    run = tb.simulate(bandit, tb.Uniform(), rounds=120, **options)
    for rounds in 3, 42, 120:  # the rule is asked at each of these anyway
        regrets = tb.simulate(bandit, tb.Uniform(), rounds=rounds, **options).trial_regret
        close(run.regret[rounds - 1], regrets.mean())
        close(run.regret_stderr[rounds - 1], regrets.std() / 300**0.5, 1e-8)
    if stop is not None:
        assert len(run.stop_time.unique()) > 3
        shares = [((run.stop_time <= t) & run.stopped).double().mean() for t in range(1, 121)]
        close(torch.tensor(run.to_frame()["stopped"]), shares)


@pytest.mark.parametrize("bandit", WORLDS, ids=name)
def test_simple_regret_is_what_the_best_action_for_the_estimate_loses(bandit):
    for run in both_engines(bandit, tb.Uniform(), rounds=8, trials=70, **EXACT):
        if bandit.arms is None:
            expected = 1 - torch.cosine_similarity(run.estimate, run.theta)
        else:
            means = getattr(bandit, "means", run.theta @ ARMS.T).expand(70, -1)
            expected = means.amax(-1) - means[range(70), (run.estimate @ ARMS.T).argmax(-1)]
        close(run.simple_regret, expected)
        assert run.simple_regret.max() > 0.1


def test_trials_that_all_play_alike_have_no_band():
    run = tb.simulate(WORLDS[2], tb.FixedDesign([1, 2, 3, 4]), rounds=300, trials=999)
    assert not run.regret_stderr.any()


def test_one_trial_has_an_infinite_band_and_a_table():
    run = tb.simulate(tb.LinearBandit(2), tb.Uniform(), rounds=3, trials=1)
    table = run.to_frame()
    assert table["round"].tolist() == [1, 2, 3]
    assert table["regret"].tolist() == run.regret.tolist()
    assert run.regret_stderr.isinf().all()


@pytest.mark.parametrize("bandit", WORLDS, ids=name)
def test_thompsons_scale_replaces_the_size_of_the_noise(bandit):
    options = {"rounds": 30, "trials": 70, **EXACT}
    default = tb.simulate(bandit, tb.Thompson(), **options)
    for run in both_engines(bandit, tb.Thompson(scale=1), known_noise=False, **options):
        close(run.estimate, default.estimate, 1e-8)
    narrow = both_engines(bandit, tb.Thompson(scale=0.4), **options)
    close(narrow[0].estimate, narrow[1].estimate, 1e-8)
    assert not torch.allclose(narrow[0].estimate, default.estimate)


def test_without_noise_linucb_on_the_ball_is_oful_with_a_fixed_radius():
    bandit = tb.LinearBandit(3, noise_std=0)
    for engine in "torch", "fused":
        options = {"rounds": 30, "trials": 70, "engine": engine, "regularizer": [1, 0.5, 0.3]}
        first, second = (
            tb.simulate(bandit, policy, **options, **EXACT)
            for policy in (tb.LinUCB(1.7), tb.OFUL(norm_bound=1.7))
        )
        close(first.estimate, second.estimate)


@pytest.mark.parametrize("make", [lambda v: tb.LinUCB(v), lambda v: tb.Thompson(scale=v)])
@pytest.mark.parametrize("value", [-1, float("nan"), "1"])
def test_bad_weights_of_exploration(make, value):
    with pytest.raises((TypeError, ValueError), match=r"(alpha|scale) must"):
        make(value)


def test_the_command_takes_the_weights_and_writes_the_bands(tmp_path, capsys):
    flags = "simulate --dim 3 --arms 3 --rounds 20 --trials 30 --policy linucb --policy thompson"
    assert main([*flags.split(), "--alpha", "2", "--scale", "0.3", "--out", str(tmp_path)]) == 0
    written = json.loads((tmp_path / "results.json").read_text(encoding="utf-8"))["policies"]
    for key, policy in ("linucb", tb.LinUCB(2)), ("thompson", tb.Thompson(scale=0.3)):
        run = tb.simulate(tb.LinearBandit(arms=torch.eye(3)), policy, rounds=20, trials=30)
        assert written[key]["regret_stderr"] == run.regret_stderr.tolist()
    assert main(["simulate", "--alpha", "2"]) != 0
    assert "--alpha is for --policy linucb" in capsys.readouterr().err


class OwnLinUCB(tb.Policy):
    """It never reads the driver's fit."""

    observes = True

    def init(self, context):
        zeros = torch.zeros_like(context.estimate)
        return {"gram": (zeros + 1).diag_embed(), "moment": zeros, "x": zeros}

    def act(self, state, context):
        root = torch.linalg.cholesky(torch.linalg.inv(state["gram"]))
        estimate = torch.linalg.solve(state["gram"], state["moment"][..., None])[..., 0]
        choice = context.actions.optimistic(estimate, root, torch.ones_like(context.noise_std))
        return choice, state | {"x": context.actions.vector(choice)}

    def observe(self, state, choice, reward):
        x = state["x"]
        gram = state["gram"] + x[:, :, None] * x[:, None]
        return state | {"gram": gram, "moment": state["moment"] + x * reward[:, None]}


UNEVEN = torch.tensor([[1.0, 0.1, 0], [0.2, 0.9, -0.1], [-0.3, 0.2, 1.2], [0.7, 0.6, 0.3]])


@pytest.mark.parametrize(
    "bandit",
    [
        tb.LinearBandit(arms=UNEVEN, noise_std=0.5),
        tb.TableBandit(UNEVEN, [0.1, 0.9, 0.4, 0.5], noise="bernoulli"),
        tb.ContextualBandit(SETS + UNEVEN, SETS @ THETA, noise="rademacher"),
    ],
    ids=name,
)
def test_a_policy_that_observes_sees_the_rewards_that_the_fit_sees(bandit):
    own, builtin = (
        tb.simulate(bandit, policy, rounds=40, trials=9, **EXACT)
        for policy in (OwnLinUCB(), tb.LinUCB())
    )
    close(own.estimate, builtin.estimate, 1e-8)
    close(own.trial_regret, builtin.trial_regret, 1e-8)


def test_observe_is_called_only_on_request_and_is_checked():
    def play(**members):
        policy = type("Own", (OwnLinUCB,), members)()
        return tb.simulate(WORLDS[1], policy, rounds=3, trials=2)

    assert len(play(observes=False, observe=lambda *_: 1 / 0).regret) == 3
    with pytest.raises(TypeError, match=r"Own\.observe must return its state"):
        play(observe=lambda *_: None)
    with pytest.raises(TypeError, match="must have a method observe"):
        play(observe=None)


def test_a_prior_far_too_narrow_is_named_with_its_remedy():
    bandit = tb.TableBandit(torch.eye(3), [0.1, 0.5, 1], noise_std=0.01)
    size = {"rounds": 1000, "trials": 1000}
    with pytest.warns(UserWarning, match=r"65 times too narrow for θ; pass regularizer=0\.0001"):
        stuck = tb.simulate(bandit, tb.Thompson(), **size)
    meant = tb.simulate(bandit, tb.Thompson(scale=0.01), **size)
    assert torch.equal(stuck.trial_regret, meant.trial_regret)
    assert stuck.regret[-1] > 400
    assert tb.simulate(bandit, tb.Thompson(), regularizer=1e-4, **size).regret[-1] < 3


@pytest.mark.parametrize(
    ("bandit", "policy", "remedy"),
    [
        (tb.TableBandit(torch.eye(3), [50, 60, 70], noise_std=2), tb.Thompson(), "regularizer="),
        (tb.LinearBandit(arms=torch.eye(2), theta=[30, 40]), tb.OFUL(), "norm_bound"),
        (tb.LinearBandit(arms=torch.eye(2), theta=[30, 40]), tb.OFUL(norm_bound=50), None),
        # Fresh arms explore by themselves, so a narrow prior does no harm.
        (tb.RandomContextBandit(3, 5, noise_std=0.01), tb.Thompson(), None),
    ],
)
def test_the_warning_comes_only_where_exploration_has_stalled(bandit, policy, remedy):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tb.simulate(bandit, policy, rounds=200, trials=100)
    assert [remedy in str(warning.message) for warning in caught] == [True] * bool(remedy)


@pytest.mark.parametrize(
    "change",
    [
        lambda state: state.update(means=state["means"].flip(-1)),
        lambda state: state["means"].copy_(state["means"].flip(-1)),
        lambda state: state["means"][0, :1].add_(1),
        lambda state: state.update(clock=torch.zeros(1)),
        lambda state: state.pop("means"),
    ],
)
def test_a_world_that_changes_its_state_is_refused(change):
    class Drifting(tb.TableBandit):
        calls = 0

        def rewards(self, state, choice, means, noise):
            self.calls += 1
            if self.calls == 100:
                change(state)
            return means + noise

    with pytest.raises(ValueError, match=r"Drifting changed state.*must be pure"):
        tb.simulate(Drifting(torch.eye(2), [1, 0]), tb.Uniform(), rounds=200, trials=3)


def test_noise_added_in_place_does_not_reach_the_regret():
    class InPlace(tb.TableBandit):
        def rewards(self, state, choice, means, noise):
            return means.add_(noise)

    runs = [
        tb.simulate(world(ARMS, [0, 1, 2, 3]), tb.Uniform(), rounds=20, trials=3)
        for world in (InPlace, tb.TableBandit)
    ]
    close(runs[0].regret, runs[1].regret)
