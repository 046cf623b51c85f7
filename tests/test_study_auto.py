"""What a study does under its default, terms="auto"."""

import itertools

import numpy as np
import pandas as pd
import pytest

import torchband as tb
from torchband._models.gaussian_process import hyperparameters, model, process

LEVELS = {"heat": [20, 30, 40, 50, 60, 70], "rate": [0.01, 0.1, 1, 10], "salt": list("abc")}
GRID = pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS))
NUMBERS = ["mean", "low", "high"]


def response(rows):
    """A curved ridge that no plane follows. Its top is 10, at heat 50, rate 1 and salt b."""
    speed = np.log10(rows["rate"])
    ridge = ((rows["heat"] - 50) / 15 - speed / 2) ** 2
    return 10 - ridge - speed**2 - rows["salt"].map({"a": 2, "b": 0, "c": 1}).astype(float)


def measured(count, noise=0.3, seed=0):
    random = np.random.default_rng(seed)
    rows = GRID.iloc[random.integers(len(GRID), size=count)].reset_index(drop=True)
    return rows.assign(y=response(rows) + random.normal(0, noise, count))


def told(rows, candidates=GRID, epsilon=0.5, **options):
    study = tb.Study(candidates, "y", epsilon=epsilon, **options)
    study.tell(rows)
    return study


def finished(seed=0, noise=0.3, **options):
    random = np.random.default_rng(seed)
    study = tb.Study(GRID, "y", epsilon=0.5, seed=seed, **options)
    return study.run(
        lambda rows: response(rows) + random.normal(0, noise, len(rows)), batch=8, budget=120
    )


@pytest.mark.parametrize("seed", range(2))
def test_it_certifies_the_top_of_a_ridge_without_measuring_every_candidate(seed):
    study = finished(seed)
    assert study.done
    assert response(pd.DataFrame([study.best]))[0] >= 9.5
    assert (study.ranking()["count"] == 0).sum() > len(GRID) / 3


def test_an_ideal_stops_it_sooner():
    study = finished(ideal=8)
    assert study.done
    assert not told(study.rows).done
    assert response(pd.DataFrame([study.best]))[0] >= 7.5


def test_exact_results_are_certified_once_enough_repeats_agree():
    study = finished(noise=0)
    assert study.done
    assert study.best == {"heat": 50, "rate": 1, "salt": "b"}


def test_predictions_between_the_levels_follow_the_curve_and_cover_it():
    between = GRID[GRID["heat"] < 70].assign(heat=lambda rows: rows["heat"] + 5)
    rows = measured(70)
    found = told(rows).predict(between)
    plane = told(rows, terms="linear").predict(between)
    truth = response(between)
    assert (found["mean"] - truth).abs().mean() < (plane["mean"] - truth).abs().mean() / 3
    assert truth.between(found["low"], found["high"]).mean() > 0.9


def test_a_candidates_prediction_is_its_line_of_the_ranking():
    study = told(measured(30))
    ranking = study.ranking()
    np.testing.assert_allclose(study.predict(ranking), ranking[NUMBERS], atol=1e-6)


@pytest.mark.filterwarnings("ignore:most repeats give one value")
@pytest.mark.parametrize("fitted_cells", [500, 20])
def test_units_signs_names_and_orders_change_nothing(fitted_cells, monkeypatch):
    monkeypatch.setattr(process, "_MOST_FITTED_CELLS", fitted_cells)

    def recast(rows):
        salt = rows["salt"].map({"a": "z", "b": "x", "c": "y"})
        return pd.DataFrame({"A": salt, "C": 32 - 1.8 * rows["heat"], "B": rows["rate"] * 1e6})

    rows = measured(45).round({"y": 0})  # so that many results tie
    study = told(rows)
    other_rows = recast(rows).assign(y=500 - 1000 * rows["y"])[::-1]
    other = told(other_rows[:10], recast(GRID)[::-1], epsilon=500, minimize=True)
    other.ask(2)
    other.tell(other_rows[10:])
    found = (500 - other.predict(recast(GRID))[["mean", "high", "low"]]) / 1000
    np.testing.assert_allclose(found, study.predict(GRID), atol=1e-5)
    assert other.accuracy / 1000 == pytest.approx(study.accuracy, rel=1e-5)


