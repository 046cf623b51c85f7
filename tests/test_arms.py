import pytest
import torch
from helpers import Alternating, close, name, soare

import torchband as tb

EXACT = tb.BestAction(0, 0.05)


def identify(arms, theta, policy=None, stop=EXACT, **options):
    bandit = tb.LinearBandit(arms=arms, theta=theta, noise_std=options.pop("noise_std", 1))
    options = {"rounds": 3000, "trials": 50, **options}
    return tb.simulate(bandit, policy or tb.LinGapE(), stop=stop, **options)


@pytest.mark.parametrize(
    "policy",
    [tb.GreedyOFU(), tb.OFUL(), tb.Thompson(), tb.Uniform(), tb.LinGapE(), Alternating()],
    ids=name,
)
def test_contract_regret_matches_the_pulls(device, policy):
    arms, theta = soare(3, angle=0.8)
    run = identify(arms, theta, policy, stop=None, rounds=60, device=device)
    close(run.pulls.sum(), 60)
    close(run.regret[-1], run.pulls.cpu() @ (2 - arms @ theta))
    assert run.estimate.dtype == torch.float32


def test_oful_is_linucb(randn):
    arms = randn(30, 3)
    experiment = tb.Experiment(tb.OFUL(), arms=arms, noise_std=1)
    experiment.tell(randn(9, 3), randn(9))
    region = experiment.ridge.confidence_set(noise_std=1, delta=0.05, norm_bound=1, method="paper")
    close(experiment.ask(), arms[region.upper_bound(arms).argmax()])


def test_uniform_and_fixed_design_pull_their_shares():
    uniform = identify(torch.eye(4), [1, 0, 0, 0], tb.Uniform(), None, rounds=100, trials=400)
    assert uniform.pulls.tolist() == pytest.approx([25] * 4, abs=4 * (100 * 3 / 16 / 400) ** 0.5)
    fixed = identify(torch.eye(4), [1, 0, 0, 0], tb.FixedDesign([5, 0, 3, 2]), None, rounds=100)
    close(fixed.pulls, [50, 0, 30, 20])


def test_soare_takes_little_over_twice_the_lower_bound():
    run = identify(*soare(2), stop=tb.BestAction(0, 0.01), rounds=20_000, trials=200)
    assert run.stopped.all()
    assert (run.answer != 0).double().mean() <= 0.01
    assert 991 < run.stop_time.double().mean() < 2200


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("stop", [tb.BestAction(0.2, 0.2), tb.EstimateWithin(0.5, 0.2)], ids=name)
def test_error_rate_on_random_parameters(randn, known, stop):
    arms = torch.nn.functional.normalize(randn(6, 3))
    run = identify(arms, None, stop=stop, known_noise=known, trials=300, noise_std=0.5)
    theta = run.theta.double()
    if isinstance(stop, tb.BestAction):
        loss = (theta @ arms.T).amax(-1) - (arms[run.answer] * theta).sum(-1)
    else:
        loss = (run.answer - theta).square().sum(-1)
    assert run.stopped.all()
    assert (loss > stop.epsilon).double().mean() <= stop.delta


@pytest.mark.parametrize(
    ("arms", "theta", "best"),
    [
        ([[1, 2]], [1, 1], {0}),
        ([[1, 0], [0, 1], [1, 0]], [1, 0], {0, 2}),
        ([[1, 0], [0, 0], [0, 1]], [-1, -1], {1}),
        ([[1, 1, 0], [2, 2, 0], [0, 0, 1]], [1, 0, 1], {1}),
        ([[1e-4, 0], [0, 1e4], [1e-4, 1e4]], [1e4, -1e-4], {0}),
        ([[1, 2020, 3e5], [1, 2021, 3e5], [1, 2020, 4e5], [1, 2022, 2e5]], [-2e3, 1, -1e-5], {3}),
    ],
    ids=["one arm", "duplicates", "zero arm", "no span", "lengths", "raw units"],
)
def test_awkward_sets(arms, theta, best):
    run = identify(arms, theta)
    assert run.stopped.all()
    assert set(run.answer.tolist()) <= best


