import os
import signal
import subprocess
import sys
from functools import partial

import pytest
import torch
from helpers import Alternating, close, name

import torchband as tb
from torchband._simulation.request import checked_job
from torchband._simulation.streams import Streams

RESIDUALS = torch.tensor([-1.0, 0.0, 0.5, 7.0])
NOISES = ["gaussian", "uniform", "rademacher", RESIDUALS]
MATRIX = [[2.0, 1, 0], [1, 2, 0], [0, 0, 0.5]]


def drawn(bandit, policy, rounds, trials, device="cpu"):
    options = {"regularizer": 1, "seed": 0, "device": device, "dtype": torch.float64}
    job = checked_job(bandit=bandit, policy=policy, rounds=rounds, trials=trials, **options)
    streams = Streams(job, range(trials))
    _, noise, normals = zip(*streams.rounds(8), strict=True)
    return streams.truth().theta.cpu(), torch.cat(noise).cpu(), torch.cat(normals).cpu()


def plain_trial(policy, theta, noise, normals, prior):
    """One trial with a dense solve in every round."""
    dim, identity = len(theta), torch.eye(len(theta), dtype=torch.float64)
    gram, moment, estimate, errors, regrets = prior.clone(), 0 * theta, 0 * theta, [], []
    for step, (eta, draw) in enumerate(zip(noise, normals, strict=True)):
        if isinstance(policy, tb.Uniform):
            x = draw / draw.norm()
        elif step < dim:
            x = identity[step]
        elif isinstance(policy, tb.GreedyOFU) or step % dim == 0:
            x = aim = estimate / estimate.norm()
        else:
            mirror = aim + aim[0].sign() * identity[0]
            x = (identity - 2 * mirror.outer(mirror) / (mirror @ mirror))[step % dim]
        gram, moment = gram + x.outer(x), moment + x * (x @ theta + eta)
        estimate = torch.linalg.solve(gram, moment)
        errors.append((estimate - theta).square().sum())
        regrets.append(theta.norm() - x @ theta)
    return estimate, torch.stack(errors), torch.stack(regrets).cumsum(0)


@pytest.mark.parametrize("policy", [tb.Orthogonal(), tb.GreedyOFU(), tb.Uniform()], ids=name)
@pytest.mark.parametrize(
    "prior", [2 * torch.eye(3), torch.tensor(MATRIX)], ids=["number", "matrix"]
)
def test_contract_torch_engine_equals_a_plain_loop(device, policy, prior):
    bandit, options = tb.LinearBandit(3), {"rounds": 20, "trials": 3, "device": device}
    run = tb.simulate(
        bandit, policy, regularizer=prior, engine="torch", dtype=torch.float64, **options
    )
    theta, noise, normals = drawn(bandit, policy, **options)
    trials = [
        plain_trial(policy, theta[i], noise[:, i], normals[..., i], prior.double())
        for i in range(3)
    ]
    estimates, errors, regrets = map(torch.stack, zip(*trials, strict=True))
    close(run.estimate, estimates, 1e-8)
    close(run.mse, errors.mean(0), 1e-8)
    close(run.mse_stderr, errors.std(0) / 3**0.5, 1e-8)
    close(run.regret, regrets.mean(0), 1e-8)


def both_engines(bandit, policy, **options):
    runs = [tb.simulate(bandit, policy, engine=engine, **options) for engine in ("torch", "fused")]
    assert [run.engine for run in runs] == ["torch", "fused"]
    return runs


@pytest.mark.parametrize("policy", [tb.Orthogonal(), tb.Thompson(), tb.Uniform()], ids=name)
@pytest.mark.parametrize(
    ("dim", "noise", "options"),
    [
        (1, NOISES[0], {}),
        (2, NOISES[1], {"known_noise": False}),
        (3, NOISES[2], {"regularizer": MATRIX}),
        (12, NOISES[3], {"regularizer": 0.3}),
    ],
)
def test_engines_agree_trial_for_trial(policy, dim, noise, options):
    bandit = tb.LinearBandit(dim, noise=noise, noise_std=0.7)
    runs = both_engines(bandit, policy, rounds=150, trials=1100, dtype=torch.float64, **options)
    for field in ("theta", "estimate", "mse", "mse_stderr", "regret"):
        close(*(getattr(run, field) for run in runs), 1e-7)


