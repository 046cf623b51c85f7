"""Frames and labelled rows, as every function reads them."""

import sqlite3
from contextlib import closing
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from helpers import close

import torchband as tb
from torchband._base import checks, labelled

COLUMNS = {"salt": [1.5, 2.0], "sugar": [3, 4], "stirred": [True, False]}
NAMES = ("stirred", "salt", "sugar")
TABLES = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "objects": lambda columns: pd.DataFrame(columns, dtype=object),
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "dict": dict,
    "records": lambda columns: pl.DataFrame(columns).to_dicts(),
}
ROWS = {"series": pd.DataFrame(COLUMNS).iloc[0], "dict": pl.DataFrame(COLUMNS).row(0, named=True)}


def read(value, names=NAMES):
    return checks.real_tensor("x", labelled.in_order("x", value, names))


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_is_read_by_name(kind):
    table = TABLES[kind](COLUMNS)
    assert labelled.column_names(table) == tuple(COLUMNS)
    close(read(table), [[1, 1.5, 3], [0, 2, 4]])
    close(read(table, None), [[1.5, 3, 1], [2, 4, 0]])
    with pytest.raises(ValueError, match="got unknown 'sugar' and missing 'flour'"):
        read(table, ("salt", "flour", "stirred"))


@pytest.mark.parametrize("kind", ROWS)
def test_a_row_is_read_by_name(kind):
    close(read(ROWS[kind]), [1, 1.5, 3])


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("column", COLUMNS)
def test_a_missing_value_names_its_column(kind, column):
    table = TABLES[kind](COLUMNS | {column: [COLUMNS[column][0], None]})
    with pytest.raises(ValueError, match=rf"a missing value under '{column}', at index \(1, "):
        read(table)


@pytest.mark.parametrize("kind", TABLES)
def test_text_names_its_column(kind):
    with pytest.raises(TypeError, match=r"x\['sugar'\] must hold numbers"):
        read(TABLES[kind](COLUMNS | {"sugar": ["3", "4"]}))


@pytest.mark.parametrize(
    "value", [np.eye(2), [[1, 0], [0, 1]], torch.eye(2), pd.DataFrame(np.eye(2))]
)
def test_columns_without_names_go_by_position(value):
    assert labelled.column_names(value) is None
    close(read(value, ("b", "a")), torch.eye(2))


def test_numbers_are_names_unless_they_only_count_the_columns():
    close(read({1: 5, 0: 7}, labelled.column_names({0: 0, 1: 0})), [7, 5])
    table = pd.DataFrame([[7, 5]])
    close(read(table, labelled.column_names(table[[1, 0]])), [[5, 7]])
    close(read(table, labelled.column_names(table.set_axis([1, 2], axis=1))), [[7, 5]])


def test_repeated_names_go_by_position_or_not_at_all():
    table = pd.DataFrame([[1, 2, 3]], columns=["a", "a", "b"])
    close(read(table, ("a", "a", "b")), [[1, 2, 3]])
    with pytest.raises(ValueError, match="repeated 'a'"):
        read(table, ("b", "a", "a"))


def test_types_are_widened_only_where_they_must_be():
    narrow = pd.DataFrame({"a": [0.5]}, dtype="float32")
    assert read(narrow, None).dtype == torch.float32
    assert read(narrow.assign(b=2**24 + 1), None).tolist() == [[0.5, 2**24 + 1]]
    assert read(torch.ones(1, dtype=torch.bfloat16)).dtype == torch.float32
    close(read(pl.Series([Decimal("0.25")])), [0.25])
    close(read(pd.Series([True, False], dtype="boolean")), [1, 0])


def seasoned():
    log = pd.DataFrame({"salt": [1, 0, 1], "sugar": [0, 1, 1]})
    return tb.Ridge(2, 0).update(log, 5 * log.salt + log.sugar)


