import copy

import numpy as np
import pytest
import torch
from helpers import close, python
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge as SklearnRidge
from torch.utils._python_dispatch import TorchDispatchMode

import torchband as tb

X, Y = [[1, 0], [0, 1], [1, 1]], [1, 2, 3]
REGULARIZERS = {
    "number": torch.tensor(0.5),
    "zero": torch.tensor(0.0),
    "diagonal": torch.tensor([0.0, 1.0, 4.0]),
    "matrix": torch.tensor([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]]),
    "singular": torch.tensor([[1.0, 2, 3], [2, 4, 6], [3, 6, 9]]),
}


@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 3)])
@pytest.mark.parametrize("kind", REGULARIZERS)
@pytest.mark.parametrize("forgetting", [1.0, 0.8])
def test_matches_a_dense_solve(randn, device, batch, kind, forgetting):
    given = REGULARIZERS[kind].double()
    x, y, weight = randn(*batch, 8, 3), randn(*batch, 8), randn(*batch, 8).abs()
    ridge = tb.Ridge(3, given, batch_shape=batch, forgetting=forgetting, device=device)
    ridge.update(x[..., :3, :], y[..., :3], weight[..., :3])
    for row in range(3, 8):
        ridge.update(x[..., row, :], y[..., row], weight[..., row])
    weighted = x * (weight * forgetting ** torch.arange(7.0, -1, -1).double()).unsqueeze(-1)
    gram = weighted.mT @ x + (given if given.ndim == 2 else given.expand(3).diag())
    estimate = (gram.inverse() @ weighted.mT @ y.unsqueeze(-1)).squeeze(-1)
    close(ridge.gram, gram)
    close(ridge.estimate, estimate)
    close(ridge.count, torch.full(batch, 8))
    close(ridge(x), (x * estimate.unsqueeze(-2)).sum(-1))
    close(ridge.width(x), (x @ gram.inverse() * x).sum(-1).sqrt())
    close(ridge.width([1, 0, 0]), gram.inverse()[..., 0, 0].sqrt())


def test_matches_scikit_learn():
    x, y = load_diabetes(return_X_y=True, scaled=False)
    expected = SklearnRidge(alpha=3.0, fit_intercept=False, solver="svd").fit(x, y).coef_
    close(tb.Ridge(10, 3.0).update(x, y).estimate, expected, 1e-9)
    close(tb.ridge_estimate(x, y, 3.0), expected, 1e-9)


def test_one_row_costs_quadratic_work():
    class Work(TorchDispatchMode):
        elements = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            assert "linalg" not in str(op)
            result = op(*args, **(kwargs or {}))
            self.elements += result.numel() if isinstance(result, torch.Tensor) else 0
            return result

    def work(dim):
        ridge = tb.Ridge(dim, batch_shape=(20,))
        with Work() as counter:
            ridge.update(torch.ones(dim), torch.ones(20))
        return counter.elements

    assert work(80) <= 4.1 * work(40)


@pytest.mark.parametrize("block", [False, True])
def test_float32_survives_large_rows(block):
    def fitted(row, y):
        x, y = ([row, [0, 0]], [y, 0]) if block else (row, y)
        return tb.Ridge(2, dtype=torch.float32).update(x, y)

    close(fitted([4000, 5000], 0).width([4000, 5000]) ** 2, 1, 1e-4)
    close(fitted([1e4, 1e4], 1).estimate / 5e-5, [1, 1], 1e-4)


def test_float32_does_not_drift():
    ridge = tb.Ridge(2, dtype=torch.float32)
    for _ in range(1000):
        ridge.update([300, 400], 0)
    close(1000 * ridge.width([300, 400]) ** 2, 1, 1e-3)


def test_regularizer_is_a_precision():
    close(tb.Ridge(2, 4).width([1, 0]), 0.5)
    close(tb.Ridge(2, 4).update(X, Y).estimate, [19 / 35, 26 / 35])


def test_forgetting_spares_the_regularizer():
    ridge = tb.Ridge(2, forgetting=0.9).update([[1, 0]] * 1000, [0] * 1000)
    close(ridge.gram, [[11, 0], [0, 1]])


def test_merge_counts_the_regularizer_once():
    merged = tb.Ridge(2).update(X[:2], Y[:2]).merge(tb.Ridge(2).update(X[2], Y[2]))
    close(merged.estimate, [0.875, 1.375])
    assert merged.count == 3
    with pytest.raises(ValueError, match="same regularizer"):
        merged.merge(tb.Ridge(2, 2.0))


@pytest.mark.parametrize("size", [1, 3])
def test_coinciding_sizes_equal_a_loop(randn, size):
    x, y = randn(size, size, size), randn(size, size)
    for rows, targets, own_rows in ((x, y, x), (x[0], y, [x[0]] * size), (x[0], y[0], x[0])):
        batched = tb.Ridge(size, batch_shape=(size,)).update(rows, targets).estimate
        looped = [tb.Ridge(size).update(*pair).estimate for pair in zip(own_rows, targets)]  # noqa: B905
        close(batched, torch.stack(looped))


