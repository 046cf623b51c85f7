import pytest
import torch
from helpers import BALL_POLICIES, Alternating, close, name
from test_simulate import NOISES, both_engines, drawn

import torchband as tb

RULES = [tb.EstimateWithin(0.5, 0.1), tb.BestAction(0.3, 0.1)]


def loss(rule, run):
    theta, answer = run.theta.double(), run.answer.double()
    if isinstance(rule, tb.EstimateWithin):
        return (answer - theta).square().sum(-1)
    return theta.norm(dim=-1) - (answer * theta).sum(-1)


@pytest.mark.parametrize("rule", RULES, ids=name)
@pytest.mark.parametrize("policy", [tb.Orthogonal(), tb.Uniform(), tb.OFUL()], ids=name)
@pytest.mark.parametrize(
    ("noise", "known"), [*((n, True) for n in NOISES), ("gaussian", False)], ids=name
)
def test_error_rate(rule, policy, noise, known):
    bandit = tb.LinearBandit(3, noise=noise)
    run = tb.simulate(bandit, policy, rounds=30_000, trials=1000, stop=rule, known_noise=known)
    wrong = run.stopped & (loss(rule, run) > rule.epsilon)
    assert run.stopped.double().mean() >= 0.95
    assert wrong.double().mean() <= rule.delta
    assert torch.equal(wrong, run.wrong)


@pytest.mark.parametrize("rule", RULES, ids=name)
@pytest.mark.parametrize("norm", [0, 100])
@pytest.mark.parametrize("known", [True, False])
def test_error_rate_at_any_norm(rule, norm, known):
    bandit = tb.LinearBandit(theta=[0.6 * norm, 0.8 * norm, 0])
    run = tb.simulate(
        bandit, tb.Orthogonal(), rounds=9000, trials=1000, stop=rule, known_noise=known
    )
    assert run.stopped.all()
    assert (loss(rule, run) > rule.epsilon).double().mean() <= rule.delta


def test_error_rate_under_thompson():
    rule = tb.EstimateWithin(4.0, 0.1)
    run = tb.simulate(tb.LinearBandit(3), tb.Thompson(), rounds=30_000, trials=500, stop=rule)
    assert run.stopped.double().mean() >= 0.95
    assert (run.stopped & (loss(rule, run) > 4)).double().mean() <= 0.1


def mean_stop_time(rule, bandit=None, **options):
    bandit = bandit or tb.LinearBandit(5)
    run = tb.simulate(bandit, tb.Orthogonal(), rounds=10**5, trials=256, stop=rule, **options)
    assert run.stopped.all()
    return run.stop_time.double().mean().item()


def test_stopping_times():
    assert mean_stop_time(tb.EstimateWithin(0.01, 0.05)) < 8700
    assert mean_stop_time(tb.BestAction(0.01, 0.05)) < 4700


def test_unknown_noise_costs_little_in_any_units():
    base = mean_stop_time(tb.EstimateWithin(0.01, 0.05), known_noise=False)
    assert base < 9500
    for norm, unit in ((100, 1), (1, 1e3), (1, 1e-3)):
        bandit = tb.LinearBandit(theta=[norm * unit, 0, 0, 0, 0], noise_std=unit)
        rule = tb.EstimateWithin(0.01 * unit**2, 0.05)
        assert mean_stop_time(rule, bandit, known_noise=False) == pytest.approx(base, rel=0.01)


@pytest.mark.parametrize("rule", RULES, ids=name)
@pytest.mark.parametrize("policy", [BALL_POLICIES[i] for i in (0, 3, 4)], ids=name)
@pytest.mark.parametrize("known", [True, False])
def test_engines_stop_the_same_trials(rule, policy, known):
    options = {"rounds": 260, "trials": 150, "stop": rule, "known_noise": known}
    runs = both_engines(tb.LinearBandit(3, noise_std=0.4), policy, dtype=torch.float64, **options)
    assert runs[0].stopped.any()
    for field in ("stop_time", "stopped", "answer", "estimate", "mse", "mse_stderr", "regret"):
        close(*(getattr(run, field) for run in runs), 1e-7)