def test_a_factor_that_never_moves_changes_nothing_and_bounds_no_other_value():
    rows = measured(30)
    study = told(rows.assign(stir=5), GRID.assign(stir=5))
    np.testing.assert_allclose(study.predict(GRID.assign(stir=5)), told(rows).predict(GRID))
    assert study.predict(GRID[:1].assign(stir=6))["high"][0] == np.inf


def test_rows_of_no_candidate_inform_the_candidates():
    rows = measured(60)
    rows = rows[rows["heat"] < 70].assign(heat=lambda rows: rows["heat"] + 5)
    study = told(rows.assign(y=response(rows)))
    assert study.ranking()["count"].sum() == 0
    assert response(pd.DataFrame([study.best]))[0] >= 9.5


def test_the_shift_of_a_block_changes_no_difference():
    rows = measured(40).assign(day=np.arange(40) % 4)
    shifted = rows.assign(y=rows["y"] + 1000 * (rows["day"] == 2))
    plain, moved = (told(each, block="day").predict(GRID) for each in (rows, shifted))
    np.testing.assert_allclose(moved - 250, plain, atol=1e-5)


def test_a_batch_in_a_block_holds_the_leader_and_rivals():
    study = told(measured(40).assign(day=np.arange(40) % 4), block="day")
    asks = study.ask(4).to_dict("records")
    assert 1 <= asks.count(study.best) <= 2


def test_rare_successes_get_the_variance_of_their_rates():
    successes = {1: 200, 2: 300, 3: 210}
    results = np.concatenate([np.arange(20_000) < count for count in successes.values()])
    rows = pd.DataFrame({"price": np.repeat(list(successes), 20_000), "y": results.astype(int)})
    with pytest.warns(tb.MisfitWarning, match="0 or 1"):
        first = told(rows, {"price": [1, 2, 3]}, epsilon=0.001).ranking().iloc[0]
    assert first["price"] == 2
    assert first["chance_best"] > 0.99
    assert first["high"] - first["low"] == pytest.approx(3.92 * (0.015 / 20_000) ** 0.5, rel=0.1)


@pytest.mark.parametrize("count", [1, 200])
def test_equal_results_certify_nothing(count):
    study = told(measured(count).assign(y=7.0))
    assert study.accuracy == np.inf
    assert (study.ranking()["mean"] == 7).all()
    assert len(study.ask(3).drop_duplicates()) == 3


def test_a_plateau_is_not_certified_before_the_settings_are_spread():
    rows = pd.concat([GRID[GRID["salt"] != "c"][::2]] * 4)
    study = told(rows.assign(y=np.random.default_rng(0).normal(0, 0.01, len(rows))))
    assert not study.done
    assert "every level" in repr(study)
    assert "c" in study.ask(5)["salt"].tolist()


def test_a_huge_poor_result_leaves_the_good_ones_readable():
    rows = measured(60)
    rows.loc[rows["y"].idxmin(), "y"] = -1e12
    first = told(rows).ranking().iloc[0]
    assert 8 < first["mean"] < 13


def test_the_opening_asks_try_every_level_of_a_category():
    asks = tb.Study({"salt": list("abcdefgh"), "heat": range(9)}, "y", epsilon=1).ask(8)
    assert asks["salt"].nunique() == 8


def test_asks_allow_for_those_that_are_pending():
    study = told(measured(15))
    first, second = study.ask(3), study.ask(3)
    assert len(pd.concat([first, second]).drop_duplicates()) >= 5
    assert len(study.ask(500)) == 500


@pytest.mark.parametrize(
    ("module", "limit", "words"),
    [(model, "_MOST_CELLS", "at most 1 different"), (hyperparameters, "_MOST_STEPS", "not settle")],
)
def test_the_linear_model_takes_over_with_a_warning(module, limit, words, monkeypatch):
    monkeypatch.setattr(module, limit, 1)
    rows = measured(30)
    with pytest.warns(UserWarning, match=words):
        ranking = told(rows).ranking()
    pd.testing.assert_frame_equal(ranking, told(rows, terms="linear").ranking())


def test_too_many_factors_take_the_linear_model_with_a_warning():
    candidates = pd.DataFrame(np.random.default_rng(0).integers(2, size=(80, 51)))
    with pytest.warns(UserWarning, match="at most 50 factors"):
        told(candidates.assign(y=np.arange(80.0)), candidates)
