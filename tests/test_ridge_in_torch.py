"""`Ridge` among the rest of torch: state dicts, averaging, transforms and devices."""

import copy
import io
from pathlib import Path

import pandas as pd
import pytest
import safetensors.torch
import torch
from helpers import close
from torch import nn
from torch.autograd import forward_ad
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils._python_dispatch import TorchDispatchMode

import torchband as tb
from torchband._linalg.triangular import triangularize

FIXTURES = Path(__file__).parent / "fixtures"
FRAME = pd.DataFrame({"salt": [1, 0, 1], "süß": [0, 1, 1]})
Y = [1, 2, 3]
# torch's own transforms still call its deprecated compiler.
scripting = pytest.mark.filterwarnings("ignore:.*torch.jit.*")


@pytest.fixture(params=[1.0, [0.0, 1.0, 1.0]], ids=["definite", "singular"])
def model(request, randn):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(2, 3), tb.Ridge(3, request.param))
    model[1].update(randn(9, 3), randn(9))
    return model


def through_safetensors(state):
    return safetensors.torch.load(safetensors.torch.save(state))


def through_a_mean(state):
    return {key: (value + value + value) / 3 for key, value in state.items()}


def through_a_running_mean(state):
    return {key: 0.7 * value + 0.3 * value for key, value in state.items()}


@pytest.mark.parametrize("route", [through_safetensors, through_a_mean, through_a_running_mean])
@pytest.mark.parametrize("batch", [(), (100,)])
def test_a_state_dict_of_tensors_carries_everything(randn, route, batch):
    ridge = tb.Ridge(2, [[0.3, 0.1], [0.1, 0.7]], batch_shape=batch)
    ridge.update(FRAME, randn(*batch, 3)).update([1.0, 2.0], randn(*batch))
    loaded = nn.Sequential(tb.Ridge(2, 0, batch_shape=batch, forgetting=0.5))
    loaded.load_state_dict(route(nn.Sequential(ridge).state_dict()))
    assert (loaded[0].feature_names, loaded[0].forgetting) == (("salt", "süß"), 1)
    assert torch.equal(loaded[0].count, ridge.count)
    close(loaded[0].regularizer, ridge.regularizer)
    close(loaded(FRAME[["süß", "salt"]]), ridge(FRAME))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_version_1_loads(dtype):
    state = torch.load(FIXTURES / "ridge_v1.pt", weights_only=True)
    state["data_factor"] = state["data_factor"].to(dtype)
    ridge = tb.Ridge(3, feature_names=["a", "b", "c"], dtype=dtype)
    ridge.load_state_dict(state)
    factor = state["ridge_factor"][:-1]
    close(ridge.estimate, torch.linalg.solve(factor[:, :-1], factor[:, -1]), 1e-6)
    close(ridge.regularizer, 2 * torch.eye(3))
    assert (ridge.count, ridge.feature_names) == (61, ("a", "b", "c"))
    assert "_extra_state" in state


def test_version_2_loads():
    ridge = tb.Ridge(2)
    ridge.load_state_dict(torch.load(FIXTURES / "ridge_v2.pt", weights_only=True))
    expected = tb.Ridge(2, [0, 2], forgetting=0.9).update(FRAME, Y, [1, 0.5, 1])
    row = {"süß": 2, "salt": 1}
    close(ridge.update(row, 4).estimate, expected.update(row, 4).estimate)


def test_tensors_that_were_handed_out_never_change():
    ridge = tb.Ridge(2).update(FRAME, Y)
    state, before = ridge.state_dict(), copy.deepcopy(ridge.state_dict())
    ridge.update([1, 1], 5).update(FRAME, Y)
    assert all(torch.equal(state[key], before[key]) for key in before)
    count = ridge.count
    ridge.load_state_dict(state)
    assert (count, ridge.count) == (7, 3)


def test_a_whole_module_can_be_saved(model, randn):
    file, x = io.BytesIO(), randn(4, 2).float()
    torch.save(model, file)
    file.seek(0)
    close(torch.load(file, weights_only=False)(x), model(x))