@pytest.mark.parametrize("rule", RULES, ids=name)
@pytest.mark.parametrize("noise_std", [1.0, None])
def test_an_experiment_certifies_what_simulate_does(rule, noise_std):
    bandit, policy = tb.LinearBandit(2), tb.Orthogonal()
    options = {"stop": rule, "known_noise": noise_std is not None, "dtype": torch.float64}
    run = tb.simulate(bandit, policy, rounds=2000, trials=1, **options)
    theta, noise, _ = drawn(bandit, policy, int(run.stop_time), 1)
    experiment = tb.Experiment(policy, dim=2, noise_std=noise_std, stop=rule)
    first = None
    for eta in noise[:, 0]:
        x = experiment.ask()
        experiment.tell(x, x @ theta[0] + eta)
        first = first or (experiment.count if experiment.done else None)
    close(experiment.answer, run.answer[0], 1e-8)
    assert 0 <= run.stop_time - first <= 2 * first**0.5


def test_the_certified_regret_is_the_worst_over_the_confidence_ball(randn):
    for norm in (0.01, 0.2, 3.0):
        rules = (tb.BestAction(0.2, 0.1), tb.EstimateWithin(0.2 + 0.2**2 / 4, 0.1))  # one ρ
        regret, error = (tb.Experiment(tb.Uniform(), dim=2, noise_std=1, stop=r) for r in rules)
        for experiment in (regret, error):
            experiment.tell(torch.eye(2).repeat(50, 1), torch.tensor([norm, 0]).double().repeat(50))
        edge = error.answer + error.accuracy**0.5 * torch.nn.functional.normalize(randn(20_000, 2))
        worst = (edge.norm(dim=-1) - edge @ regret.answer).max().item()
        assert regret.accuracy == pytest.approx(worst, rel=1e-4)


@pytest.mark.parametrize("policy", [tb.Uniform(), Alternating()], ids=name)
def test_contract_curves_freeze_after_a_stop(device, policy):
    options = {"trials": 64, "stop": RULES[1], "device": device, "engine": "torch"}
    run = tb.simulate(tb.LinearBandit(2), policy, rounds=10**5, **options)
    last = int(run.stop_time.max())
    assert run.stopped.all()
    assert len(run.stop_time.unique()) > 1
    close(
        run.mse[last - 1 :],
        (run.estimate - run.theta).square().sum(-1).mean().expand(10**5 - last + 1),
        1e-5,
    )
    assert run.regret[-1] == run.regret[last - 1] > run.regret[last - 2]


def test_greedy_reaches_the_budget():
    run = tb.simulate(tb.LinearBandit(5), tb.GreedyOFU(), rounds=503, trials=64, stop=RULES[0])
    assert not run.stopped.any()
    assert (run.stop_time == 503).all()
    assert torch.equal(run.answer, run.estimate)


def test_noiseless_rewards_certify_only_what_was_measured():
    class OneDirection(tb.Policy):
        def act(self, state, context):
            return context.actions.best(context.estimate * 0 + torch.tensor([0.3, 0.7])), state

    bandit, options = (
        tb.LinearBandit(2, noise_std=0),
        {"rounds": 400, "trials": 4, "stop": RULES[0]},
    )
    assert not tb.simulate(bandit, OneDirection(), **options).stopped.any()
    for run in both_engines(bandit, tb.GreedyOFU(), **options):
        assert (run.stop_time == 2).all()
        close(run.answer, run.theta, 1e-6)


def test_bad_rules():
    request = {"policy": tb.Uniform(), "rounds": 5, "trials": 2}
    with pytest.raises(ValueError, match="epsilon must be positive"):
        tb.EstimateWithin(0, 0.1)
    with pytest.raises(ValueError, match="delta must lie"):
        tb.BestAction(0.1, 1)
    with pytest.raises(ValueError, match="on the unit ball, must be positive"):
        tb.simulate(tb.LinearBandit(2), stop=tb.BestAction(0, 0.1), **request)
    with pytest.raises(ValueError, match="noise must be 'gaussian'"):
        tb.simulate(
            tb.LinearBandit(2, noise="uniform"), stop=RULES[0], known_noise=False, **request
        )
