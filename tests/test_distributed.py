"""Two real processes on loopback. Run as a script, this file is one of them."""

import json
import os
import sys
import time
from contextlib import contextmanager
from datetime import timedelta
from unittest.mock import Mock

import pytest
import torch
import torch.distributed as dist
from helpers import close, python, two_ranks

import torchband as tb
from torchband._cli.main import main
from torchband._simulation.distributed import _Ranks, process_group

PATIENCE = 3  # seconds
REQUESTS = [
    {"policy": tb.GreedyOFU(), "trials": 2500},
    {"policy": tb.OFUL(), "trials": 2500, "bandit": tb.LinearBandit(arms=torch.eye(3))},
    {"policy": tb.GreedyOFU(), "trials": 50_001, "engine": "torch"},
    {"policy": tb.Uniform(), "trials": 3, "stop": tb.BestAction(0.9, 0.1), "engine": "torch"},
    {"policy": tb.LinUCB(), "trials": 2500, "bandit": tb.RandomContextBandit(2, 3)},
    {
        "policy": tb.LinUCB(),
        "trials": 900,
        "bandit": tb.ClassificationBandit(torch.eye(3), [0, 1, 1]),
    },
]


class Failing(tb.Policy):
    def act(self, state, context):
        if dist.get_rank() == 1 and context.round == 3:
            os._exit(7) if self.fatal else 1 / 0
        return context.actions.best(context.estimate), state


class Slow(tb.Policy):
    def act(self, state, context):
        if context.round == 1:
            time.sleep(PATIENCE + 2)
        return context.actions.best(context.estimate), state


def worker(rank, meeting_place):
    patience = timedelta(seconds=150)
    dist.init_process_group("gloo", f"file://{meeting_place}", patience, world_size=2, rank=rank)
    shared = {"bandit": tb.LinearBandit(3), "rounds": 60}
    for request in REQUESTS:
        alone = tb.simulate(**shared | request)
        together = tb.simulate(**shared | request, group=dist.group.WORLD)
        for field, value in vars(alone).items():
            if isinstance(value, torch.Tensor):
                close(getattr(together, field), value, 1e-12)

    x, y = [[1, 0], [0, 1], [1, 1]], [1, 2, 3]
    ridge = tb.Ridge(2).update(x[rank::2], y[rank::2]).all_reduce()
    close(ridge.estimate, [0.875, 1.375])
    assert ridge.count == 3

    # One tile, so rank 1 has no work for longer than a collective may wait.
    impatient = dist.new_group(timeout=timedelta(seconds=PATIENCE))
    dist.barrier()
    assert tb.simulate(policy=Slow(), trials=3, group=impatient, **shared).mse[-1] > 0

    shared |= {"trials": 60_000, "group": dist.group.WORLD}
    with pytest.raises(ValueError, match="seed must be the same on all ranks"):
        tb.simulate(policy=tb.Uniform(), seed=rank, **shared)
    with pytest.raises(ValueError, match="policy must be the same on all ranks"):
        tb.simulate(policy=tb.LinUCB(rank), **shared)
    Failing.fatal = False
    with pytest.raises(ZeroDivisionError if rank else RuntimeError, match="division by zero"):
        tb.simulate(policy=Failing(), **shared)
    Failing.fatal = True
    with pytest.raises(RuntimeError, match=r"(?i)connection"):
        tb.simulate(policy=Failing(), **shared)


def test_the_library_over_two_ranks(tmp_path):
    assert two_ranks(__file__, tmp_path, timeout=120) == [0, 7]


def test_torchrun_gives_one_processs_result_once(tmp_path):
    flags = ["simulate", "--trials", "2100", "--rounds", "50", "--out"]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node", "2", "--rdzv-backend", "c10d"]
    launcher += ["--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1", "-m", "torchband"]
    done = python(
        *launcher, *flags, tmp_path / "two", env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("orthogonal") == 1
    main([*flags, str(tmp_path / "one")])
    one, two = (json.loads((tmp_path / n / "results.json").read_text()) for n in ("one", "two"))
    for policy, curves in one["policies"].items():
        close(
            torch.tensor(two["policies"][policy]["mse"], dtype=torch.float64), curves["mse"], 1e-12
        )


def test_under_nccl_every_collective_is_on_the_jobs_device(monkeypatch):
    gpu = torch.device("cuda", 1)
    current, calls = [], []

    @contextmanager
    def device(chosen):
        current.append(chosen)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(dist, "get_rank", lambda group: 1)
    monkeypatch.setattr(dist, "get_world_size", lambda group: 2)
    monkeypatch.setattr(dist, "get_backend", lambda group: "nccl")
    monkeypatch.setattr(dist, "all_gather_object", lambda *_: calls.append([*current]))
    monkeypatch.setattr(dist, "all_reduce", lambda total, group: calls.append([*current, total]))
    ranks = _Ranks(None, gpu)
    ranks.exchange("settings")
    ranks.add_up(Mock(to=lambda place: f"a tensor on {place}"))
    assert calls == [[gpu], [gpu, "a tensor on cuda:1"]]


def test_the_command_takes_its_gpu_before_it_joins_the_others(monkeypatch):
    calls = []
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "run")
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr("torchband._base.checks.available_device", torch.device)
    monkeypatch.setattr(torch.cuda, "set_device", calls.append)
    monkeypatch.setattr(dist, "init_process_group", calls.append)
    monkeypatch.setattr(dist, "destroy_process_group", lambda: None)
    with process_group("cuda"):
        assert calls == [torch.device("cuda", 1), "nccl"]


if __name__ == "__main__":
    worker(int(sys.argv[1]), sys.argv[2])
    os._exit(0)  # gloo can abort while it tears down a group that has lost a rank