def test_units_do_not_move_the_stopping_time(randn):
    arms, theta, units = randn(6, 3), randn(3), torch.tensor([1e-5, 1, 1e5]).double()
    stop = tb.BestAction(0.3, 0.05)
    plain, rescaled = (
        identify(arms, theta, stop=stop),
        identify(arms * units, theta / units, stop=stop),
    )
    assert plain.stopped.all()
    assert (plain.stop_time == rescaled.stop_time).double().mean() > 0.9


def test_ties_end_on_the_budget_unless_epsilon_is_positive():
    tied = identify(torch.eye(2), [1, 1], stop=tb.BestAction(0, 1e-4), rounds=400)
    assert not tied.stopped.any()
    assert (tied.stop_time == 400).all()
    assert identify(torch.eye(3), [1, 1, 0], stop=tb.BestAction(0.5, 0.05)).stopped.all()


@pytest.mark.parametrize(
    ("arms", "policy", "stop", "message"),
    [
        (torch.eye(2), tb.Orthogonal(), None, "FixedDesign"),
        (None, tb.LinGapE(), None, "needs a finite set of arms"),
        (torch.eye(2), tb.FixedDesign([1, 1, 1]), None, "needs 3 arms.*got 2"),
        (torch.zeros(2, 2), tb.Uniform(), None, "only zeros"),
        (torch.ones(2, 2), tb.Uniform(), tb.EstimateWithin(1, 0.1), "span all 2 dimensions"),
    ],
)
def test_mismatches(arms, policy, stop, message):
    with pytest.raises(ValueError, match=message):
        identify(arms, [1, 0], policy, stop)
    with pytest.raises(ValueError, match=message):
        tb.Experiment(policy, dim=2, arms=arms, stop=stop).ask()


def information(arms, weights):
    return arms.T @ (arms * weights.unsqueeze(-1))


@pytest.mark.parametrize(
    ("degree", "log_det", "support", "trace"),
    [(2, -1.9095425, [-1, 0, 1], 8), (3, -5.2746008, [-1, -0.447214, 0.447214, 1], 37.520259)],
)
def test_polynomial_designs(degree, log_det, support, trace):
    grid = torch.linspace(-1, 1, 20_001, dtype=torch.float64)
    arms = grid.unsqueeze(-1) ** torch.arange(degree + 1)
    weights = tb.optimal_design(arms).weights
    close(information(arms, weights).logdet(), log_det, 1e-7)
    close(grid[weights > 0], support, 1e-4)
    close(information(arms, tb.optimal_design(arms, "A").weights).inverse().trace(), trace, 1e-7)


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_designs_are_certified_sparse_and_roundable(randn, criterion):
    arms = randn(2000, 6) * torch.tensor([1e-2, 1, 1, 1, 10, 1e3])
    design = tb.optimal_design(arms, criterion)
    covariance = information(arms, design.weights).inverse()
    leverage = (arms @ covariance * arms).sum(-1).max() / 6
    if criterion == "A":
        leverage = (arms @ covariance).square().sum(-1).max() / covariance.trace()
    assert 1 / leverage + 1e-7 >= design.efficiency >= 0.9999
    assert (design.weights > 0).sum() <= 22
    for n in (6, 7, 30, 1001):
        counts = design.round(n)
        assert counts.sum() == n
        assert torch.linalg.matrix_rank(arms[counts > 0]) == 6
    with pytest.raises(ValueError, match="n must be at least 6"):
        design.round(5)


def test_designs_for_arms_that_do_not_span():
    arms = [[1, 1, 0], [2, 2, 0], [0, 0, 1], [0, 0, 0]]
    close(tb.optimal_design(arms).weights, [0, 0.5, 0.5, 0])
    with pytest.raises(ValueError, match="span all 3"):
        tb.optimal_design(arms, "A")
