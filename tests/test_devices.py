"""What CUDA would punish, checked without a GPU: on the meta device, under strict modes."""

from contextlib import contextmanager

import pytest
import torch
from helpers import BALL_POLICIES, Alternating, name
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchband as tb
from torchband._simulation import streams
from torchband._simulation.request import checked_job
from torchband._simulation.torch_engine.engine import TorchEngine
from torchband._stopping.evidence import Evidence

WAITING_OPS = (
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_linalg_check_errors",
    "eigh",
    "svd",
)
HOST_CALLS = ("item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__")
RULES = [None, tb.EstimateWithin(0.1, 0.1), tb.BestAction(0.1, 0.1)]
ARM_POLICIES = [*BALL_POLICIES[1:], tb.LinGapE(), tb.FixedDesign([1, 1, 1, 1]), Alternating()]
CASES = [(p, None) for p in [*BALL_POLICIES, Alternating()]] + [
    (p, torch.eye(4, 3)) for p in ARM_POLICIES
]


class DeviceFaultError(AssertionError):
    pass


class NoTransfers(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        masked = "index" in str(op) and any(t.dtype == torch.bool for t in tensors[1:])
        if masked or any(word in str(op) for word in WAITING_OPS):
            raise DeviceFaultError(f"{op} waits for the device")
        if any(t.ndim and not t.is_meta for t in tensors):
            raise DeviceFaultError(f"{op} reads a tensor on the host")
        return op(*args, **(kwargs or {}))


class NoHostReads(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.tensor or (function.__name__ in HOST_CALLS and args[0].is_meta):
            raise DeviceFaultError(f"{function.__name__} crosses to or from the host")
        return function(*args, **(kwargs or {}))


@contextmanager
def strict():
    with NoHostReads(), NoTransfers():
        yield


def job_for(policy, arms=None, device="meta", rounds=2, bandit=None, **options):
    bandit = bandit or tb.LinearBandit(3, arms=arms, noise=options.pop("noise", "gaussian"))
    return checked_job(
        bandit=bandit, policy=policy, rounds=rounds, trials=7, device=device, **options
    )


def play_strictly(job):
    """A round, and the rule's screen after it."""
    source = streams.Streams(job, range(7))
    step = TorchEngine(job, False, 1)._round
    world, carry = step.begin(source.truth(), source.live())
    with strict():
        _, noise, normals = next(source.rounds(8))
        carry, sums = step.play(world, carry, noise[0], normals[0].T)
        if job.stop is not None:
            moments = type(carry.moments)(*(part.double() for part in carry.moments))
            truth = job.actions.basis.coordinates(world.theta)
            evidence = Evidence(
                actions=job.actions,
                rows=carry.round,
                noise_std=job.noise_std,
                scattered=step.scattered(carry),
                ridge_estimate=world.theta.double(),
                fit=moments.least_squares(truth, carry.round, 1e-6),
                record=step.record(carry),
            )
            assert job.stop.screen(evidence).shape == (7,)
    return sums


@pytest.mark.parametrize(("policy", "arms"), CASES, ids=name)
@pytest.mark.parametrize("stop", RULES, ids=name)
def test_a_round_and_a_rules_screen_stay_on_the_device(policy, arms, stop):
    assert play_strictly(job_for(policy, arms, stop=stop, known_noise=stop is None)).is_meta


@pytest.mark.parametrize("noise", ["uniform", "rademacher", [1.0, 2.0, 5.0]], ids=name)
def test_every_noise_is_drawn_on_the_device(noise):
    assert play_strictly(job_for(tb.Uniform(), noise=noise)).is_meta


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x * x.max().item(),
        lambda x: x + torch.ones(3),
        lambda x: x + torch.tensor([1.0, 0, 0], device=x.device),
        lambda x: x + torch.ones(3).to(x.device),
        lambda x: x if x.isfinite().all() else -x,
        lambda x: x[x[:, 0] > 0],
        lambda x: x @ torch.linalg.inv(x.T @ x),
        lambda x: x @ torch.linalg.eigh(x.T @ x).eigenvectors,
        lambda x: x.cpu(),
    ],
)
def test_the_check_catches_a_planted_fault(fault):
    class Planted(tb.Policy):
        def act(self, state, context):
            return fault(context.estimate), state

    with pytest.raises(DeviceFaultError):
        play_strictly(job_for(Planted()))


def test_generators_are_asked_for_on_the_jobs_device(monkeypatch):
    asked = set()
    monkeypatch.setattr(streams, "seeded_generator", lambda *args: asked.add(args[-1].type))
    run = tb.simulate(tb.LinearBandit(3), tb.Thompson(), rounds=3, trials=5, device="meta")
    assert asked == {"meta"}
    assert run.mse.is_meta


@pytest.mark.parametrize("arms", [None, torch.eye(4, 3)], ids=name)
def test_the_loop_reads_the_device_only_at_stop_checks(arms):
    class Reads(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if any(word in str(op) for word in WAITING_OPS):
                reading.add(played)
            return op(*args, **(kwargs or {}))

    job, reading = job_for(tb.Uniform(), arms, "cpu", rounds=90, stop=RULES[1]), set()
    source = streams.Streams(job, range(7))
    tile = TorchEngine(job, False, 1).start(source.truth(), source.live())
    for start, noise, normals in source.rounds(1):
        played = start + 1
        with Reads():
            tile.advance(start, noise, normals)
    assert reading == job.check_rounds
    assert len(reading) <= 25


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
def test_ridges_arithmetic_stays_on_the_device(forgetting):
    ridge, other = (
        tb.Ridge(3, batch_shape=(2,), forgetting=forgetting, device="meta") for _ in range(2)
    )
    x = torch.empty(2, 5, 3, device="meta")
    with strict():
        ridge.update(x, x[..., 0], x[..., 1]).update(x[:, 0], x[:, 0, 0]).merge(other)
        results = ridge.estimate, ridge.gram, ridge(x), ridge.width(x)
    assert all(result.is_meta for result in results)


def test_tiles_are_sized_by_the_devices_memory(monkeypatch):
    bandit = tb.LinearBandit(50)
    job = checked_job(bandit=bandit, policy=tb.Thompson(), rounds=9, trials=10**6, device="meta")
    for capacity in (2**31, 2**35):
        monkeypatch.setattr("torchband._simulation.memory.capacity", lambda _, size=capacity: size)
        assert capacity / 8 < TorchEngine(job, False, 1).tile_bytes < capacity / 3
