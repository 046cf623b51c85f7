import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib.figure import Figure

import torchband as tb
from torchband._models.linear import _without_excess

LEVELS = {"tin": ["NA", "1", "glass"], "fan": [False, True], "oven (°C)": [160, 180, 200]}
BEST = {"tin": "1", "fan": True, "oven (°C)": 200}
GRID = pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS))
STATISTICS = ["mean", "low", "high", "chance_best", "count"]


def measured(rows, seed=0, noise=0.5):
    mean = 3 * (rows["tin"] == "1") + 2 * rows["fan"] + 0.1 * rows["oven (°C)"]
    return rows.assign(y=mean + np.random.default_rng(seed).normal(0, noise, len(rows)))


def told(candidates=LEVELS, rows=None, **options):
    study = tb.Study(candidates, "y", **{"epsilon": 0.5} | options)
    study.tell(measured(GRID, noise=2).iloc[:14] if rows is None else rows)
    return study


@pytest.mark.parametrize("stop", ["probably-best", "model-free"])
@pytest.mark.parametrize("minimize", [False, True])
def test_it_leads_from_no_rows_to_the_best(stop, minimize):
    study = tb.Study(LEVELS, "y", epsilon=1, stop=stop, minimize=minimize, noise_std=0.5)
    assert (study.best, study.done, study.count) == (None, False, 0)
    sign = -1 if minimize else 1
    while not study.done and study.count < 200:
        rows = measured(study.ask(6), seed=study.count)
        study.tell(rows.assign(y=sign * rows["y"]))
    assert study.done
    assert study.best == BEST
    top = study.ranking().iloc[0]
    assert top["low"] < top["mean"] < top["high"]
    assert top["mean"] == pytest.approx(sign * 25, abs=top["high"] - top["low"])
    assert study.ranking()["count"].sum() == study.count == len(study.rows)


def test_the_ranking_is_that_of_an_experiment_coded_by_hand():
    rows = measured(GRID, noise=2).iloc[:14]
    x = pd.get_dummies(GRID).to_numpy(float)
    experiment = tb.Experiment(tb.TopTwo(), arms=x, stop=tb.ProbablyBest(0.5, 0.05))
    experiment.tell(x[:14], rows["y"].to_numpy(), arm=list(range(14)))
    expected = experiment.arm_posterior()
    ranking = told(terms="linear").ranking()
    assert list(ranking) == [*LEVELS, *STATISTICS]
    assert ranking["mean"].is_monotonic_decreasing
    assert ranking["chance_best"].sum() == pytest.approx(1)
    for name in "mean", "low", "high", "count":
        assert GRID.merge(ranking)[name].tolist() == pytest.approx(getattr(expected, name).tolist())


@pytest.mark.parametrize("terms", ["linear", "quadratic", "tin + fan * poly(oven (°C), 2)"])
def test_units_sign_and_order_change_nothing(terms):
    def convert(frame):
        return frame.assign(**{"oven (°C)": frame["oven (°C)"] * 1e3 + 1e9}).iloc[::-1, ::-1]

    rows = measured(pd.concat([GRID, GRID]), noise=2)
    plain = told(GRID, rows, terms=terms)
    other = told(
        convert(GRID),
        convert(rows).assign(y=lambda frame: -1e-12 * frame["y"]),
        terms=terms,
        minimize=True,
        epsilon=0.5e-12,
    )
    assert other.accuracy == pytest.approx(1e-12 * plain.accuracy, rel=1e-4, abs=0)
    assert (-1e12 * other.ranking()["low"]).tolist() == pytest.approx(plain.ranking()["high"])
    assert other.ask(5).to_dict("records") == convert(plain.ask(5))[::-1].to_dict("records")


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype({"tin": "category", "oven (°C)": "float32"}),
    ],
)
def test_other_frames_give_the_same_ranking(convert):
    rows = measured(GRID, noise=2).iloc[:14]
    ranking = told(convert(GRID), convert(rows)).ranking()
    pd.testing.assert_frame_equal(ranking, told().ranking(), check_dtype=False)