@pytest.mark.parametrize("rows", [0, 2, 5000])
def test_an_undetermined_estimate_is_an_error(randn, rows):
    base = 1000 + randn(rows, 2)
    ridge = tb.Ridge(3, 0).update(torch.cat([base, base.diff()], dim=-1), randn(rows))
    for read in (lambda: ridge.estimate, lambda: ridge.width([1, 0, 0])):
        with pytest.raises(ValueError, match="do not determine"):
            read()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, np.nan], 1), r"x must be finite.*nan at index \(1,\)"),
        (([1, 1], np.inf), "y must be finite"),
        (([1, 1, 1], 1), r"x must have shape \(2,\).*got \(3,\)"),
        ((X, [[1], [2], [3]]), r"y must have shape.*y.squeeze\(-1\)"),
        ((X, [1]), "x must have shape"),
        ((X, 1), "x must have shape"),
        (([1, 1], [1, 2]), "x must have shape"),
        ((X, Y, [1, 1]), "weight must have shape"),
        ((X, Y, -1), "weight must not be negative"),
        ((torch.ones(2) * 1j, 1), "x must be float32, float64 or integer, got torch.complex64"),
        ((X, np.ma.masked_equal(Y, 3)), "y must have no masked entries"),
        ((torch.eye(2).to_sparse(), [1, 1]), "x must be dense"),
        ((["a", "b"], 1), "x must hold numbers"),
        (([[1e308, 0]] * 9, [0] * 9), "overflow"),
    ],
)
def test_a_refused_update_changes_nothing(arguments, message):
    ridge = tb.Ridge(2).update(X, Y)
    with pytest.raises((ValueError, TypeError), match=message):
        ridge.update(*arguments)
    close(ridge.estimate, [0.875, 1.375])
    assert ridge.count == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regularizer": -1}, "regularizer must not be negative, got -1"),
        ({"regularizer": [[1, 0.5], [0, 1]]}, "regularizer must be symmetric"),
        ({"regularizer": [[1, 2], [2, 1]]}, "regularizer must be positive semi-definite"),
        ({"regularizer": [1, 1, 1]}, "regularizer must be a number or have shape"),
        ({"feature_names": ["a"]}, "feature_names must have dim=2 entries"),
        ({"feature_names": "ab"}, "feature_names must be a list"),
        ({"forgetting": 0}, "forgetting must lie in"),
        ({"dtype": torch.bfloat16}, "dtype must be"),
        ({"device": "cuda:99"}, "device must be.*cuda:99"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tb.Ridge(2, **options)


def test_resumes_in_a_new_process_with_its_hyperparameters(tmp_path):
    ridge = tb.Ridge(2).update(X[:2], Y[:2])
    close(ridge.estimate, [0.5, 1.0])
    torch.save(ridge.state_dict(), tmp_path / "state.pt")
    script = (
        "import sys, torch, torchband as tb; ridge = tb.Ridge(2, 9.0, forgetting=0.5);"
        "ridge.load_state_dict(torch.load(sys.argv[1], weights_only=True));"
        "print(*ridge.update([1, 1], 3).estimate.tolist())"
    )
    printed = python("-c", script, tmp_path / "state.pt").stdout
    assert [float(word) for word in printed.split()] == pytest.approx([0.875, 1.375])


def test_a_refused_state_dict_changes_nothing():
    ridge, newer = tb.Ridge(2).update(X, Y), tb.Ridge(2).state_dict()
    newer["format_version"] += 1
    for state, message in ((newer, "format version"), (tb.Ridge(3).state_dict(), "dim=2")):
        with pytest.raises(ValueError, match=message):
            ridge.load_state_dict(state)
    close(ridge.estimate, [0.875, 1.375])
    assert ridge.count == 3


def test_behaves_as_a_module():
    ridge = tb.Ridge(2).update(X, Y)
    parent = torch.nn.Sequential(copy.deepcopy(ridge)).to(torch.float32)
    assert parent[0].estimate.dtype == torch.float32
    with torch.autocast("cpu"):
        close(parent(torch.tensor([1.0, 1.0])), 2.25, 1e-6)
    with pytest.raises(TypeError, match="float16"):
        parent.half()
    blank = torch.nn.Sequential(tb.Ridge(2, 7.0))
    blank.load_state_dict(parent.state_dict())
    close(blank[0].regularizer, torch.eye(2))


def test_width_has_a_finite_gradient_at_zero():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    with torch.inference_mode():
        ridge = tb.Ridge(2).update(torch.ones(2), 1.0)
    ridge.width(x).backward()
    close(x.grad, [0, 0])


@pytest.mark.parametrize("shape", [(), (3,), (3, 3)])
def test_ridge_estimate_is_twice_differentiable(randn, shape):
    def estimate(x, y, raw):
        return tb.ridge_estimate(x, y, raw @ raw.T if raw.ndim == 2 else raw**2)

    inputs = [part.requires_grad_() for part in (randn(2, 5, 3), randn(2, 5), randn(*shape))]
    assert torch.autograd.gradcheck(estimate, inputs)
    assert torch.autograd.gradgradcheck(estimate, inputs, fast_mode=True)


def test_ridge_estimate_has_a_gradient_at_regularizer_zero(randn):
    x, y, kappa = randn(6, 2), randn(6), torch.zeros((), dtype=torch.float64, requires_grad=True)
    estimate = tb.ridge_estimate(x, y, kappa)
    estimate.sum().backward()
    close(kappa.grad, -((x.T @ x).inverse() @ estimate.detach()).sum())


def test_ridge_estimate_refuses_a_column_of_targets():
    close(tb.ridge_estimate([[1], [2], [3]], [2, 4, 6]), [28 / 15])
    with pytest.raises(ValueError, match="squeeze"):
        tb.ridge_estimate([[1], [2], [3]], [[2], [4], [6]])
