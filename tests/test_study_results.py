"""Levels and results as they come in practice; `run`, `predict` and the figure of effects."""

import math
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from test_study import BEST, GRID, LEVELS, measured, told

import torchband as tb

TERMS = pytest.mark.parametrize("terms", ["linear", "auto"])
TWO = {"arm": ["a", "b"]}


@pytest.mark.parametrize(("level", "twin"), [(0.3, 0.1 + 0.2), (0.0, 0.1 + 0.2 - 0.3)])
def test_levels_that_differ_by_rounding_are_one(tmp_path, level, twin):
    candidates = pd.DataFrame({"x": [-0.1, level, twin, 0.5], "kind": list("aaba")})
    study = tb.Study(candidates, "y", epsilon=0.5)
    rows = pd.concat([candidates] * 4)
    study.tell(rows.assign(y=5 * (rows["kind"] == "b") + np.sin(np.arange(16)) / 10))
    study.save(tmp_path / "study")
    for each in study, tb.Study.load(tmp_path / "study"):
        assert (each.done, each.best) == (True, {"x": level, "kind": "b"})
        assert each.ranking()["x"].nunique() == 3


def test_tiny_levels_stay_apart():
    levels = [0, 1e-20, 1e-10, 1, 1e15, 1e15 + 1]
    assert sorted(tb.Study({"x": levels}, "y", epsilon=1).ranking()["x"]) == levels


@pytest.mark.parametrize("levels", [[1, 1.0, "sqrt"], [True, 1, 2], [0, False, "auto"]])
@pytest.mark.parametrize("form", [dict, lambda grid: pd.DataFrame(grid, dtype=object)])
def test_levels_that_python_calls_equal_are_refused(levels, form):
    with pytest.raises(ValueError, match="of 'x' are equal in Python"):
        tb.Study(form({"x": levels}), "y", epsilon=1)


@pytest.mark.parametrize("others", [[3, 5], ["gini", "log"]])
def test_none_is_a_level_and_a_decimal_is_a_number(tmp_path, others):
    levels = {"depth": [None, *others], "rate": [Decimal("0.5"), Decimal("2")]}
    study = tb.Study(levels, "y", epsilon=1, terms="linear")
    asked = study.ask(6)
    assert {*asked["depth"]} == {None, *others}
    study.tell(asked.assign(y=[9.0 * (depth is None) for depth in asked["depth"]] + asked["rate"]))
    study.tell({"depth": [None, others[0]], "rate": Decimal("2"), "y": [11.2, 2.1]})
    study.save(tmp_path / "study")
    assert tb.Study.load(tmp_path / "study").best == {"depth": None, "rate": 2.0}
    assert study.pending.empty


@TERMS
@pytest.mark.parametrize("read", [lambda x: x.round(5), lambda x: x + 0.02], ids=["round", "drift"])
def test_a_reading_near_a_level_informs_it_and_settles_its_ask(terms, read):
    study = tb.Study({"x": np.arange(4) / 3}, "y", epsilon=0.2, terms=terms)
    random = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="counts as its level") as notes:  # noqa: PT031
        while not study.done:
            x = study.ask(4)["x"]
            study.tell({"x": read(x), "y": -9 * (x - 2 / 3) ** 2 + random.normal(0, 0.1, 4)})
    assert len(notes) == 1
    assert study.best == {"x": 2 / 3}
    assert study.pending.empty
    assert study.ranking()["count"].sum() == study.count <= 24
    assert set(study.rows["x"]) <= set(read(np.arange(4) / 3))


@TERMS
@pytest.mark.parametrize("minimize", [False, True])
def test_rare_successes_get_the_variance_of_their_rates(terms, minimize):
    study = tb.Study(TWO, "y", epsilon=0.001, terms=terms, minimize=minimize)
    y = np.concatenate([np.arange(20_000) < wins for wins in (200, 300)])
    with pytest.warns(tb.MisfitWarning, match="model-free"):
        study.tell({"arm": np.repeat(["a", "b"], 20_000), "y": y})
    top = study.ranking().iloc[0]
    exact = stats.binomtest(200 if minimize else 300, 20_000).proportion_ci()
    assert top["chance_best"] > 0.9999
    assert top["high"] - top["low"] == pytest.approx(exact.high - exact.low, rel=0.03)


@pytest.mark.parametrize("options", [{}, {"minimize": True}, {"stop": "model-free"}], ids=str)
def test_rare_large_results_are_not_certified_in_silence(options):
    rows = {"arm": ["a"] * 10 + ["b"] * 10, "y": [5, 5, 5] + [0] * 17}
    with pytest.warns(tb.MisfitWarning, match="exactly 0, with rare.*model-free' with bounds"):
        tb.Study(TWO, "y", epsilon=0.2, **options).tell(rows)
    tb.Study(TWO, "y", epsilon=0.2, stop="model-free", bounds=(0, 50)).tell(rows)