def test_rows_come_in_many_forms():
    study = tb.Study({"dose": torch.tensor([0.1, 0.3]), "additive": ["none", 5]}, "y", epsilon=1)
    study.tell({"dose": 0.1 + 0.2, "additive": 5, "y": torch.tensor(2.0), "remark": None})
    study.tell([{"dose": 0.1, "additive": "none", "y": 3}])
    study.tell(pd.Series({"additive": 5, "dose": 0.1, "y": 4}))
    study.tell({"dose": np.array([0.3]), "additive": ["none"], "y": [5]})
    study.tell(study.rows.iloc[:0])
    study.tell([])
    assert study.ranking()["count"].tolist() == [1, 1, 1, 1]
    assert study.rows["additive"].tolist() == [5, "none", 5, "none"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.assign(tin=["1", 1]), "'tin' in row 1 must be one of '1', .*got 1"),
        (lambda rows: rows.assign(tin=["1", None]), "'tin' in row 1 is missing"),
        (lambda rows: rows.drop(columns="fan"), "must have a column 'fan'"),
        (lambda rows: rows.drop(columns="y"), "must have a column 'y'"),
        (lambda rows: rows.assign(y=[1, np.nan]), "'y' in row 1 is missing"),
        (lambda rows: rows.assign(y=[1, np.inf]), "'y' in row 1 must be finite"),
        (lambda rows: rows.assign(y=[1, -1e200]), "'y' in row 1 must be at most 1e\\+100"),
        (lambda rows: rows.assign(y=[1, "2"]), "'y' in row 1 must be a number, got '2'"),
        (lambda rows: rows.assign(y=[1, 101]), "'y' in row 1 must lie within the bounds"),
    ],
)
def test_a_bad_row_is_named_and_changes_nothing(spoil, message):
    study, twin = told(bounds=(0, 100)), told(bounds=(0, 100))
    with pytest.raises(ValueError, match=message):
        study.tell(spoil(measured(GRID.iloc[:2])))
    assert study.rows.equals(twin.rows)
    assert study.ranking().equals(twin.ranking())


