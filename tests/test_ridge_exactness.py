"""Where rounding or a fast path could change what `Ridge` says."""

import sys
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from helpers import close, python

import torchband as tb
from torchband._estimation import rows
from torchband._linalg import givens


def at_once(ridge, x, y):
    return ridge.update(x, y)


def row_by_row(ridge, x, y):
    for row, target in zip(x, y.movedim(-1, 0), strict=True):
        ridge.update(row, target)
    return ridge


def in_blocks(ridge, x, y):
    for block, targets in zip(x.split(70), y.split(70, -1), strict=True):
        ridge.update(block, targets)
    return ridge


def test_float32_rounding_does_not_pile_up(randn):
    years = 2015 + torch.arange(10**6) % 10
    x = torch.stack([torch.ones_like(years), years], dim=-1).float()
    y = (0.5 * (years - 2020) + randn(10**6)).float()
    slope = np.polyfit(years - 2020, y.double(), 1)[0]
    ridge = tb.Ridge(2, [0, 1], dtype=torch.float32).update(x, y)
    for estimate in (ridge.estimate, tb.ridge_estimate(x, y, [0, 1])):
        assert estimate.dtype == torch.float32
        close(estimate[1], slope, 1e-6)
    assert ridge.confidence_set(noise_std=1, delta=0.05).contains([-1010, 0.5])


def test_float32_features_that_differ_by_rounding_determine_nothing(randn):
    x = randn(500, 2).float()
    x = torch.cat([x, x.sum(-1, keepdim=True)], dim=-1)
    with pytest.raises(ValueError, match="do not determine"):
        tb.Ridge(3, 0, dtype=torch.float32).update(x, randn(500))(x)
    with pytest.raises(ValueError, match="do not determine"):
        tb.ridge_estimate(x, x[:, 0], 0)


def fall_quiet(randn, feed, first, busy, count, batch=()):
    """Two exact rows for θ = (1, 2), then noisy ones along `busy`."""
    x = torch.tensor([*first, *[busy] * count], dtype=torch.float64)
    y = x @ x.new_tensor([1, 2]) + torch.cat([torch.zeros(2), 0.1 * randn(count)])
    ridge = tb.Ridge(2, 0, batch_shape=batch, forgetting=0.9)
    return feed(ridge, x, y.expand(*batch, -1))


@pytest.mark.parametrize("feed", [at_once, row_by_row, in_blocks])
@pytest.mark.parametrize("quiet", [0, 1])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_quiet_feature_keeps_its_coefficient(randn, feed, quiet, batch):
    busy = [quiet, 1 - quiet]
    estimate = fall_quiet(randn, feed, [[1, 0], [0, 1]], busy, 800, batch).estimate
    close(estimate[..., quiet], torch.full(batch, 1 + quiet))


@pytest.mark.parametrize("feed", [at_once, row_by_row, in_blocks])
def test_a_quiet_feature_keeps_its_tie_to_the_others(randn, feed):
    close(fall_quiet(randn, feed, [[1, 0], [1, 1]], [1, 0], 800).estimate.sum(), 3)


@pytest.mark.parametrize("count", [10, 100, 200, 300, 400, 500, 800, 6000, 7000, 15_000])
@pytest.mark.parametrize("busy", [[1, 0], [1, 1], [0.3, 0.7]])
def test_a_quiet_direction_is_right_or_refused(randn, count, busy):
    across = [-busy[1], busy[0]]
    ridge = fall_quiet(randn, in_blocks, [busy, across], busy, count)
    try:
        prediction = ridge(across)
    except ValueError:
        assert count > 200
        with pytest.raises(ValueError, match=r"do not determine.*forgotten"):
            ridge.width(across)
    else:
        close(prediction, across[0] + 2 * across[1], 1e-2)


def test_forgetting_takes_features_far_from_zero(randn):
    seconds = 1.7e9 + torch.arange(200.0).double()
    x = torch.stack([torch.ones(200), seconds], dim=-1)
    ridge = tb.Ridge(2, 0, forgetting=0.9).update(x, 3 * (seconds - 1.7e9) + 0.01 * randn(200))
    close(ridge.estimate[1], 3, 1e-3)


