"""Every built-in inherits its protocol's suite, and so does one example of a user's own."""

import pytest
import torch
from contracts import (
    ARMS,
    CONTEXT_WORLDS,
    EVERYWHERE,
    SETS,
    THETA,
    LinearWorldContract,
    ListedWorldContract,
    PolicyContract,
    RuleContract,
    WorldContract,
)
from helpers import Alternating
from test_compile import graphs  # noqa: F401  # a fixture of the suites

import torchband as tb
from torchband._base import registry as known

MEANS = torch.tensor([0.1, 0.4, 0.2, 0.9], dtype=torch.float64)


class Skewed(tb.Bandit):
    arms = ARMS

    def init(self, trials, normals):
        return {"means": MEANS.to(normals).expand(len(trials), -1)}

    def true_means(self, state):
        return state["means"]

    def rewards(self, state, choice, means, noise):
        return means * noise.square()


class EnoughOfEach(tb.StopRule):
    epsilon = 0.5

    def certify(self, evidence):
        counts, means, _ = evidence.tally
        return means.argmax(-1), 3 / counts.amin(-1).sqrt()

    def loss(self, answer, truth):
        return truth.regret(answer)


class TestLinearBandit(ListedWorldContract):
    world = tb.LinearBandit(arms=ARMS, theta=THETA)
    means = (ARMS @ THETA)[None]
    epsilon = 0.3


class TestTableBandit(ListedWorldContract):
    world = tb.TableBandit(ARMS, MEANS, noise_std=[1, 0.5, 0, 1], noise="uniform")
    means = MEANS[None]
    epsilon = 0.3


class TestBernoulliTable(ListedWorldContract):
    world = tb.TableBandit(ARMS, MEANS, noise="bernoulli")
    means = MEANS[None]
    epsilon = 0.1


class TestContextualBandit(ListedWorldContract):
    means = (SETS @ THETA).tanh()
    world = tb.ContextualBandit(SETS, means, noise_std=0.5)
    epsilon = 0.1


class TestBernoulliSets(ListedWorldContract):
    means = (SETS @ THETA).sigmoid()
    world = tb.ContextualBandit(SETS, means, noise="bernoulli")
    epsilon = 0.1


class TestRandomContextBandit(LinearWorldContract):
    world = CONTEXT_WORLDS[0]
    epsilon = 0.3


class TestClassificationBandit(WorldContract):
    world = CONTEXT_WORLDS[1]
    epsilon = None


class TestOwnWorld(ListedWorldContract):
    world = Skewed()
    means = MEANS[None]
    epsilon = 0.3


class TestEstimateWithin(RuleContract):
    rule = tb.EstimateWithin(1.0, 0.05)
    suits = EVERYWHERE


class TestBestAction(RuleContract):
    rule = tb.BestAction(0.3, 0.05)
    suits = ("ball", "arms")


class TestProbablyWithin(RuleContract):
    rule = tb.ProbablyWithin(1.0, 0.05, prior_precision=0.1)
    suits = EVERYWHERE


class TestProbablyBest(RuleContract):
    rule = tb.ProbablyBest(0.3, 0.05)
    suits = ("ball", "arms")


class TestModelFreeBest(RuleContract):
    rule = tb.ModelFreeBest(0.3, 0.05)
    suits = ("arms",)


class TestBoundedModelFreeBest(RuleContract):
    rule = tb.ModelFreeBest(3.0, 0.05, bounds=(-7, 8))
    suits = ("arms",)


class TestOwnRule(RuleContract):
    rule = EnoughOfEach()
    suits = ("arms",)


class TestOrthogonal(PolicyContract):
    policy = tb.Orthogonal()
    suits = ("ball",)


class TestGreedyOFU(PolicyContract):
    policy = tb.GreedyOFU()
    suits = EVERYWHERE


class TestOFUL(PolicyContract):
    policy = tb.OFUL()
    suits = EVERYWHERE


class TestLinUCB(PolicyContract):
    policy = tb.LinUCB(0.5)
    suits = EVERYWHERE


class TestScaledThompson(PolicyContract):
    policy = tb.Thompson(scale=0.5)
    suits = EVERYWHERE


class TestThompson(PolicyContract):
    policy = tb.Thompson()
    suits = EVERYWHERE


class TestUniform(PolicyContract):
    policy = tb.Uniform()
    suits = EVERYWHERE


class TestLinGapE(PolicyContract):
    policy = tb.LinGapE()
    suits = ("arms",)


class TestTopTwo(PolicyContract):
    policy = tb.TopTwo()
    suits = ("arms",)


class TestFixedDesign(PolicyContract):
    policy = tb.FixedDesign([3, 1, 2, 0])
    suits = ("arms",)


class TestOwnPolicy(PolicyContract):
    policy = Alternating()
    suits = EVERYWHERE


@pytest.mark.parametrize(
    ("contract", "subject", "registry"),
    [
        (WorldContract, "world", known.WORLDS),
        (RuleContract, "rule", known.RULES),
        (PolicyContract, "policy", known.POLICIES),
    ],
)
def test_every_builtin_inherits_its_suite(contract, subject, registry):
    suites = [suite for name, suite in globals().items() if name.startswith("Test")]
    tested = {type(getattr(suite, subject)) for suite in suites if issubclass(suite, contract)}
    assert set(map(known.load, registry.values())) <= tested
