"""Rows that go to one problem of a batch, and rows that all problems share."""

import copy
import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close

import torchband as tb
from torchband._estimation import rows

FIELDS = ("data_factor", "ridge_factor", "count", "weighted_count", "log_weight", "max_weight")


def same_state(left, right):
    return all(torch.equal(getattr(left, key), getattr(right, key)) for key in FIELDS)


@pytest.mark.parametrize("step", [1, 7, 60])
@pytest.mark.parametrize("forgetting", [1.0, 0.8])
@pytest.mark.parametrize("problems", [5, 80])
def test_each_problem_is_the_dense_solve_of_its_own_rows(randn, step, forgetting, problems):
    x, y, weight = randn(60, 3), randn(60), randn(60).clamp_min(-0.5) + 0.5
    index = (2 * randn(60).abs()).long().clamp_max(3)
    ridge = tb.Ridge(3, 0.5, batch_shape=problems, forgetting=forgetting)
    for part in torch.arange(60).split(step):
        ridge.update(x[part], y[part], weight[part], index=index[part])
    for problem in range(5):
        own = index == problem
        ages = torch.arange(int(own.sum())).flip(0).double()
        weighted = x[own].T * weight[own] * forgetting**ages
        gram = weighted @ x[own] + 0.5 * torch.eye(3)
        close(ridge.estimate[problem], torch.linalg.solve(gram, weighted @ y[own]))
        close(ridge(x[0])[problem], x[0] @ torch.linalg.solve(gram, weighted @ y[own]))
        close(ridge.width(x[0])[problem] ** 2, x[0] @ torch.linalg.solve(gram, x[0]))
        alone = tb.Ridge(3).update(x[own], y[own], weight[own])
        for key in FIELDS[2:]:
            close(getattr(ridge, key)[problem], getattr(alone, key))


@pytest.mark.parametrize("forgetting", [1.0, 0.8])
@pytest.mark.parametrize("index", [1, np.int32(1), torch.tensor(1)], ids=type)
def test_no_bit_of_another_problem_changes(randn, forgetting, index):
    ridge = tb.Ridge(2, batch_shape=3, forgetting=forgetting).update(randn(3, 4, 2), randn(3, 4))
    before = copy.deepcopy(ridge)
    ridge.update(randn(2), 1.0, index=index).update(randn(5, 2), randn(5), index=index)
    ridge.update(np.empty((0, 2)), [], index=[])
    assert ridge.count.tolist() == [4, 10, 4]
    assert all(getattr(ridge, key)[::2].equal(getattr(before, key)[::2]) for key in FIELDS)


def test_a_batch_with_two_axes_takes_coordinates(randn):
    x, y = randn(3, 2), randn(3)
    ridge = tb.Ridge(2, batch_shape=(2, 3)).update(x, y, index=[[1, 0], [0, 2], [1, 0]])
    assert ridge.update(x[1], 2.0, index=(1, 2)).count.tolist() == [[0, 0, 1], [2, 0, 1]]
    close(ridge.estimate[1, 0], tb.ridge_estimate(x[::2], y[::2]))


def test_only_the_first_of_many_updates_copies_the_batch(randn):
    ridge = tb.Ridge(2, batch_shape=3).update(randn(2), 1.0, index=0)
    factor = ridge.ridge_factor
    for index in (1, [2, 0]):
        x = randn(*np.shape(index), 2)
        ridge.update(x, ridge(x)[0] + ridge.width(x)[0], index=index)
    assert ridge.count.tolist() == [2, 1, 1]
    assert ridge.ridge_factor is factor


def test_what_was_handed_out_never_changes(randn):
    ridge, x = tb.Ridge(2, batch_shape=2), randn(2)

    def loaded_by_assignment():
        state = copy.deepcopy(ridge).state_dict()
        ridge.load_state_dict(state, assign=True)
        return state["ridge_factor"]

    for hand_out in (
        lambda: ridge.count,
        lambda: ridge.state_dict()["data_factor"],
        lambda: ridge.confidence_set(noise_std=1, delta=0.1, norm_bound=1).factor,
        loaded_by_assignment,
    ):
        ridge.update(x, 1.0, index=0)
        given = hand_out()
        before = given.clone()
        ridge.update(x, 1.0, index=0)
        assert torch.equal(given, before)


@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
@pytest.mark.parametrize("compiled", [False, True])
def test_a_later_update_does_not_reach_a_gradient(randn, compiled):
    ridge, x = tb.Ridge(2, batch_shape=2).update(randn(2), 1.0, index=0), randn(2).requires_grad_()
    expected = torch.linalg.solve(ridge.gram[0], x) / ridge.width(x.detach())[0]
    ridge.update(randn(2), 1.0, index=1)
    width = torch.compile(ridge.width, fullgraph=True, backend="aot_eager", disable=not compiled)(x)
    with torch.inference_mode():
        ridge.update(5 * x, 1.0, index=0)
    close(torch.autograd.grad(width[0], x)[0], expected)