@TERMS
def test_progress_is_finite_before_the_leader_is_confirmed(terms):
    study = told(rows=measured(GRID, noise=0.05), terms=terms)
    assert not study.done
    assert 0.5 < study.accuracy < math.inf
    assert "the leader is within" in repr(study)
    assert "also needs 4 measurements of the leader (it has 1)" in repr(study)


@TERMS
def test_predictions_at_candidates_are_the_ranking(terms):
    study = told(terms=terms, minimize=True)
    ranking = study.ranking().set_axis(range(100, 118))
    expected = ranking[["mean", "low", "high"]]
    pd.testing.assert_frame_equal(study.predict(ranking), expected, rtol=1e-6)
    unlisted = BEST | {"oven (°C)": 190}
    mixed = study.predict(
        pl.from_pandas(pd.concat([ranking[list(LEVELS)], pd.DataFrame([unlisted])]))
    )
    assert mixed[:18].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-6)
    assert mixed["low"][18] < 24 < mixed["high"][18]
    assert study.predict(ranking[:0]).shape == (0, 3)
    with pytest.raises(ValueError, match="got 'brass'"):
        study.predict(BEST | {"tin": "brass"})


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.asarray,
        iter,
        lambda y: y[::-1],
        lambda y: torch.tensor(y.to_numpy()).requires_grad_(),
    ],
    ids=["list", "array", "iterator", "reversed series", "tensor"],
)
def test_run_is_the_loop_of_asks_and_tells(convert):
    by_hand = tb.Study(LEVELS, "y", epsilon=0.01, terms="linear")
    for size in 4, 4, 2:
        by_hand.tell(measured(by_hand.ask(size)))
    study = tb.Study(LEVELS, "y", epsilon=0.01, terms="linear")
    assert study.run(lambda rows: convert(measured(rows)["y"]), batch=4, budget=10) is study
    pd.testing.assert_frame_equal(study.rows, by_hand.rows)


def interrupted(rows):
    yield 1.5
    yield 2.5
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("measure", "error", "message", "kept"),
    [
        (interrupted, KeyboardInterrupt, None, [1.5, 2.5]),
        (lambda rows: 1 / 0, ZeroDivisionError, None, []),
        (lambda rows: [1.5, np.nan, 2.5], ValueError, "'y' in row 1 is missing", [1.5, 2.5]),
        (lambda rows: [None, 2.5, "3"], ValueError, "'y' in row 0 is missing", [2.5]),
        (lambda rows: [1.5, 2.5], ValueError, "each of 3 rows, got 2", []),
        (lambda rows: 1.5, ValueError, "each of 3 rows, got 1", []),
        (lambda rows: pd.Series([1, 2, 3], [4, 5, 6]), ValueError, "the rows' labels", []),
        (lambda rows: rows, TypeError, "got a DataFrame", []),
    ],
)
def test_a_failed_batch_keeps_its_finished_rows_and_leaves_no_ask(measure, error, message, kept):
    study = tb.Study(LEVELS, "y", epsilon=1)
    with pytest.raises(error, match=message):
        study.run(measure, batch=3)
    assert study.rows["y"].tolist() == kept
    assert study.pending.empty


def test_the_figure_of_effects_shows_the_predictions_through_the_leader():
    study = told(rows=measured(GRID), terms="linear")
    figure = tb.plot.effects(study, figure=Figure())
    figure.draw_without_rendering()
    assert [ax.get_xlabel() for ax in figure.axes] == list(LEVELS)
    fitted, points, leader = figure.axes[2].lines
    expected = study.predict(BEST | {"oven (°C)": [160, 180, 200]})
    assert fitted.get_ydata() == pytest.approx(expected["mean"].to_numpy())
    assert points.get_ydata().tolist() == study.rows.query("tin == '1' and fan")["y"].tolist()
    assert leader.get_xdata().tolist() == [200]


def test_a_setting_far_from_a_small_level_is_no_reading_of_it():
    study = tb.Study({"rate": [1e-5, 0.1]}, "y", epsilon=0.05)
    study.tell({"rate": [1e-5, 1e-3, 0.1], "y": [0.1, 0.95, 0.5]})
    assert study.ranking()["count"].tolist() == [1, 1]


def test_rare_results_are_noticed_where_each_candidate_has_its_own_usual_value():
    rows = {"arm": ["a"] * 10 + ["b"] * 10, "y": [5, 5] + [0] * 8 + [-1] * 10}
    with pytest.warns(tb.MisfitWarning, match="rare others"):
        tb.Study(TWO, "y", epsilon=0.2).tell(rows)


def test_one_number_in_two_types_gets_a_warning():
    with pytest.warns(UserWarning, match="such as 1 and 1.0"):
        assert len(tb.Study({"x": [1, 1.0, 0.5]}, "y", epsilon=1).ranking()) == 2