def test_a_module_made_on_meta_takes_a_state_by_assignment():
    ridge = tb.Ridge(2, device="meta")
    ridge.load_state_dict(ridge.state_dict())
    ridge.load_state_dict(tb.Ridge(2).update(FRAME, Y).state_dict(), assign=True)
    close(ridge.cpu().estimate, [0.875, 1.375])


@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("options", [{}, {"multi_avg_fn": get_ema_multi_avg_fn(0.5)}])
def test_an_averaged_model_follows_the_ridge(model, randn, use_buffers, options):
    averaged = AveragedModel(model, use_buffers=use_buffers, **options)
    factors = []
    for _ in range(2):
        factors.append(model[1].update(randn(3), 1.0).ridge_factor)
        averaged.update_parameters(model)
    factor = sum(factors) / 2 if use_buffers else factors[-1]
    close(averaged.module[1].estimate, torch.linalg.solve(factor[:-1, :-1], factor[:-1, -1]))


def test_autocast_features_are_widened(model, randn):
    x = randn(4, 2).float()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        features, prediction = model[0](x), model(x)
        trained = tb.Ridge(3).update(features, prediction).update(features[0], 1.0)
    close(prediction, features.double() @ model[1].estimate)
    expected = tb.Ridge(3).update(features.double(), prediction).update(features[0].double(), 1.0)
    close(trained.estimate, expected.estimate)
    prediction.sum().backward()
    assert model[0].weight.grad.abs().sum() > 0


TRANSFORMS = {
    "compile": lambda model, x: torch.compile(model, fullgraph=True, backend="aot_eager"),
    "export": lambda model, x: torch.export.export(model, (x,)).module(),
    "strict export": lambda model, x: torch.export.export(model, (x,), strict=True).module(),
    "trace": lambda model, x: torch.jit.trace(model, x),
    "vmap": lambda model, x: lambda row: torch.func.vmap(model)(row[None])[0],
    "functionalize": lambda model, x: torch.func.functionalize(model),
}


@scripting
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("kind", TRANSFORMS)
def test_prediction_under_a_transform(model, randn, kind):
    if kind == "trace" and not hasattr(torch.jit, "trace"):
        pytest.skip("this torch has no torch.jit.trace")
    first, second = randn(2, 2).float()
    with torch.no_grad():
        close(TRANSFORMS[kind](model, first)(second), model(second), 1e-6)


@scripting
def test_a_compiled_model_sees_updates_and_never_invents_an_estimate():
    ridge = tb.Ridge(2, 0)
    compiled = torch.compile(ridge, fullgraph=True, backend="aot_eager")
    learn = torch.compile(lambda x, y: ridge.update(2 * x, y), backend="eager")
    learn(torch.tensor([0.5, 0.0]), 1.0)
    assert compiled(torch.ones(2)).isnan()
    learn(torch.tensor([0.0, 0.5]), 2.0)
    close(compiled(torch.ones(2)), 3)


@scripting
def test_every_kind_of_derivative_of_one_prediction(model, randn):
    ridge, x = model[1], randn(3)
    estimate = ridge.estimate
    close(torch.func.grad(ridge)(x), estimate)
    close(torch.func.jacfwd(ridge)(x), estimate)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(ridge(forward_ad.make_dual(x, x))).tangent, x @ estimate)
    prediction = ridge(x.requires_grad_())
    ridge.update(x, 1.0)
    prediction.backward()
    close(x.grad, estimate)


def test_vmap_keeps_the_checks(model, randn):
    x = randn(4, 3)
    close(torch.func.vmap(model[1].width)(x), model[1].width(x))
    x[2, 1] = torch.nan
    with pytest.raises(ValueError, match=r"x must be finite.*\(2, 1\)"):
        torch.func.vmap(model[1])(x)
    with pytest.raises(ValueError, match="do not determine"):
        torch.func.vmap(tb.ridge_estimate)(torch.ones(2, 4, 3), randn(2, 4), torch.zeros(2))