@pytest.mark.parametrize(
    ("x", "y", "index", "message"),
    [
        ([1, 2], 1.0, 3, "between 0 and 2 .* got 3"),
        ([1, 2], 1.0, -1, "between 0 and 2 .* got -1"),
        ([1, 2], 1.0, 1.0, "must hold integers"),
        ([1, 2], 1.0, True, "must hold integers"),
        ([1, 2], 1.0, [1], r"index must have shape \(\)"),
        (np.eye(2), [1, 2], [1], r"index must have shape \(2,\)"),
        (np.ones((3, 2, 2)), np.ones((3, 2)), [0, 1], "y must have shape"),
        ([1, math.nan], 1.0, 0, "x must be finite"),
        (np.ones((3, 2)), [1, 2, math.inf], [1, 0, 0], r"y must be finite.*\(2,\)"),
        ([[1, 2], [1.7e308, 0], [1.7e308, 0]], [1, 2, 3], [0, 1, 1], "overflow"),
    ],
)
def test_a_refused_update_changes_nothing(x, y, index, message):
    ridge = tb.Ridge(2, batch_shape=3).update([1, 1], 1.0, index=0)
    before = copy.deepcopy(ridge)
    with pytest.raises((ValueError, TypeError), match=message):
        ridge.update(x, y, index=index)
    assert same_state(ridge, before)


def test_an_index_needs_a_batch():
    with pytest.raises(ValueError, match="pass batch_shape=K"):
        tb.Ridge(2).update([1, 2], 1.0, index=0)


def test_an_index_works_with_frames_and_on_another_device():
    log = pd.DataFrame({"a": [1, 0, 1], "b": [0, 1, 1], "y": [2, 3, 9], "arm": [0, 0, 1]})
    ridge = tb.Ridge(2, 1e-12, batch_shape=2, feature_names=["b", "a"])
    close(ridge.update(log[["a", "b"]], log.y, index=log.arm).estimate[0], [3, 2])
    x = torch.empty(3, 2, device="meta")
    assert ridge.to("meta").update(x, x[:, 0], index=x[:, 0].long()).estimate.is_meta


@pytest.mark.parametrize("earlier", ["none", "shared", "own"])
@pytest.mark.parametrize(("forgetting", "unit"), [(1.0, 1.0), (0.99, 1.0), (1.0, 1e200)])
@pytest.mark.parametrize("count", [2, 300])
def test_shared_rows_equal_a_copy_for_each_problem(
    randn, monkeypatch, earlier, forgetting, unit, count
):
    monkeypatch.setattr(rows, "_ENTRIES_IN_A_CHUNK", 1)
    x, y, weight = unit * randn(count, 4), unit * randn(2, 3, count), randn(count).abs()
    x[:, 1] = 0
    shared = tb.Ridge(4, [1, 2, 3, 4], batch_shape=(2, 3), forgetting=forgetting)
    if earlier != "none":
        shared.update(randn(*([2, 3] if earlier == "own" else []), 9, 4), randn(2, 3, 9))
    copied = copy.deepcopy(shared).update(x.repeat(2, 3, 1, 1), y, weight)
    shared.update(x, y, weight)
    for key in FIELDS[:2]:
        ours, theirs = getattr(shared, key) / unit, getattr(copied, key) / unit
        close(ours.mT @ ours, theirs.mT @ theirs, 1e-9)
    if count > 2:
        close(shared.estimate, copied.estimate)


@pytest.mark.parametrize("fit", [tb.ridge_estimate, tb.Ridge(4, batch_shape=50).update])
def test_shared_rows_are_factorised_once(randn, monkeypatch, fit):
    shapes, geqrf = [], torch.geqrf
    monkeypatch.setattr(torch, "geqrf", lambda rows: shapes.append(rows.shape) or geqrf(rows))
    monkeypatch.setattr(torch.linalg, "qr", None)
    fit(randn(500, 4).float(), randn(50, 500))
    assert shapes == [(509, 4), (13, 4)]  # the rows, and then the regularizer


def test_a_faint_shared_row_still_counts(randn):
    x = torch.tensor([[0, 1], *[[1, 0]] * 50], dtype=torch.float64)
    y = torch.cat([x.new_tensor([[2], [3]]), randn(2, 50)], dim=1)
    ridge = tb.Ridge(2, 0, batch_shape=2).update(x, y, [1e-50, *[1] * 50])
    close(ridge.estimate, torch.stack([y[:, 1:].mean(-1), y[:, 0]], dim=-1))