@pytest.mark.parametrize("noise", NOISES, ids=name)
def test_engines_agree_on_greedy_until_it_amplifies_rounding(noise):
    def differences(rounds):
        options = {"rounds": rounds, "trials": 1100, "dtype": torch.float64}
        first, second = both_engines(tb.LinearBandit(4, noise=noise), tb.GreedyOFU(), **options)
        return (first.estimate - second.estimate).abs().amax(-1)

    assert differences(7).max() < 1e-9
    assert differences(36).quantile(0.7) < 1e-9


@pytest.mark.parametrize("known_noise", [True, False])
def test_engines_agree_on_ofuls_curves(known_noise):
    """Its optimum is tied in early rounds, and the engines may break ties differently."""
    options = {"rounds": 100, "trials": 2000, "regularizer": MATRIX, "known_noise": known_noise}
    first, second = both_engines(tb.LinearBandit(3, noise_std=2), tb.OFUL(0.2, 0.5), **options)
    assert ((first.mse - second.mse).abs() < 4 * first.mse_stderr.hypot(second.mse_stderr)).all()
    assert first.regret[-1].item() == pytest.approx(second.regret[-1].item(), rel=0.05)


def test_float32_plays_the_same_trials():
    options = {"rounds": 300, "trials": 100}
    exact = tb.simulate(tb.LinearBandit(4), tb.Uniform(), dtype=torch.float64, **options)
    for run in both_engines(tb.LinearBandit(4), tb.Uniform(), **options):
        assert run.estimate.dtype == torch.float32
        close(run.estimate, exact.estimate, 1e-5)


def test_a_large_theta_costs_no_digits():
    bandit = tb.LinearBandit(theta=[3e3, 4e3], noise_std=0.01)
    for run in both_engines(bandit, tb.Orthogonal(), rounds=2000, trials=500, regularizer=1e-9):
        assert abs(run.mse[-1] - 2e-7) < 4 * run.mse_stderr[-1]


@pytest.mark.parametrize("noise", NOISES, ids=name)
def test_noise_is_centred_and_scaled(noise):
    _, values, _ = drawn(tb.LinearBandit(1, noise=noise, noise_std=3), tb.Uniform(), 200, 1000)
    assert abs(values.mean()) < 4 * 3 / values.numel() ** 0.5
    assert values.std() == pytest.approx(3, rel=0.01)


def test_policies_are_told_half_the_range_of_residuals():
    constant = tb.LinearBandit(1, noise=RESIDUALS).subgaussian_constant
    assert constant == pytest.approx(4 / RESIDUALS.std(correction=0).item())


@pytest.mark.parametrize(
    ("policy", "trials", "mse", "regret"),
    [
        (tb.Orthogonal(), 40_000, [0.080892, 0.024777, 0.008308], 2410),
        (tb.OFUL(), 6000, [0.110, 0.047, 0.023], 420),
        (tb.Thompson(), 10_000, [0.151, 0.081, 0.047], 280),
    ],
    ids=name,
)
def test_the_papers_experiment(policy, trials, mse, regret):
    """Orthogonal's values are exact, and the others from independent NumPy runs, to about 2%."""
    run = tb.simulate(tb.LinearBandit(5), policy, rounds=3000, trials=trials)
    tolerance = 0.01 if isinstance(policy, tb.Orthogonal) else 0.05
    assert run.mse[[299, 999, 2999]].tolist() == pytest.approx(mse, rel=tolerance)
    assert run.regret[-1].item() == pytest.approx(regret, rel=tolerance)


def test_greedy_stays_on_a_plateau():
    run = tb.simulate(tb.LinearBandit(5), tb.GreedyOFU(), rounds=3000, trials=40_000)
    assert 0.45 < run.mse[2999] < run.mse[299] < 0.70


