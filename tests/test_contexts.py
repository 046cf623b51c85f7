"""The worlds with fresh arms and with a model for each class, against plain loops."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import Alternating, close, name
from test_fused_arms import assert_same_trials
from test_simulate import drawn

import torchband as tb

POLICIES = [
    tb.LinUCB(0.6),
    tb.OFUL(),
    tb.Thompson(),
    tb.Thompson(scale=0.3),
    tb.GreedyOFU(),
    tb.Uniform(),
]
GENERATOR = torch.Generator().manual_seed(0)
ROWS = torch.randn(30, 4, generator=GENERATOR, dtype=torch.float64)
LABELS = ROWS[:, :3].argmax(-1)
PRIOR = torch.eye(4, dtype=torch.float64) * 0.5 + 0.25


def plain_choice(policy, arms, gram, moment, *, step, opening, uniform, noise_std, prior):
    """The arm that a deterministic policy or Uniform plays, by a dense inverse."""
    inverse = torch.linalg.inv(gram)
    scores = arms @ inverse @ moment
    widths = (arms @ inverse * arms).sum(-1).sqrt()
    if isinstance(policy, tb.Uniform):
        return int(uniform * len(arms))
    if isinstance(policy, tb.GreedyOFU):
        return step % len(arms) if step < opening else int(scores.argmax())
    if isinstance(policy, tb.LinUCB):
        return int((scores + policy.alpha * widths).argmax())
    level = gram.logdet() - prior.logdet() - 2 * math.log(policy.delta)
    radius = noise_std * level.sqrt() + torch.linalg.eigvalsh(prior)[-1].sqrt()
    return int((scores + radius * widths).argmax())


def plain_trial(policy, offers, rewards, normals, prior, **known):
    """From arms and means for each round, the estimate and the cumulative regret."""
    gram, moment, regrets = prior.clone(), 0 * prior[0], []
    for step, (arms, means) in enumerate(offers):
        uniform = torch.special.ndtr(normals[step, 0])
        arm = plain_choice(
            policy, arms, gram, moment, step=step, uniform=uniform, prior=prior, **known
        )
        gram += arms[arm].outer(arms[arm])
        moment += arms[arm] * rewards(step, means[arm])
        regrets.append(means.max() - means[arm])
    return torch.linalg.solve(gram, moment), torch.stack(regrets).cumsum(0)


def assert_matches(run, trials):
    estimates, regrets = map(torch.stack, zip(*trials, strict=True))
    close(run.estimate.flatten(1), estimates, 1e-8)
    close(run.trial_regret, regrets[:, -1], 1e-8)
    close(run.regret, regrets.mean(0), 1e-8)
    close(run.regret_stderr, regrets.std(0) / len(regrets) ** 0.5, 1e-7)
    assert run.simple_regret is None


@pytest.mark.parametrize("policy", [p for p in POLICIES if name(p) != "Thompson"], ids=name)
def test_contract_fresh_arms_equal_a_plain_loop(device, policy):
    bandit = tb.RandomContextBandit(4, 5, noise_std=0.5)
    size = {"rounds": 40, "trials": 4, "device": device}
    theta, noise, normals = drawn(bandit, policy, **size)
    arms = normals[:, -20:].unflatten(1, (5, 4))
    arms = arms / arms.norm(dim=2, keepdim=True)

    def trial(i):
        offers = [(offer[..., i], offer[..., i] @ theta[i]) for offer in arms]
        known = {"opening": 5, "noise_std": 0.5}
        return plain_trial(
            policy, offers, lambda t, mean: mean + noise[t, i], normals[..., i], PRIOR, **known
        )

    options = {"regularizer": PRIOR, "dtype": torch.float64, "engine": "torch"}
    assert_matches(tb.simulate(bandit, policy, **size, **options), map(trial, range(4)))


@pytest.mark.parametrize("policy", [p for p in POLICIES if name(p) != "Thompson"], ids=name)
def test_contract_classes_equal_a_plain_loop_on_block_features(device, policy):
    bandit = tb.ClassificationBandit(ROWS, LABELS)
    size = {"rounds": 40, "trials": 4, "device": device}
    _, _, normals = drawn(bandit, policy, **size)
    prior = torch.block_diag(PRIOR, PRIOR, PRIOR)
    is_right = torch.eye(3, dtype=torch.float64)[LABELS]

    def trial(i):
        rows = (normals[:, -1, i] * len(ROWS)).long()
        offers = [(torch.block_diag(*[ROWS[row]] * 3), is_right[row]) for row in rows]
        known = {"opening": 3, "noise_std": 0.5}
        return plain_trial(policy, offers, lambda _, mean: mean, normals[..., i], prior, **known)

    run = tb.simulate(bandit, policy, **size, regularizer=PRIOR, dtype=torch.float64)
    assert_matches(run, map(trial, range(4)))
    assert (run.mse, run.mse_stderr, run.theta) == (None, None, None)
    assert list(run.to_frame()) == ["round", "regret", "regret_stderr"]
    assert "final regret" in repr(run)


@pytest.mark.parametrize("policy", [tb.Thompson(), tb.Thompson(scale=0.2)], ids=repr)
def test_thompson_among_classes_plays_as_it_does_on_block_features(policy):
    blocks = torch.stack([torch.block_diag(row, row, row) for row in ROWS])
    wide = tb.ContextualBandit(blocks, torch.eye(3)[LABELS], noise="bernoulli")
    first, second = (
        tb.simulate(bandit, policy, rounds=50, trials=1500)
        for bandit in (tb.ClassificationBandit(ROWS, LABELS), wide)
    )
    spread = first.regret_stderr.hypot(second.regret_stderr)
    assert ((first.regret - second.regret).abs() < 4 * spread).all()


@pytest.mark.parametrize("policy", POLICIES, ids=name)
@pytest.mark.parametrize(
    ("bandit", "options"),
    [
        (tb.RandomContextBandit(4, 6), {"regularizer": PRIOR, "known_noise": False}),
        (tb.RandomContextBandit(3, 5, noise="uniform"), {"stop": tb.EstimateWithin(1.2, 0.1)}),
        (tb.RandomContextBandit(1, 1), {"rounds": 20}),
    ],
)
def test_engines_agree_on_fresh_arms(bandit, policy, options):
    run = assert_same_trials(bandit, policy, **options)
    assert "stop" not in options or run.stopped.sum() > 64  # so the trials were also regrouped


def test_fresh_arms_are_uniform_and_the_same_for_every_policy_and_size():
    bandit = tb.RandomContextBandit(3, 5)
    few = drawn(bandit, tb.Thompson(), rounds=9, trials=70)[2][:, -15:]
    assert torch.equal(few, drawn(bandit, tb.LinUCB(), rounds=20, trials=200)[2][:9, :, :70])
    # At d = 3 a coordinate of a uniform unit vector is uniform, and the best of five has mean 2/3.
    run = tb.simulate(bandit, tb.Uniform(), rounds=100, trials=1500)
    assert abs(run.regret[-1] - 100 * 2 / 3) < 4 * run.regret_stderr[-1]


@pytest.mark.parametrize("unit", [1, 1e5])
def test_the_default_float_type_plays_rows_in_any_units(unit):
    bandit = tb.ClassificationBandit(ROWS * unit, LABELS)
    single, double = (
        tb.simulate(bandit, tb.LinUCB(), rounds=60, trials=20, dtype=dtype)
        for dtype in (torch.float32, torch.float64)
    )
    assert torch.equal(single.trial_regret, double.trial_regret)
    close(single.estimate * unit, double.estimate * unit, 1e-4)


def test_a_users_policy_plays_classes_through_the_context():
    run = tb.simulate(tb.ClassificationBandit(ROWS, LABELS), Alternating(), rounds=200, trials=20)
    assert run.regret[-1] < 0.45 * 200  # half its rounds are random, and lose 2/3 each


@pytest.mark.parametrize(
    "labels",
    [
        ["b", "a", "b"],
        np.array([7, -1, 7]),
        torch.tensor([2.0, 0.0, 2.0]),
        [True, False, True],
        pd.Series(["y", "x", "y"], dtype="category"),
    ],
    ids=name,
)
def test_labels_are_words_or_whole_numbers(labels):
    bandit = tb.ClassificationBandit(pd.DataFrame({"u": [1, 0, 1], "v": [0, 1, 0]}), labels)
    assert bandit.classes == (labels[1], labels[0])
    estimate = tb.simulate(bandit, tb.LinUCB(), rounds=60, trials=1).estimate[0]
    assert estimate.argmax(0).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("x", "labels", "message"),
    [
        (ROWS[0], [0, 1, 0, 1], r"x must have shape \(n, d\)"),
        (ROWS, LABELS[:, None], r"labels must have shape \(30,\)"),
        (ROWS[:2], ["a", math.nan], "words or whole numbers, got nan at index 1"),
        (ROWS[:2], ["a", None], "words or whole numbers, got None"),
        (ROWS[:2], [0.5, 1], "words or whole numbers, got 0.5"),
        (ROWS[:2], [1, 1], "at least two classes"),
    ],
)
def test_bad_data_sets(x, labels, message):
    with pytest.raises(ValueError, match=message):
        tb.ClassificationBandit(x, labels)


@pytest.mark.parametrize(
    "bandit", [tb.RandomContextBandit(2, 3), tb.ClassificationBandit(ROWS, LABELS)], ids=name
)
def test_what_needs_fixed_arms_or_the_ball_is_refused(bandit):
    for policy in tb.Orthogonal(), tb.LinGapE(), tb.TopTwo(), tb.FixedDesign([1, 1, 1]):
        with pytest.raises(ValueError, match=f"{name(policy)} needs"):
            tb.simulate(bandit, policy, rounds=2, trials=2)
    with pytest.raises(ValueError, match=r"BestAction needs|stop must be None"):
        tb.simulate(bandit, tb.Uniform(), rounds=2, trials=2, stop=tb.BestAction(0.1, 0.1))


@pytest.mark.parametrize("world", [tb.ClassificationBandit, tb.TableBandit])
def test_rows_labelled_in_two_orders_are_not_paired_in_silence(world):
    with pytest.warns(UserWarning, match="same index in different orders"):
        world(pd.DataFrame({"u": [1, 2]}), pd.Series([0, 1], index=[1, 0]))


def test_worlds_too_large_for_memory_are_refused_at_once():
    wide = tb.ClassificationBandit(torch.ones(3000, 3000), range(3000))
    for bandit in tb.RandomContextBandit(100, 10**8), wide:
        with pytest.raises(MemoryError):
            tb.simulate(bandit, tb.LinUCB(), rounds=2, trials=2)