@pytest.mark.parametrize("axes", [(0, 0, None), (None, 0, None), (None, None, 0), (0, 0, 0)])
def test_ridge_estimate_under_vmap_equals_a_loop(randn, axes):
    stacks = [part.requires_grad_() for part in (randn(3, 6, 2), randn(3, 6), randn(3).abs())]

    def arguments(index):
        return [part[0 if axis is None else index] for part, axis in zip(stacks, axes, strict=True)]

    mapped = torch.func.vmap(tb.ridge_estimate, axes)(*arguments(slice(None)))
    looped = torch.stack([tb.ridge_estimate(*arguments(index)) for index in range(3)])
    close(mapped, looped)
    gradients = [torch.autograd.grad(result.square().sum(), stacks) for result in (mapped, looped)]
    for actual, expected in zip(*gradients, strict=True):
        close(actual, expected)


@scripting
@pytest.mark.parametrize("jacobian", [torch.func.jacrev, torch.func.jacfwd])
def test_ridge_estimate_has_the_jacobian_of_its_formula(randn, jacobian):
    x, y = randn(2, 6, 2), randn(2, 6)
    actual = torch.func.vmap(jacobian(tb.ridge_estimate, argnums=1))(x, y)
    close(actual, torch.linalg.solve(x.mT @ x + torch.eye(2), x.mT))


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.calls.append((str(op), args))
        return op(*args, **(kwargs or {}))


@pytest.mark.parametrize("rows", [(), (700,)])
@pytest.mark.parametrize("forgetting", [1.0, 0.9])
def test_an_update_reads_from_the_device_once(randn, rows, forgetting):
    ridge = tb.Ridge(3, batch_shape=(2,), forgetting=forgetting)
    with Calls() as watch:
        ridge.update(randn(2, *rows, 3), randn(2, *rows), randn(2, *rows).abs())
    assert sum("_local_scalar_dense" in name or "nonzero" in name for name, _ in watch.calls) == 1


def test_batched_qr_off_the_cpu_gets_at_most_256_rows():
    x = torch.empty(2, 5000, 20, device="meta")
    with Calls() as watch:
        tb.Ridge(20, batch_shape=(2,), device="meta").update(x, x[..., 0])
        tb.ridge_estimate(x, x[..., 0])
        triangularize(x)
    assert max(args[0].shape[-2] for name, args in watch.calls if "linalg_qr" in name) == 256


def test_the_tree_of_small_qrs_is_exact(randn, monkeypatch):
    x, y = randn(2, 3000, 4), randn(2, 3000)
    expected = torch.linalg.lstsq(x, y).solution
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    with Calls() as watch:
        close(tb.Ridge(4, 0, batch_shape=(2,)).update(x, y).estimate, expected)
    assert max(args[0].shape[-2] for name, args in watch.calls if "linalg_qr" in name) == 256


def devices_within(value):
    if isinstance(value, torch.Tensor):
        return {value.device.type}
    parts = value.values() if isinstance(value, dict) else getattr(value, "__dict__", {}).values()
    return set().union(*map(devices_within, parts))


def test_a_move_leaves_nothing_behind():
    ridge = tb.Ridge(2, device="meta").update(FRAME, Y)
    assert "meta" in devices_within(ridge._regularizer)
    assert devices_within(ridge.to_empty(device="cpu")) == {"cpu"}
    assert devices_within(ridge.to("meta").state_dict()) == {"meta"}


def test_a_change_of_dtype_loses_nothing():
    ridge = tb.Ridge(2).update(FRAME, Y)
    estimate = ridge.estimate
    region = ridge.float().confidence_set(noise_std=1, delta=0.1)
    results = ridge.estimate, ridge.gram, ridge.regularizer, ridge([1, 1]), ridge.width(FRAME)
    assert {result.dtype for result in (*results, region.center, region.radius)} == {torch.float32}
    assert torch.equal(ridge.double().estimate, estimate)
