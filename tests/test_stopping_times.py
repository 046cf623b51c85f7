"""Each engine stops each trial in the very round, and on the answer, of docs/guarantees.md.

Rules are asked only every √t rounds, which would hide a threshold that is slightly wrong. So ε
is put a hair to either side of the least value at which the first trial stops at all.
"""

from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
import torch
import transcription as page
from scipy.optimize import brentq

import torchband as tb

TRIALS, ROUNDS, SEED = 6, 125, 11
NOISE_STD, DELTA = 0.7, 0.07
HAIR = {torch.float64: 1e-6, torch.float32: 1e-4}

ARMS = np.array([[1, 0.1, 0], [0.2, 0.9, -0.1], [-0.3, 0.2, 1.2], [0.9, 0.3, 0.3], [0.5, 0, 0.8]])
THETA = (0.8, -0.3, 0.5)
RESIDUALS = (-1.0, -0.5, 0.0, 0.5, 4.0)


class Recorder(tb.Policy):
    """Plays as `policy` does, and keeps each round's actions and the estimate before them."""

    def __init__(self, policy):
        self.policy = policy
        self.least_squares = policy.least_squares
        self.actions = {}
        self.estimates = {}

    def draws(self, dim):
        return self.policy.draws(dim)

    def init(self, context):
        return self.policy.init(context)

    def act(self, state, context):
        choice, state = self.policy.act(state, context)
        self.actions[int(context.round)] = context.actions.vector(choice).numpy().copy()
        self.estimates[int(context.round)] = context.estimate.numpy().copy()
        return choice, state


class FirstAxis(tb.Policy):
    def act(self, state, context):
        choice = torch.zeros_like(context.estimate)
        choice[:, 0] = 1
        return choice, state


def record(bandit, policy, **options):
    """θ (trials, d), and the actions and estimates (trials, ROUNDS + 1, d) of a run."""
    recorder = Recorder(policy)
    run = tb.simulate(
        bandit,
        recorder,
        rounds=ROUNDS + 1,
        trials=TRIALS,
        seed=SEED,
        dtype=torch.float64,
        **options,
    )
    actions = np.stack(list(recorder.actions.values()), axis=1)
    estimates = np.stack(list(recorder.estimates.values()), axis=1)
    return run.theta.numpy(), actions, estimates


@cache
def seeded_noise(dim, noise):
    """(trials, ROUNDS). With θ = 0 and t plays of one axis, its estimate is Ση/(1 + t)."""
    bandit = tb.LinearBandit(theta=[0.0] * dim, noise_std=NOISE_STD, noise=noise)
    _, _, estimates = record(bandit, FirstAxis())
    return np.diff(estimates[..., 0] * np.arange(1, ROUNDS + 2))


@dataclass(frozen=True, eq=False)
class Setting:
    policy: tb.Policy = field(default_factory=tb.Uniform)
    arms: np.ndarray | None = None
    theta: tuple | None = None
    dim: int = 3
    noise: str | tuple = "gaussian"
    known_noise: bool = True
    regularizer: float | tuple = 1.0

    @property
    def bandit(self):
        return tb.LinearBandit(
            self.dim, theta=self.theta, arms=self.arms, noise_std=NOISE_STD, noise=self.noise
        )

    @property
    def options(self):
        return {"known_noise": self.known_noise, "regularizer": self.regularizer}

    @property
    def sigma(self):
        if not self.known_noise:
            return None
        if isinstance(self.noise, str):
            return NOISE_STD
        return page.subgaussian_constant(self.noise, NOISE_STD)


@cache
def rows(setting):
    """Each trial's (x, y), had no rule stopped it."""
    theta, actions, _ = record(setting.bandit, setting.policy, **setting.options)
    x = actions[:, :ROUNDS]
    y = np.einsum("ntd,nd->nt", x, theta) + seeded_noise(setting.dim, setting.noise)
    return list(zip(x, y, strict=True))


def certificates(setting, rule, trial, budget):
    """The round and the certificate of each check, as far as the rows go."""
    x, y = rows(setting)[trial]
    rank = setting.dim if setting.arms is None else np.linalg.matrix_rank(setting.arms)
    for t in page.check_rounds(rank, budget):
        if t > ROUNDS:
            return
        yield t, page.certificate(rule, x[:t], y[:t], setting.sigma, setting.arms)


@cache
def first_stop(setting, rule, trial, budget):
    """The round and the answer, or None."""
    for t, (answer, accuracy) in certificates(setting, rule, trial, budget):
        if accuracy <= rule.epsilon:
            return t, answer
    return None