@pytest.mark.parametrize("kind", TABLES)
def test_ridge_matches_columns_by_name(kind):
    ridge, swapped = seasoned(), TABLES[kind]({"sugar": [1, 3], "salt": [0, 1]})
    assert ridge.feature_names == ("salt", "sugar")
    close(ridge(swapped), [1, 8])
    close(ridge.update(swapped, [1, 8]).update({"sugar": 0, "salt": 2}, 10).estimate, [5, 1])
    close(ridge.width(swapped), ridge.width([[0, 1], [1, 3]]))
    region = ridge.confidence_set(noise_std=0, delta=0.1)
    close(region.upper_bound(swapped), [1, 8])
    close(region.lower_bound(swapped), [1, 8])
    assert region.contains({"sugar": 1, "salt": 5})
    for call in (ridge, ridge.width, lambda x: ridge.update(x, [1])):
        with pytest.raises(ValueError, match="unknown 'flour' and missing 'sugar'"):
            call(TABLES[kind]({"salt": [1], "flour": [1]}))
    with pytest.raises(ValueError, match="a missing value under 'sugar'"):
        ridge.update(TABLES[kind]({"sugar": [1, None], "salt": [0, 1]}), [1, 1])


def test_merging_matches_features_by_name():
    other = tb.Ridge(2, 0, feature_names=["sugar", "salt"]).update([[1, 0], [1, 2]], [1, 11])
    close(seasoned().merge(other).estimate, [5, 1])
    assert tb.Ridge(2, 0).merge(other).feature_names == ("sugar", "salt")
    with pytest.raises(ValueError, match="unknown 'flour'"):
        other.merge(tb.Ridge(2, 0, feature_names=["flour", "salt"]))


@pytest.mark.parametrize(
    "penalty", [{"b": 0, "a": 3}, pd.DataFrame([[0, 0], [0, 3]], columns=["b", "a"])]
)
def test_a_regularizer_with_names_is_matched_too(penalty):
    log, y = pd.DataFrame({"a": [1, 0], "b": [0, 1]}), [4, 2]
    close(tb.ridge_estimate(log, y, penalty), [1, 2])
    close(tb.Ridge(2, penalty).update(log, y)(log), [1, 2])
    close(tb.Ridge(2, penalty, feature_names=log.columns).update(log, y).estimate, [1, 2])


def test_a_refused_update_leaves_no_names():
    ridge = tb.Ridge(2)
    with pytest.raises(ValueError, match="x must have shape"):
        ridge.update(pd.DataFrame(COLUMNS), [1, 2])
    assert ridge.feature_names is None


def test_named_tuples_are_matched_by_their_fields():
    log = pd.DataFrame({"sugar": [0.0, 1.0], "salt": [1.0, 0.0]})
    rows = list(log.itertuples(index=False))
    ridge = tb.Ridge(2, 0, feature_names=["salt", "sugar"]).update(rows, [5, 1])
    close(ridge.estimate, [5, 1])
    close(ridge(rows[0]), 5)


class DatabaseRow(tuple):
    """As SQLAlchemy's rows and named tuples are."""

    _fields = ("b", "a")


def sqlite_row():
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.row_factory = sqlite3.Row
        return connection.execute("select 0 as b, 1 as a").fetchone()


def series(dtype):
    return pd.Series([0.0, 1.0], pd.Index(["b", "a"], dtype=dtype))


LABELLED_ROWS = {
    "arrow index": lambda: series(pd.ArrowDtype(pa.string())),
    "string index": lambda: series("string[pyarrow]"),
    "category index": lambda: series("category"),
    "record batch": lambda: pa.RecordBatch.from_pydict({"b": [0], "a": [1]}),
    "sqlite": sqlite_row,
    "fields": lambda: DatabaseRow([0, 1]),
    "after a plain row": lambda: [np.array([1, 0]), series(object)],
    "nested": lambda: [[{"b": 0, "a": 1}]],
    "xarray": lambda: pytest.importorskip("xarray").DataArray([0, 1], {"term": ["b", "a"]}),
}


@pytest.mark.parametrize("kind", LABELLED_ROWS)
def test_every_labelled_row_is_matched_by_name(kind):
    row = LABELLED_ROWS[kind]()
    assert labelled.column_names(row) == ("b", "a")
    assert (read(row, ("a", "b")) @ torch.tensor([1.0, 100.0]).double() == 1).all()


