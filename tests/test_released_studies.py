"""Seeded runs and saved studies still hold what commit 871a63d gave.

The fixtures were recorded from that commit. Never record them again.
"""

import json

import numpy as np
import pytest
import torch
from test_released import ARMS, FIXTURES, THETA, assert_holds, digest

import torchband as tb

LEVELS = {"tin": ["steel", "glass", "clay"], "fan": [False, True], "oven": [160, 180, 200]}
MEANS = [0.9, 0.1, 0.4, 0.6, -0.5]
RULES = {
    "probably-best": tb.ProbablyBest(0.1, 0.05),
    "fixed-misfit": tb.ProbablyBest(0.1, 0.05, misfit=0.5, prior_precision=0.2),
    "no-misfit": tb.ProbablyBest(0.1, 0.05, misfit=0),
    "model-free": tb.ModelFreeBest(0.3, 0.05),
}
STUDIES = {
    "linear": {"terms": "linear"},
    "known-noise": {"terms": "linear", "noise_std": 1.0, "minimize": True, "seed": 4},
    "quadratic": {"terms": "quadratic", "seed": 1},
    "formula": {"terms": "tin + fan * log(oven)", "seed": 2},
    "model-free": {"terms": "linear", "stop": "model-free", "noise_std": 1.0},
    "bounded": {"terms": "linear", "stop": "model-free", "bounds": (0, 40)},
}


def simulations():
    common = {"rounds": 120, "trials": 4, "seed": 3, "dtype": torch.float64}
    table = tb.TableBandit(ARMS, MEANS, noise_std=0.3)
    for name, rule in RULES.items():
        for sigma in "known", "unknown":
            options = {"stop": rule, "known_noise": sigma == "known"}
            yield f"{name}-{sigma}", {"bandit": table, "policy": tb.TopTwo()} | options | common
    ball = tb.LinearBandit(3, theta=THETA, noise_std=0.3)
    for rule in tb.ProbablyWithin(0.1, 0.05), tb.ProbablyBest(0.05, 0.05, prior_precision=0.5):
        options = {"stop": rule, "known_noise": False}
        case = f"ball-{type(rule).__name__}"
        yield case, {"bandit": ball, "policy": tb.Orthogonal()} | options | common


def measured(rows, first):
    mean = 2 * (rows["tin"] == "glass") + rows["fan"] + 20 - ((rows["oven"] - 185) / 20) ** 2
    return rows.assign(y=mean + 1.4 * np.sin(np.arange(first, first + len(rows)) ** 2))


def begun(options, batches=3):
    """With one ask still pending, and one row at a setting that is no candidate."""
    study = tb.Study(LEVELS, "y", epsilon=0.7, **options)
    study.tell({"tin": "clay", "fan": True, "oven": 171, "y": 20.25})
    for _ in range(batches):
        study.tell(measured(study.ask(5), study.count))
    study.ask(1)
    return study


def study_trace(study):
    steps = []
    for size in 1, 6, 6, 6:
        asked = study.ask(size)
        study.tell(measured(asked, study.count))
        step = {"asked": asked.to_dict("list"), "best": study.best, "done": study.done}
        steps.append(step | {"accuracy": study.accuracy if step["done"] else None})
    ranking = study.ranking().head(4).to_dict("list")
    return {"steps": steps, "ranking": ranking, "pending": study.pending.to_dict("list")}


def experiment_trace(rule):
    experiment = tb.Experiment(tb.TopTwo(), arms=ARMS, stop=rule, seed=2)
    arms = []
    for _ in range(12):
        x = experiment.ask(3)
        noise = 0.4 * np.sin(np.arange(len(arms), len(arms) + 3) ** 2)
        arms += experiment.arm
        experiment.tell(x, np.take(MEANS, experiment.arm) + noise)
    posterior = {
        name: value.tolist() for name, value in experiment.arm_posterior()._asdict().items()
    }
    return {"arms": arms, "accuracy": experiment.accuracy, "posterior": posterior}


SIMULATIONS = dict(simulations())


@pytest.fixture(scope="module")
def recorded():
    return json.loads((FIXTURES / "seeded_871a63d.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("case", SIMULATIONS)
def test_a_seeded_simulation_keeps_its_trials(recorded, case):
    assert_holds(digest(SIMULATIONS[case], "auto"), recorded[f"simulation-{case}"])


@pytest.mark.parametrize("case", RULES)
def test_a_seeded_experiment_keeps_its_asks(recorded, case):
    assert_holds(experiment_trace(RULES[case]), recorded[f"experiment-{case}"])


@pytest.mark.parametrize("case", STUDIES)
def test_a_seeded_study_keeps_its_asks(recorded, case):
    assert_holds(study_trace(begun(STUDIES[case])), recorded[f"study-{case}"])


@pytest.mark.parametrize("case", ["midway", "done"])
def test_a_saved_study_goes_on_as_it_did(recorded, case):
    study = tb.Study.load(FIXTURES / f"study_{case}_v1.pt")
    assert study.done == (case == "done")
    assert_holds(study_trace(study), recorded[f"saved-{case}"])