@cache
def critical_epsilon(setting, kind, budget):
    def shortfall(log_epsilon):
        rule = kind(np.exp(log_epsilon), DELTA)
        best = min(found.accuracy for _, found in certificates(setting, rule, 0, budget))
        return np.log(best) - log_epsilon

    return np.exp(brentq(shortfall, -8, 8, xtol=1e-9))


def assert_stops_as_written(setting, kind, dtype=torch.float64, **options):
    options = {"rounds": ROUNDS, "trials": TRIALS} | setting.options | options
    budget = options["rounds"]
    for side in (-1, 1):
        rule = kind(critical_epsilon(setting, kind, budget) * (1 + side * HAIR[dtype]), DELTA)
        expected = [first_stop(setting, rule, trial, budget) for trial in range(TRIALS)]
        assert (expected[0] is not None) == (side > 0)
        run = tb.simulate(
            setting.bandit, setting.policy, stop=rule, seed=SEED, dtype=dtype, **options
        )
        for trial, stop in enumerate(expected):
            assert bool(run.stopped[trial] & (run.stop_time[trial] <= ROUNDS)) == (stop is not None)
            if stop is not None:
                t, answer = stop
                assert run.stop_time[trial] == t
                np.testing.assert_allclose(run.answer[trial].numpy(), answer, atol=HAIR[dtype])


def with_and_without_sigma(settings):
    return {
        f"{label}, sigma {'known' if known else 'unknown'}": Setting(**fields, known_noise=known)
        for label, fields in settings.items()
        for known in (True, False)
    }


BALL = with_and_without_sigma(
    {
        "orthogonal": {"policy": tb.Orthogonal()},
        "uniform": {},
        "Thompson": {"policy": tb.Thompson(), "regularizer": (2.0, 1.0, 0.5)},
        "theta = 0": {"theta": (0.0, 0.0, 0.0)},
    }
) | {
    "orthogonal, uneven regularizer": Setting(tb.Orthogonal(), regularizer=(2.0, 1.0, 0.5)),
    "resampled": Setting(noise=RESIDUALS),
    "Rademacher, d = 1": Setting(noise="rademacher", dim=1),
    "uniform noise, d = 9": Setting(noise="uniform", dim=9),
}
AMONG_ARMS = with_and_without_sigma(
    {
        "uniform": {"arms": ARMS, "theta": THETA},
        "OFUL": {"arms": ARMS, "theta": THETA, "policy": tb.OFUL()},
    }
) | {"resampled": Setting(arms=ARMS, theta=THETA, noise=RESIDUALS)}

needs_numba = pytest.mark.skipif(find_spec("numba") is None, reason="needs Numba")
each_rule = pytest.mark.parametrize("kind", [tb.EstimateWithin, tb.BestAction])
each_engine = pytest.mark.parametrize("engine", ["torch", pytest.param("fused", marks=needs_numba)])
# "auto" takes the fused engine wherever it covers arms.
each_engine_for_arms = pytest.mark.parametrize("engine", ["torch", "auto"])


@each_engine
@each_rule
@pytest.mark.parametrize("setting", BALL)
def test_on_the_ball(setting, kind, engine):
    assert_stops_as_written(BALL[setting], kind, engine=engine)


@each_engine
@each_rule
def test_in_float32(kind, engine):
    assert_stops_as_written(BALL["uniform, sigma unknown"], kind, torch.float32, engine=engine)


@needs_numba
@each_rule
@pytest.mark.parametrize("setting", ["orthogonal, sigma known", "uniform, sigma unknown"])
def test_in_the_unrolled_kernel(setting, kind):
    """A budget of 10⁸ rounds in all earns a kernel for this d. The rule spends little of it."""
    size = {"trials": 2000, "rounds": 50_000}
    assert_stops_as_written(BALL[setting], kind, torch.float32, engine="fused", **size)


@each_engine_for_arms
@each_rule
@pytest.mark.parametrize("setting", AMONG_ARMS)
def test_among_arms(setting, kind, engine):
    assert_stops_as_written(AMONG_ARMS[setting], kind, engine=engine)


@each_engine_for_arms
def test_among_arms_that_span_a_subspace(engine):
    arms = np.c_[ARMS, ARMS[:, 0] - ARMS[:, 1]]
    setting = Setting(arms=arms, theta=(*THETA, 0.0), dim=4, known_noise=False)
    assert_stops_as_written(setting, tb.BestAction, engine=engine)
