"""What a simulation takes of threads, memory and a GPU's launches."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchband as tb
from torchband._cli.main import main
from torchband._simulation import memory, streams
from torchband._simulation.torch_engine.round import Round
from torchband._stopping import probably_best

CPU = torch.device("cpu")


def in_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


class Waiting(tb.Policy):
    """Says when its second round has begun, and stays in it until it is told."""

    def __init__(self):
        self.playing = threading.Event()
        self.released = threading.Event()

    def act(self, state, context):
        if context.round == 1:
            self.threads = torch.get_num_threads()
            self.playing.set()
            assert self.released.wait(60)
        return context.actions.best(context.estimate), state


def test_calls_that_overlap_leave_every_thread_count_alone():
    def simulate(policy):
        tb.simulate(tb.LinearBandit(2), policy, rounds=2, trials=2)
        return torch.get_num_threads()

    before = torch.get_num_threads()
    policies = [Waiting(), Waiting()]
    torch.set_num_threads(3)
    try:
        with ThreadPoolExecutor(2) as pool:
            calls = []
            for policy in policies:
                calls.append(pool.submit(simulate, policy))
                assert policy.playing.wait(60)
            counts = [in_new_thread(torch.get_num_threads)]
            for policy, call in zip(policies, calls, strict=True):
                policy.released.set()
                counts.append(call.result())
        counts += [torch.get_num_threads(), in_new_thread(torch.get_num_threads)]
    finally:
        torch.set_num_threads(before)
    assert counts == [3] * 5
    assert [policy.threads for policy in policies] == [1, 1]


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/jobs/7/step", {"jobs/7/step/memory.max": "max", "jobs/7/memory.max": 5000}),
        ("0::/jobs/7", {"jobs/7/memory.max": 5000, "jobs/memory.max": 9000}),
        ("0::/jobs/7", {"jobs/7/memory.max": 9000, "jobs/memory.max": 5000}),
        ("0::/hidden/from/the/container", {"memory.max": 5000}),
        ("0::/jobs/7", {"jobs/memory.max": 5000, "jobs/8/memory.max": 10}),
        ("5:cpu:/other\n4:memory:/jobs/7", {"memory/jobs/memory.limit_in_bytes": 5000}),
    ],
)
def test_the_tightest_enclosing_cgroup_is_the_limit(tmp_path, monkeypatch, membership, limits):
    for name, content in {"self": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "self")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.capacity(CPU) == 5000


class NothingLarge(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        assert not isinstance(result, torch.Tensor) or result.numel() < 10**6, op
        return result


@pytest.mark.parametrize(
    "flags",
    [
        "--dim 20000",
        "--dim 20000 --engine torch",
        "--dim 20000 --policy orthogonal",
        "--dim 20000 --policy lingape",
        "--dim 20000 --stop estimate --epsilon 1 --delta 0.1",
        "--arms 1000000000000",
    ],
)
def test_a_run_that_cannot_fit_is_refused_before_it_allocates(monkeypatch, capsys, flags):
    monkeypatch.setattr(memory, "capacity", lambda device: 8 * 10**9)
    with NothingLarge():
        assert main(["simulate", *flags.split()]) != 0
    assert "GB of memory" in capsys.readouterr().err


def test_a_gpu_offers_what_is_free_and_what_torch_holds_unused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1000, 80_000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 500)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 300)
    assert memory.capacity(torch.device("cuda", 0)) == 1200


def test_off_the_cpu_the_papers_trials_share_their_generators(monkeypatch):
    class Draws(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if op is torch.ops.aten.normal_.default:
                draws.append(args[0].shape)
            return op(*args, **(kwargs or {}))

    generators, draws = [], []
    monkeypatch.setattr(memory, "capacity", lambda device: 8 * 10**9)
    monkeypatch.setattr(streams, "seeded_generator", lambda *args: generators.append(args))
    with Draws():
        tb.simulate(tb.LinearBandit(5), tb.GreedyOFU(), rounds=3, trials=100_000, device="meta")
    # The opening test of two trials, and then the only tile. Each draws θ and a chunk of noise.
    assert len(generators) == 2 * 2
    assert len(draws) == 2 * 2


@pytest.mark.parametrize("arms", [None, torch.eye(3)], ids=["ball", "arms"])
def test_a_run_keeps_its_tensors_on_one_device(arms):
    run = tb.simulate(
        tb.LinearBandit(3, arms=arms), tb.Thompson(), rounds=2, trials=3, device="meta"
    )
    values = {field.name: getattr(run, field.name) for field in fields(run)}
    devices = {name: value.device.type for name, value in values.items() if torch.is_tensor(value)}
    assert "regularizer" in devices
    assert set(devices.values()) == {"meta"}


def test_a_check_and_the_next_round_share_one_posterior(monkeypatch):
    class Counted(probably_best.PosteriorRace):
        def __init__(self, *arguments, **options):
            races.append(self)
            super().__init__(*arguments, **options)

    def simulate():
        races.clear()
        bandit = tb.TableBandit(torch.eye(4), [0, 0.1, 0.2, 0.3])
        return tb.simulate(bandit, tb.TopTwo(), rounds=30, trials=5, stop=tb.ProbablyBest(0, 1e-6))

    races = []
    monkeypatch.setattr(probably_best, "PosteriorRace", Counted)
    shared = simulate()
    count = len(races)
    record = Round.record
    monkeypatch.setattr(Round, "record", lambda *args: replace(record(*args), memo=None))
    assert torch.equal(simulate().estimate, shared.estimate)
    assert len(races) - count == 29