@pytest.mark.parametrize(
    ("candidates", "options", "message"),
    [
        ({name: range(100) for name in "abcdef"}, {}, "got 1,000,000,000,000"),
        ({"a": range(10**12)}, {}, "got 1,000,000,000,000"),
        (pd.DataFrame({"a": range(200_001)}), {}, "got 200,001"),
        ({"a": []}, {}, "at least one level"),
        ({}, {}, "at least one row"),
        ({"a": "xy"}, {}, "must come in a flat list"),
        ({"a": [2**60, 2**60 + 1]}, {}, "too many digits"),
        ({"a": ["x", np.nan]}, {}, "'a' in row 1 is missing"),
        ({"a": [1, np.inf]}, {}, "must be finite"),
        ({"a": pd.date_range("2025", periods=2)}, {}, "words, numbers or booleans"),
        (np.eye(2), {}, "must be a pandas or polars DataFrame"),
        (LEVELS, {"stop": "soon"}, "stop must be one of"),
        (LEVELS, {"bounds": (1, 0)}, "low below high"),
        (LEVELS, {"minimize": "no"}, "True or False"),
    ],
)
def test_bad_arguments_are_refused(candidates, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tb.Study(candidates, "y", epsilon=1, **options)


def test_settings_that_are_no_candidates_inform_the_model():
    rows = measured(GRID.assign(**{"oven (°C)": GRID["oven (°C)"] + 7}), noise=0.01)
    study = told(rows=rows)
    assert (study.best, study.count, study.ranking()["count"].sum()) == (BEST, 18, 0)
    assert study.ranking()["mean"][0] == pytest.approx(25, abs=0.05)


def test_rows_at_a_value_that_no_candidate_varies_still_compare_the_rest():
    rows = measured(GRID, noise=0.01)
    rows = pd.concat([rows[rows["oven (°C)"] < 200], rows.iloc[[2]]])
    study = tb.Study(LEVELS | {"oven (°C)": [200]}, "y", epsilon=0.5, terms="linear")
    for _, row in rows.iterrows():
        study.tell(row)
    assert (study.best, study.count) == (BEST, 13)
    assert study.ranking()["mean"][0] == pytest.approx(25, abs=0.1)


def test_cancelling_the_excess_keeps_the_least_squares_fit():
    rows = np.random.default_rng(0).normal(size=(12, 7))
    rows[:, 1] = 2 * rows[:, 0]
    free = _without_excess(rows, 3)
    expected = np.linalg.lstsq(rows[:, 1:-1], rows[:, -1])
    found = np.linalg.lstsq(free[:, :-1], free[:, -1])
    assert len(free) == 10
    assert [*found[0], *found[1]] == pytest.approx([*expected[0][2:], *expected[1]])


def test_such_rows_are_only_kept_when_results_are_bounded():
    study = tb.Study({"a": ["x", "z"], "t": [1]}, "y", epsilon=1, stop="model-free", bounds=(0, 9))
    with pytest.warns(UserWarning, match="2 of these rows"):
        study.tell({"a": ["x", "z", "z"], "t": [2, 2, 1], "y": [9, 9, 3]})
    assert (study.count, study.ranking()["count"].sum()) == (3, 1)


@pytest.mark.parametrize("minimize", [False, True])
def test_equal_yes_no_results_certify_nothing_and_a_warning_loses_no_row(minimize):
    study = tb.Study({"page": ["a", "b"]}, "y", epsilon=0.005, minimize=minimize)
    with pytest.raises(tb.MisfitWarning, match="bounds"):  # warnings are errors here
        study.tell({"page": ["a", "b"] * 30, "y": [False] * 59 + [True]})
    assert (study.count, study.done) == (60, False)
    assert study.best == {"page": "a" if minimize else "b"}


def test_a_factor_keeps_a_name_that_a_statistic_has():
    study = told({"count": [1, 2]}, {"count": [2, 2, 1], "y": [5.0, 6.0, 1.0]})
    assert study.ranking()[["count", "count_"]].to_numpy().tolist() == [[2, 2], [1, 1]]


@pytest.mark.parametrize("terms", ["linear", "fan + tin * log(oven (°C))"])
def test_a_loaded_study_goes_on_as_the_saved_one(tmp_path, terms):
    levels = LEVELS | {"batch": pd.Categorical([7, 9]), "load": [1.5]}
    rows = measured(GRID, noise=2).assign(batch=7, load=[1.5, 2.5] * 9)
    study = told(levels, rows, terms=terms, minimize=True, seed=3)
    study.ask(3)
    study.save(tmp_path / "s")
    loaded = tb.Study.load(tmp_path / "s")
    for each in study, loaded:
        each.tell(rows.iloc[:2])
    assert loaded.ask(4).equals(study.ask(4))
    assert loaded.ranking().equals(study.ranking())
    assert loaded.rows.equals(study.rows)
    assert loaded.rows.iloc[:18].to_dict("list") == rows.to_dict("list")
    with pytest.raises(ValueError, match="not a saved"):
        tb.Experiment.load(tmp_path / "s")


def test_format_1_opens():
    study = tb.Study.load(Path(__file__).parent / "fixtures" / "study_v1.pt")
    assert study.rows.to_dict("list") == measured(GRID, noise=2).iloc[:14].to_dict("list")
    pd.testing.assert_frame_equal(study.ranking(), told(terms="tin + fan * oven (°C)").ranking())
    study.tell(measured(study.ask(2)))
    assert study.count == 16


def test_text_stays_text_in_print_notebook_and_figure():
    names = [r"$\bad$", "<b>x</b>"]
    study = tb.Study({"_a$": names}, "$y$", epsilon=1, minimize=True)
    assert "Rows so far: 0" in repr(study)
    study.tell({"_a$": names * 2, "$y$": [1.0, 5.0, 1.2, 5.1]})
    assert "Lower $y$ is better" in repr(study)
    assert r"Leader: _a$ = $\bad$" in repr(study)
    assert "<b>" not in study._repr_html_()
    assert "&lt;b&gt;x" in study._repr_html_()
    ax = tb.plot.ranking(study, ax=Figure().add_subplot())
    ax.figure.draw_without_rendering()
    top = study.ranking().iloc[0]
    assert [list(line.get_xdata()) for line in ax.lines[:2]] == [
        [top["low"], top["high"]],
        [top["mean"]],
    ]


def test_pending_settings_survive_saving(tmp_path):
    study = tb.Study({"tin": ["glass", "steel"], "heat": [160, 180]}, "y", epsilon=1)
    assert study.pending.shape == (0, 2)
    asked = study.ask(3)
    study.tell(asked[1:2].assign(y=5.0))
    study.save(tmp_path / "saved")
    waiting = tb.Study.load(tmp_path / "saved").pending
    assert waiting.to_dict("records") == asked.drop(1).to_dict("records")
