"""Seeded runs and results.json still hold what commit f2092b6 gave.

The fixtures were recorded from that commit. Never record them again.
"""

import json
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import BALL_POLICIES, name

import torchband as tb
from torchband._cli.main import main

FIXTURES = Path(__file__).parent / "fixtures"
# Normals are drawn in float32, and their last bits depend on the processor.
TOLERANCE = {"rtol": 2e-4, "atol": 2e-5}

ARMS = [[1.0, 0.1, 0.0], [0.2, 0.9, -0.1], [-0.3, 0.2, 1.2], [0.7, 0.6, 0.3], [-0.5, 0.4, -0.6]]
THETA = [0.8, -0.3, 0.5]
MATRIX = [[2.0, 0.5, 0.0], [0.5, 1.0, -0.2], [0.0, -0.2, 0.7]]
ARM_POLICIES = [*BALL_POLICIES[1:], tb.FixedDesign([0.31, 0.23, 0.19, 0.17, 0.1]), tb.LinGapE()]
NOISES = {"uniform": "uniform", "rademacher": "rademacher", "resampled": [-1.0, 0.0, 0.5, 3.0]}
RULES = {"none": None, "estimate": tb.EstimateWithin(0.5, 0.1), "best": tb.BestAction(0.2, 0.1)}


def simulation(policy, arms=None, noise="gaussian", theta=None, **options):
    """Arguments of `simulate`."""
    if isinstance(policy, tb.OFUL) and arms is None:
        theta = [0.0] * 3  # its ties are then between mirror images, which have the same error
    bandit = tb.LinearBandit(3, theta=theta, arms=arms, noise_std=0.4, noise=noise)
    defaults = {"rounds": 14, "trials": 3, "seed": 7, "dtype": torch.float64}
    return {"bandit": bandit, "policy": policy} | defaults | options


def simulations():
    for actions, arms, policies in (("ball", None, BALL_POLICIES), ("arms", ARMS, ARM_POLICIES)):
        for policy, rule, sigma in product(policies, RULES, ("known", "unknown")):
            options = {"stop": RULES[rule], "known_noise": sigma == "known"}
            # Greedy on the ball amplifies rounding, so it plays few rounds.
            if rule != "none" and not (isinstance(policy, tb.GreedyOFU) and arms is None):
                options["rounds"] = 150
            yield f"{actions}-{name(policy)}-{rule}-{sigma}", simulation(policy, arms, **options)
        for kind, noise in NOISES.items():
            options = {"noise": noise, "stop": RULES["estimate"], "rounds": 150}
            yield f"{actions}-{kind}", simulation(tb.Uniform(), arms, **options)
        yield f"{actions}-matrix", simulation(tb.Thompson(), arms, regularizer=MATRIX)
        yield f"{actions}-float32", simulation(tb.Thompson(), arms, dtype=torch.float32)
        yield f"{actions}-theta", simulation(tb.Thompson(), arms, theta=THETA, seed=2**40)
        yield f"{actions}-many-trials", simulation(tb.Uniform(), arms, trials=2100)
    yield "ball-long", simulation(tb.Uniform(), rounds=1000)
    yield "ball-Orthogonal-matrix", simulation(tb.Orthogonal(), regularizer=MATRIX)


def digest(arguments, engine):
    """The last value of each curve, and the end of the last trials."""
    run = tb.simulate(**arguments, engine=engine)
    found = {curve: getattr(run, curve)[-1] for curve in ("mse", "mse_stderr", "regret")}
    found["theta"] = run.theta[-1]
    mirrored = isinstance(arguments["policy"], tb.OFUL) and run.bandit.arms is None
    if not mirrored:
        found["estimate"] = run.estimate[-1]
    if run.pulls is not None:
        found["pulls"] = run.pulls
    if run.stop_time is not None:
        found |= {"stop_time": run.stop_time, "stopped": run.stopped, "wrong": run.wrong}
        if not mirrored:
            found["answer"] = run.answer[-1]
    return {field: value.tolist() for field, value in found.items()}


def experiments():
    for actions, arms, policies in (("ball", None, BALL_POLICIES), ("arms", ARMS, ARM_POLICIES)):
        for index, policy in enumerate(policies):
            rule = RULES["estimate" if index % 2 else "best"]
            noise_std = None if index % 3 == 2 else 0.4
            options = {"dim": 3, "arms": arms, "noise_std": noise_std, "stop": rule, "seed": 5}
            yield f"experiment-{actions}-{name(policy)}", {"policy": policy} | options


def trace(arguments):
    """Single and batched asks, after rows that leave no ties."""
    experiment = tb.Experiment(**arguments, regularizer=MATRIX)
    noise = iter(0.5 * np.sin(np.arange(100.0) ** 2))

    def tell(rows):
        experiment.tell(rows, [np.dot(row, THETA) + next(noise) for row in rows])

    tell(ARMS * 12)
    asked = []
    for count in (1, 3, 1):
        rows = experiment.ask(count).tolist()
        tell(rows)
        asked += rows
    return {
        "asked": asked,
        "estimate": experiment.estimate.tolist(),
        "answer": torch.as_tensor(experiment.answer).tolist(),
        "accuracy": experiment.accuracy,
        "done": experiment.done,
    }


def assert_holds(actual, recorded, path="result"):
    """`actual` has all that was recorded, and may have more keys."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert key in actual, f"{path} lacks {key!r}"
            assert_holds(actual[key], value, f"{path}[{key!r}]")
    elif isinstance(recorded, list):
        assert len(actual) == len(recorded), path
        for index, value in enumerate(recorded):
            assert_holds(actual[index], value, f"{path}[{index}]")
    else:
        assert type(actual) is type(recorded), path
        if isinstance(recorded, float):
            np.testing.assert_allclose(actual, recorded, err_msg=path, **TOLERANCE)
        else:
            assert actual == recorded, path


SIMULATIONS = dict(simulations())
EXPERIMENTS = dict(experiments())


@pytest.fixture(scope="module")
def recorded():
    return json.loads((FIXTURES / "seeded_f2092b6.json").read_text(encoding="utf-8"))


def test_every_recorded_run_is_replayed(recorded):
    assert set(recorded) == {*SIMULATIONS, *EXPERIMENTS}


@pytest.mark.parametrize("engine", ["torch", "auto"])
@pytest.mark.parametrize("case", SIMULATIONS)
def test_a_seeded_simulation_keeps_its_trials(recorded, case, engine):
    assert_holds(digest(SIMULATIONS[case], engine), recorded[case])


@pytest.mark.parametrize("case", EXPERIMENTS)
def test_a_seeded_experiment_keeps_its_asks(recorded, case):
    assert_holds(trace(EXPERIMENTS[case]), recorded[case])


RESULTS_COMMAND = (
    "simulate --theta 0.8,-0.3,0.5 --noise-std 0.2 --rounds 12 --trials 8 --seed 3 "
    "--policy orthogonal --policy greedy-ofu --stop estimate --epsilon 0.2 --delta 0.1"
)


def test_results_json_holds_all_that_version_1_held(tmp_path):
    assert main([*RESULTS_COMMAND.split(), "--out", str(tmp_path)]) == 0
    written = json.loads((tmp_path / "results.json").read_text(encoding="utf-8"))
    expected = json.loads((FIXTURES / "results_v1.json").read_text(encoding="utf-8"))
    assert written["format_version"] >= expected.pop("format_version")
    if find_spec("numba") is None:
        for policy in expected["policies"].values():
            policy["engine"] = "torch"
    assert_holds(written, expected)
