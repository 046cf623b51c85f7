"""Identities and constraints over generated inputs."""

import csv
import io

import numpy as np
import torch
from helpers import BALL_POLICIES, close
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import torchband as tb
from torchband._cli.main import build_parser
from torchband._cli.tables.log_rows import read_data

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
shapes = st.tuples(st.integers(1, 10), st.integers(2, 5))
tables = arrays(float, shapes, elements=st.floats(-30, 30, allow_subnormal=False))


def fitted(rows, regularizer=1.0):
    return tb.Ridge(rows.shape[1] - 1, regularizer).update(rows[:, :-1], rows[:, -1])


@quick
@given(tables, st.data())
def test_order_blocks_and_merging_do_not_matter(rows, data):
    expected = fitted(rows).estimate
    shuffled = rows[data.draw(st.permutations(range(len(rows))))]
    first, second = np.split(shuffled, [data.draw(st.integers(0, len(rows)))])
    sequential = fitted(first)
    for row in second:
        sequential.update(row[:-1], row[-1])
    close(sequential.estimate, expected, 1e-9)
    close(fitted(first).merge(fitted(second)).estimate, expected, 1e-9)


@quick
@given(tables, st.floats(1e-6, 1e6), st.floats(1e-6, 1e6))
def test_a_change_of_units_only_rescales(rows, x_unit, y_unit):
    units = np.array([*[x_unit] * (rows.shape[1] - 1), y_unit])
    close(fitted(rows * units, x_unit**2).estimate * x_unit / y_unit, fitted(rows).estimate, 1e-8)


@quick
@given(tables, st.sampled_from(BALL_POLICIES), st.sampled_from([None, 0.0, 1.0]))
def test_actions_are_unit_vectors_after_any_history(rows, policy, noise_std):
    dim = rows.shape[1] - 1
    experiment = tb.Experiment(policy, dim=dim, noise_std=noise_std)
    experiment.tell(rows[:, :-1], rows[:, -1])
    actions = experiment.ask(dim)
    close(actions.norm(dim=-1), torch.ones(dim), 1e-12)
    if isinstance(policy, tb.Orthogonal):
        close(actions @ actions.T, torch.eye(dim), 1e-12)


@quick
@given(
    arrays(float, shapes, elements=st.floats(allow_nan=False, allow_infinity=False)),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
)
def test_a_table_reads_back_exactly(tmp_path_factory, rows, delimiter, mark, encoding, end, messy):
    rows = np.vstack([rows, np.full(rows.shape[1], 0.5)])  # shows which decimal mark is in use
    header = [f"Größe {index}" for index in range(rows.shape[1] - 1)]
    lines = [[*header, "y"], *([repr(v).replace(".", mark) for v in row] for row in rows.tolist())]
    if messy:
        lines = [["A title"], [], *([*line, "", ""] for line in lines), [""] * 3]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=end).writerows(lines)
    path = tmp_path_factory.mktemp("table") / "data.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    data = read_data(build_parser().parse_args(["compare", str(path), "--target", "Y"]))
    assert list(data.settings) == header
    assert np.array_equal(np.column_stack([data.settings, data.y]), rows)