@pytest.mark.parametrize("policy", [tb.Thompson(), Alternating()], ids=name)
def test_contract_seeds(device, policy):
    def estimate(seed, trials=8):
        options = {"rounds": 10, "trials": trials, "seed": seed, "device": device}
        return tb.simulate(tb.LinearBandit(theta=[1.0, 0.0]), policy, **options).estimate

    before = torch.get_rng_state()
    assert torch.equal(estimate(1), estimate(1))
    assert len({estimate(seed)[0, 0].item() for seed in (1, 2, 1 + 2**32)}) == 3
    assert len(estimate(1, 3000).unique(dim=0)) == 3000
    close(estimate(1, 3000)[:8], estimate(1), 1e-5)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_threads_change_nothing(engine):
    threads, runs = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            options = {"rounds": 40, "trials": 50_000, "engine": engine}
            runs.append(tb.simulate(tb.LinearBandit(3), tb.GreedyOFU(), **options))
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(runs[0].mse, runs[1].mse)


def test_one_trial_with_its_own_theta():
    for run in both_engines(tb.LinearBandit(theta=[[2.0]]), tb.Orthogonal(), rounds=1, trials=1):
        close(run.theta, [[2.0]])
        close(run.mse, (run.estimate[0] - 2) ** 2, 1e-6)
        assert run.mse_stderr.isinf().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": 0}, "trials must be at least 1, got 0"),
        ({"rounds": 2.5}, "rounds must be an integer"),
        ({"dtype": torch.float16}, "dtype must be"),
        ({"device": "cuda:99"}, "device must be"),
        ({"regularizer": 0}, "regularizer must be positive definite"),
        ({"regularizer": 1e-14}, "regularizer must not vanish"),
        ({"engine": "fused", "policy": Alternating()}, "does not apply.*got Alternating"),
        ({"engine": "fused", "compile": True}, "compile=True is for the torch engine"),
        ({"policy": tb.Orthogonal}, "policy must be an instance"),
        ({"bandit": tb.LinearBandit(theta=torch.ones(3, 2))}, "trials must equal the 3 rows"),
        ({"bandit": tb.LinearBandit(2, noise_std=1e30)}, "overflow"),
        ({"trials": 10**13}, r"needs about [\d,.]+ GB.*trials="),
        ({"rounds": 10**13}, r"needs about [\d,.]+ GB.*rounds="),
        ({"bandit": tb.LinearBandit(10**7)}, r"needs about [\d,.]+ GB.*dim="),
    ],
)
def test_bad_requests(options, message):
    request = {"bandit": tb.LinearBandit(2), "policy": tb.GreedyOFU(), "rounds": 5, "trials": 2}
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        tb.simulate(**request | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "dim must be given"),
        ({"dim": 3, "theta": [1, 2]}, r"theta must have shape \(3,\)"),
        ({"theta": [1, 2], "arms": torch.eye(3)}, r"arms must have shape \(K, 2\)"),
        ({"dim": 1, "noise": "cauchy"}, "noise must be one of"),
        ({"dim": 1, "noise": [2.0, 2.0]}, "two different residuals"),
        ({"dim": 1, "noise_std": -1}, "noise_std must not be negative"),
    ],
)
def test_bad_bandits(options, message):
    with pytest.raises(ValueError, match=message):
        tb.LinearBandit(**options)


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_a_terminal_shows_progress_and_ctrl_c_ends_the_run(engine):
    termios = pytest.importorskip("termios", reason="needs a POSIX terminal")
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    flags = f"simulate --rounds 5000000 --trials 4000 --dim 9 --engine {engine}".split()
    # A shell's background jobs inherit a Ctrl-C that is ignored.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    command = [sys.executable, "-m", "torchband", *flags]
    with subprocess.Popen(command, stderr=terminal, preexec_fn=listen) as process:
        os.close(terminal)
        try:
            shown = b""
            while b"%|" not in shown:
                shown += os.read(screen, 1024)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=60) == 130
        finally:
            process.kill()
            os.close(screen)
