import pytest
import torch
from helpers import Alternating, close, name, needs_compile
from test_devices import CASES, RULES

import torchband as tb

# Torch's compiler imports modules that torch itself has deprecated.
pytestmark = [
    needs_compile,
    pytest.mark.filterwarnings("ignore::DeprecationWarning:torch"),
]


@pytest.fixture
def graphs(monkeypatch):
    """What `torch.compile` traces. It is run as traced, with no slow code generation."""

    def backend(graph, inputs, **options):
        traced.append(graph)
        return graph.forward

    traced, compile = [], torch.compile
    torch.compiler.reset()
    monkeypatch.setattr(
        torch, "compile", lambda f, **options: compile(f, backend=backend, **options)
    )
    return traced


@pytest.mark.parametrize(("policy", "arms"), CASES, ids=name)
def test_every_policy_is_one_graph_for_all_rounds(graphs, policy, arms):
    # Two tiles, and a last stretch that is shorter than the others.
    options = {"rounds": 70, "trials": 3000, "stop": RULES[2], "known_noise": False}
    tb.simulate(tb.LinearBandit(3, arms=arms), policy, compile=True, **options)
    assert len(graphs) == 1


@pytest.mark.parametrize(("policy", "arms"), CASES, ids=name)
def test_off_the_cpu_one_graph_plays_a_round_with_no_loop(graphs, policy, arms):
    bandit = tb.LinearBandit(3, arms=arms)
    tb.simulate(bandit, policy, rounds=10, trials=9, device="meta", compile=True)
    assert len(graphs) == 1
    assert "while_loop" not in graphs[0].code


def test_contract_a_compiled_policy_gives_the_eager_result(device):
    options = {"rounds": 150, "trials": 4500, "dtype": torch.float64, "device": device}
    options["stop"] = tb.EstimateWithin(0.8, 0.1)
    eager, compiled = (
        tb.simulate(tb.LinearBandit(2), Alternating(), compile=flag, **options)
        for flag in (False, True)
    )
    close(compiled.estimate, eager.estimate)
    close(compiled.mse, eager.mse)
    close(compiled.regret, eager.regret)
    assert torch.equal(compiled.stop_time, eager.stop_time)
    assert eager.stopped.any()


def test_a_state_that_changes_shape_is_refused_rather_than_broadcast():
    class Shrinking(tb.Policy):
        def init(self, context):
            return {"aim": context.estimate}

        def act(self, state, context):
            return context.actions.best(context.estimate), {"aim": context.estimate[0]}

    with pytest.raises(ValueError, match="Shrinking must keep the keys, shapes and dtypes"):
        tb.simulate(tb.LinearBandit(2), Shrinking(), rounds=2, trials=2, compile=True)


def test_a_missing_compiler_is_named():
    from torch._inductor import config

    with (
        config.patch({"cpp.cxx": ("no-such-compiler",)}),
        pytest.raises(RuntimeError, match=r"needs a C\+\+"),
    ):
        tb.simulate(tb.LinearBandit(2), tb.Uniform(), rounds=2, trials=2, compile=True)
