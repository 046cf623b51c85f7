import pytest
import torch
from helpers import Alternating, close, name
from test_devices import CASES, RULES

import torchband as tb

# Torch's compiler imports modules that torch itself has deprecated, and dislikes Python 3.13.0.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore:Guards may run")


@pytest.mark.parametrize(("policy", "arms"), CASES, ids=name)
def test_every_policy_is_one_graph_for_all_rounds(monkeypatch, policy, arms):
    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    graphs, compile = [], torch.compile
    torch.compiler.reset()
    monkeypatch.setattr(
        torch, "compile", lambda f, **options: compile(f, backend=backend, **options)
    )
    options = {"rounds": 20, "trials": 9, "stop": RULES[2], "known_noise": False}
    tb.simulate(tb.LinearBandit(3, arms=arms), policy, compile=True, **options)
    assert len(graphs) == 1


def test_contract_a_compiled_policy_gives_the_eager_result(device):
    options = {"rounds": 30, "trials": 40, "dtype": torch.float64, "device": device}
    eager, compiled = (
        tb.simulate(tb.LinearBandit(2), Alternating(), compile=flag, **options)
        for flag in (False, True)
    )
    close(compiled.estimate, eager.estimate)
    close(compiled.mse, eager.mse)


def test_a_missing_compiler_is_named():
    from torch._inductor import config

    with (
        config.patch({"cpp.cxx": ("no-such-compiler",)}),
        pytest.raises(RuntimeError, match=r"needs a C\+\+"),
    ):
        tb.simulate(tb.LinearBandit(2), tb.Uniform(), rounds=2, trials=2, compile=True)