def test_faint_rows_count_in_weights_merges_and_the_function(randn):
    x = torch.tensor([[0, 1], *[[1, 0]] * 50], dtype=torch.float64)
    y = torch.cat([x.new_tensor([2]), randn(50)])
    weight = x.new_tensor([1e-50, *[1] * 50])
    ridge = tb.Ridge(2, 0).update(x, y, weight)
    merged = tb.Ridge(2, 0).update(x[1:], y[1:]).merge(ridge)
    scaled = tb.ridge_estimate(x * weight.sqrt().unsqueeze(-1), y * weight.sqrt(), 0)
    for estimate in (ridge.estimate, merged.estimate, scaled):
        close(estimate, [y[1:].mean(), 2])


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("batch", [(1,), (2, 3), (20,), (70,), (8, 9)])
def test_one_problem_agrees_with_a_batch(randn, unit, batch):
    x, y, weight = unit * randn(12, 4), unit * randn(12), randn(12).abs()
    x[:3, 1] = 0
    one, many = tb.Ridge(4, 0), tb.Ridge(4, 0, batch_shape=batch)
    for row, target, share in zip(x, y, weight, strict=True):
        one.update(row, target, share)
        many.update(row, target.expand(batch), share)
    close(many.estimate, one.estimate.expand(*batch, 4))
    close(many(x[0] / unit), one(x[0] / unit).expand(batch))
    for key in ("count", "weighted_count", "log_weight", "max_weight"):
        close(getattr(many, key), getattr(one, key).expand(batch))
    close(many.data_factor / unit, one.data_factor.expand(*batch, 5, 5) / unit)


@pytest.mark.parametrize("batch", [(), (70,)])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1.5e308])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("patience", [0, sys.maxsize], ids=["compiled", "interpreted"])
def test_no_bad_value_gets_through_a_row_or_a_block(monkeypatch, batch, bad, place, patience):
    monkeypatch.setattr(givens, "_ROTATIONS_BEFORE_COMPILING", patience)
    row = np.where(np.arange(3) == place, bad, 0)
    ridge = tb.Ridge(2, 0, batch_shape=batch)

    def twice(x, y):
        ridge.update(x, np.broadcast_to(y, batch + y.shape))
        ridge.update(x, np.broadcast_to(y, batch + y.shape))

    block = np.vstack([np.ones((90, 3)), row, row])
    for x, y in ((block[:, :2], block[:, 2]), (row[:2], row[2])):
        with pytest.raises(ValueError, match=r"must be finite|overflow"):
            twice(x, y)
    assert ridge.ridge_factor.isfinite().all()


@pytest.mark.parametrize("dim", [3, 40])
def test_compiling_changes_no_bit(randn, monkeypatch, dim):
    pytest.importorskip("numba")
    x, y = randn(60, dim) * torch.logspace(-200, 200, dim, dtype=torch.float64), randn(60)
    factors = []
    for patience in (sys.maxsize, 0):
        monkeypatch.setattr(givens, "_ROTATIONS_BEFORE_COMPILING", patience)
        factors.append(row_by_row(tb.Ridge(dim), x, y).ridge_factor)
    assert givens.fastest_loop().signatures
    assert torch.equal(*factors)


@pytest.mark.parametrize("fault", ["import", "compile"])
def test_updates_go_on_when_numba_fails(randn, monkeypatch, fault):
    def fail(*_):
        raise EOFError("as an emptied cache index does")

    if fault == "import":
        monkeypatch.setitem(sys.modules, "numba", None)
    else:
        monkeypatch.setattr(
            pytest.importorskip("torchband._base.jit").CachedFunction, "prepare", fail
        )
    monkeypatch.setattr(givens, "fastest_loop", cache(givens.fastest_loop.__wrapped__))
    monkeypatch.setattr(givens.add_rows_in_place, "rotations", 0)
    x, y = randn(2000, 5), randn(2000)
    close(row_by_row(tb.Ridge(5), x, y).estimate, tb.ridge_estimate(x, y))
    assert givens.fastest_loop.cache_info().hits


def test_a_short_script_loads_neither_numba_nor_a_frame_library():
    script = """
import sys, torchband as tb
ridge = tb.Ridge(5)
for step in range(500):
    ridge.update([1, 2, 3, 4, step], 1.0)([1, 0, 0, 0, 0])
print({"numba", "narwhals", "pandas", "torch._dynamo"} & set(sys.modules))
"""
    assert python("-c", script).stdout.strip() == "set()"


FORMS = {
    "tensor": torch.from_numpy,
    "reversed": lambda x: x[::-1].copy()[::-1],
    "swapped": lambda x: x.astype(">f8"),
    "pandas": lambda x: pd.DataFrame(x, columns=list("abc")),
    "polars": lambda x: pl.DataFrame(x, schema=list("abc")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("forgetting", [1.0, 0.99])
def test_pieces_add_up_to_the_block(randn, monkeypatch, form, forgetting):
    x, y, weight = randn(257, 3), randn(257), randn(257).abs()
    whole = tb.Ridge(3, forgetting=forgetting).update(x, y, weight)
    monkeypatch.setattr(rows, "_ENTRIES_IN_A_CHUNK", 1)
    pieces = tb.Ridge(3, forgetting=forgetting)
    pieces.update(FORMS[form](x.numpy()), pd.Series(y.numpy()), pl.Series(weight.numpy()))
    for expected, actual in zip(whole._statistics, pieces._statistics, strict=True):
        close(actual, expected)