@pytest.mark.parametrize("labels", [[450, 600], [0.5, 1.5], pd.to_datetime(["2020", "2021"])])
def test_labels_that_are_no_text_name_a_row_too(labels):
    table = pd.DataFrame(np.eye(2), columns=labels)
    ridge = tb.Ridge(2, 0).update(table.iloc[0], 1).update(table.iloc[1, ::-1], 100)
    close(ridge(table.iloc[0, ::-1]), 1)
    with pytest.raises(ValueError, match="unknown '7'"):
        ridge(pd.Series([1, 0], [7, 8]))


def test_listed_series_are_aligned_as_rows_of_x_but_not_as_targets():
    log = pd.DataFrame({10: [1, 0, 1, 0], 20: [0, 1, 0, 1], "y": [1, 2, 3, 4]})
    rows = [log.loc[0, [10, 20]], log.loc[1, [20, 10]]]
    rows = [row.set_axis(row.index.astype(int)) for row in rows]
    close(tb.ridge_estimate(rows, [1, 2], 0), [1, 2])
    close(tb.Ridge(2, 0).update(rows, [1, 2]).estimate, [1, 2])
    groups = [log[2:], log[:2]]
    x, y = [group[[10, 20]] for group in groups], [group.y for group in groups]
    close(tb.ridge_estimate(x, y, 0), [[3, 4], [1, 2]])


def test_a_named_tuple_with_other_fields_goes_by_position_aloud():
    with pytest.warns(UserWarning, match="by position") as raised:
        close(seasoned()(DatabaseRow([1, 0])), 5)
    assert len(raised) == 1
    table = pd.DataFrame({"salt": [1], "the sugar": [0]})
    close(seasoned()(next(table.itertuples(index=False))), 5)


@pytest.mark.parametrize(
    "fit", [tb.ridge_estimate, tb.Ridge(1).update, tb.Experiment(tb.Uniform(), dim=1).tell]
)
def test_rows_whose_index_is_in_two_orders_are_paired_aloud(fit):
    log = pd.DataFrame({"x": [1, 2, 3], "y": [3, 1, 2]}, index=[7, 8, 9])
    fit(log[["x"]], log.y)
    fit(log[["x"]], log.y.reset_index(drop=True))
    with pytest.warns(UserWarning, match=r"y.loc\[x.index\]") as raised:
        fit(log[["x"]], log.y.sort_values())
    assert raised[0].filename == __file__


def test_a_regularizers_rows_and_a_theta_are_matched_by_name():
    penalty = pd.DataFrame([[1, 3], [2, 1]], index=["b", "a"], columns=["a", "b"])
    close(tb.Ridge(2, penalty).regularizer, [[2, 1], [1, 3]])
    arms = pd.DataFrame({"a": [1, 0, 0.9], "b": [0, 1, 0.3]})
    named = tb.theory.best_arm_complexity(arms, {"b": 0, "a": 1})
    close(named.weights, tb.theory.best_arm_complexity(arms, [1, 0]).weights)


@pytest.mark.parametrize(
    "form",
    [
        lambda scalar: [1.0, scalar],
        lambda scalar: (1, scalar),
        lambda scalar: {"a": 1.0, "b": scalar},
        lambda scalar: [[1.0, 2.0], [np.float32(1), scalar]],
        lambda scalar: {"a": [1, 1], "b": [2.0, scalar]},
        lambda scalar: [torch.ones(2), [1.0, scalar]],
    ],
)
def test_a_list_may_hold_a_tensor_of_another_device_or_with_a_gradient(form):
    prediction = tb.Ridge(2, device="meta")(form(torch.ones((), device="meta")))
    assert prediction.is_meta
    x = form(torch.ones((), device="meta"))
    assert tb.Ridge(2, device="meta").update(x, prediction).count.is_meta
    scalar = torch.tensor(2.0, requires_grad=True)
    tb.Ridge(2, 0).update(torch.eye(2), [1, 100])(form(scalar)).sum().backward()
    close(scalar.grad, 100)
