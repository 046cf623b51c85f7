"""Among arms the fused engine plays the torch engine's trials, and widths do not drift."""

import pytest
import torch
from helpers import close, name, soare
from test_simulate import both_engines

import torchband as tb
from torchband._simulation import widths
from torchband._simulation.fused.engine import FusedEngine
from torchband._simulation.request import checked_job
from torchband._simulation.torch_engine.engine import TorchEngine

GENERATOR = torch.Generator().manual_seed(0)
ARMS = torch.randn(9, 4, generator=GENERATOR, dtype=torch.float64)
CHANCES = torch.rand(200, 9, generator=GENERATOR, dtype=torch.float64)
MATRIX = torch.eye(4) + 0.4
POLICIES = [tb.OFUL(), tb.Thompson(), tb.GreedyOFU(), tb.Uniform(), tb.LinGapE()]
CASES = {
    "linear": (tb.LinearBandit(arms=ARMS, noise_std=0.7), {}),
    "sigma unknown": (tb.LinearBandit(arms=ARMS), {"known_noise": False, "regularizer": MATRIX}),
    "resampled noise": (tb.LinearBandit(arms=ARMS, noise=[-1.0, 0.0, 0.5, 3.0]), {}),
    "repeated arms": (tb.LinearBandit(arms=ARMS[[0, 1, 2, 0, 3, 4, 4]]), {}),
    "table": (tb.TableBandit(ARMS, 3 * CHANCES[0], noise_std=CHANCES[1]), {"known_noise": False}),
    "a table for each trial": (tb.TableBandit(ARMS, CHANCES, noise="bernoulli"), {}),
}
RULES = [None, tb.EstimateWithin(0.5, 0.1), tb.BestAction(0.7, 0.1)]


def assert_same_trials(bandit, policy, **options):
    options = {"rounds": 140, "trials": 200, "dtype": torch.float64} | options
    runs = both_engines(bandit, policy, **options)
    same = (runs[0].estimate - runs[1].estimate).abs().amax(-1) < 1e-7
    # While just d arms have been measured, LinGapE's leader can tie with its rival.
    assert same.double().mean() >= (0.97 if isinstance(policy, tb.LinGapE) else 1)
    if same.all():
        for field in ("mse", "mse_stderr", "regret", "regret_stderr", "trial_regret", "pulls"):
            close(*(getattr(run, field) for run in runs), 1e-7)
    if options.get("stop") is not None:
        for field in ("stop_time", "stopped", "answer", "wrong"):
            close(*(getattr(run, field)[same] for run in runs), 1e-7)
    return runs[0]


@pytest.mark.parametrize("stop", RULES, ids=name)
@pytest.mark.parametrize("policy", POLICIES, ids=name)
@pytest.mark.parametrize("case", CASES)
def test_engines_agree_trial_for_trial(case, policy, stop):
    bandit, options = CASES[case]
    run = assert_same_trials(bandit, policy, stop=stop, **options)
    if stop is not None and isinstance(policy, tb.LinGapE) and case == "linear":
        assert run.stopped.sum() > 100  # so that the trials were also regrouped


@pytest.mark.parametrize("policy", POLICIES, ids=name)
@pytest.mark.parametrize(
    "arms",
    [ARMS[:1], ARMS[:, :1], ARMS[:, :2] @ ARMS[:2], torch.cat([ARMS, 0 * ARMS[:1]])],
    ids=["one arm", "one feature", "a subspace", "a zero arm"],
)
def test_engines_agree_on_odd_arms(arms, policy):
    assert_same_trials(tb.LinearBandit(arms=arms), policy, stop=RULES[2], rounds=70, trials=70)


@pytest.mark.parametrize("policy", POLICIES[:4], ids=name)
def test_engines_break_the_ties_of_symmetric_arms_alike(policy):
    assert_same_trials(tb.TableBandit(torch.eye(4), [0.2, 0.5, 0.5, 0.1]), policy)


@pytest.mark.parametrize("policy", [tb.LinUCB(0.7), tb.Thompson(scale=0.4)], ids=name)
@pytest.mark.parametrize("case", ["sigma unknown", "table"])
def test_engines_agree_on_a_chosen_weight_of_exploration(case, policy):
    bandit, options = CASES[case]
    assert_same_trials(bandit, policy, **options)


def test_engines_agree_over_several_tiles_and_long_runs():
    arms, theta = soare(3, 0.5)
    bandit = tb.LinearBandit(arms=arms, theta=theta)
    assert_same_trials(bandit, tb.Thompson(), trials=2200, rounds=300)
    run = assert_same_trials(bandit, tb.LinGapE(), stop=tb.BestAction(0, 0.05), rounds=3000)
    assert run.stopped.all()


@pytest.mark.parametrize("regularizer", [1.0, 1e-4, 1e-10])
@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_updated_widths_stay_within_their_bound(engine, regularizer):
    request = {
        "bandit": tb.LinearBandit(arms=ARMS),
        "policy": tb.OFUL(),
        "regularizer": regularizer,
    }
    job = checked_job(**request, rounds=300, trials=64)
    player = TorchEngine(job, False, 1) if engine == "torch" else FusedEngine(job)
    player.prepare()
    source = player.streams(range(64))
    tile = player.start(source.truth(), source.live())
    drifts = []
    for stretch in source.rounds(1):
        tile.advance(*stretch)
        if engine == "torch":
            kept, root = tile._carry.widths.squares, tile._carry.fit.root
        else:
            kept = torch.from_numpy(tile._trials.squared_widths[0]).T
            root = torch.from_numpy(tile._trials.fit.columns[0]).permute(2, 1, 0)
        drifts.append((kept / (ARMS @ root).square().sum(-1) - 1).abs().max())
    assert max(drifts) < 1e-9
    assert (widths.plan_for(job).lifetime > 1) == (regularizer > 1e-10)


def test_updated_widths_give_the_pulls_of_fresh_ones():
    class Fresh(tb.OFUL):
        """Drivers keep widths only for OFUL itself."""

    options = {"rounds": 500, "trials": 50, "engine": "torch", "dtype": torch.float64}
    kept, fresh = (
        tb.simulate(tb.LinearBandit(arms=ARMS), policy, **options)
        for policy in (tb.OFUL(), Fresh())
    )
    close(kept.estimate, fresh.estimate)
    close(kept.pulls, fresh.pulls)
