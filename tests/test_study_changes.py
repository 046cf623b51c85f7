"""Changing one's mind: forgetting, excluding, cancelling, and certificates that are withdrawn."""

import copy
import pickle
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from test_study import BEST, GRID, LEVELS, measured, told

import torchband as tb

FIXTURES = Path(__file__).parent / "fixtures"
TERMS = pytest.mark.parametrize("terms", ["linear", "auto"])


def around(means, count):
    """`count` rows of each of a, b and c, with exactly those means."""
    noise = np.resize([-0.2, 0.2, 0.1, -0.1], count)
    return {"arm": np.repeat(list("abc"), count), "y": np.add.outer(means, noise).ravel()}


def certified(**options):
    study = tb.Study({"arm": list("abc")}, "y", epsilon=0.5, **options)
    study.tell(around([12, 10, 10], 4))
    assert (study.done, study.best) == (True, {"arm": "a"})
    return study


@TERMS
def test_a_forgotten_row_was_never_told(terms):
    rows = measured(pd.concat([GRID, GRID], ignore_index=True))
    study = told(rows=rows.assign(y=rows["y"].mask(rows.index == 3, 900)), terms=terms)
    study.forget([3, 20])
    fresh = told(rows=rows.drop([3, 20]), terms=terms)
    pd.testing.assert_frame_equal(study.ranking(), fresh.ranking())
    assert study.ask(4).equals(fresh.ask(4))
    study.tell(rows.iloc[[3]])
    assert study.rows.index.tolist() == [*rows.index.drop([3, 20]), 36]
    assert study.count == 35


def test_forgetting_takes_the_certificate_along():
    study = certified()
    study.forget(study.rows.index[:3])
    assert not study.done
    study.forget(study.rows.index)
    assert (study.count, study.best) == (0, None)


@pytest.mark.parametrize(
    ("labels", "message"),
    [([0, 12], "got 12"), (-1, "got -1"), ([True, False], "whole numbers"), ("0", "whole")],
)
def test_a_bad_label_forgets_nothing(labels, message):
    study = certified()
    with pytest.raises((ValueError, TypeError), match=message):
        study.forget(labels)
    assert (study.count, study.done) == (12, True)


@TERMS
def test_excluded_candidates_leave_and_their_rows_still_inform(terms):
    study = told(rows=measured(pd.concat([GRID, GRID])), terms=terms)
    study.ask(20)
    study.exclude({"tin": "1"})
    study.exclude(study.ranking().head(1))
    assert len(study.ranking()) == 11
    assert "1" not in {*study.ranking()["tin"], *study.pending["tin"], *study.ask(30)["tin"]}
    assert study.count == 36
    before = study.predict(BEST | {"tin": "glass"})["mean"].item()
    study.tell([BEST | {"y": 40 + row / 10} for row in range(4)])
    assert study.predict(BEST | {"tin": "glass"})["mean"].item() != pytest.approx(before, abs=1e-3)


def test_excluding_the_answer_reopens_the_study_and_excluding_a_rival_does_not():
    study = certified()
    study.exclude({"arm": "b"})
    assert (study.done, study.best) == (True, {"arm": "a"})
    study = certified(delta=1e-4)
    study.exclude([{"arm": "a"}])
    assert not study.done
    assert study.best != {"arm": "a"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tin": "brass"}, "'tin' in row 0 must be one of"),
        ({"oven (°C)": 170}, "must each match a candidate"),
        ({"tin": "NA", "fna": True}, "got 'fna'"),
        ({"fan": [False, True]}, "at least one candidate"),
    ],
)
def test_a_bad_exclusion_changes_nothing(settings, message):
    study = told()
    with pytest.raises(ValueError, match=message):
        study.exclude(settings)
    assert len(study.ranking()) == 18


def test_cancelling_some_asks_keeps_the_others():
    study = tb.Study(LEVELS, "y", epsilon=1)
    asked = study.ask(4)
    study.cancel(asked.iloc[[1, 3]])
    study.cancel(asked.iloc[[1]])
    assert study.pending.equals(asked.iloc[[0, 2]].reset_index(drop=True))
    with pytest.raises(ValueError, match="no candidate"):
        study.cancel(BEST | {"oven (°C)": 170})


@TERMS
def test_a_new_study_takes_rows_with_levels_that_it_lacks(terms):
    old = told(rows=measured(pd.concat([GRID, GRID], ignore_index=True)), terms=terms)
    new = tb.Study(LEVELS | {"tin": ["1", "glass", "steel"]}, "y", epsilon=0.5, terms=terms)
    with pytest.warns(UserWarning, match="no candidate has 'tin' = 'NA'"):
        new.tell(old.rows)
    assert new.rows.equals(old.rows)
    assert new.ranking()["count"].sum() == 24
    assert not new.done
    with pytest.warns(UserWarning, match="'glas' is a typo for 'glass'"):
        new.tell(BEST | {"tin": "glas", "y": 20})
    with pytest.raises(ValueError, match="got 'Glass '"):
        new.tell(BEST | {"tin": "Glass ", "y": 20})


@pytest.mark.parametrize("options", [{}, {"stop": "model-free", "noise_std": 0.2}], ids=str)
def test_a_contradicted_certificate_is_withdrawn(options):
    study = certified(**options)
    with pytest.warns(tb.MisfitWarning, match="withdrawn"):
        study.tell(around([22 / 3, 10.4, 31.6 / 3], 12))
    assert study.best == {"arm": "c"}
    assert study.ranking()["mean"].tolist() == pytest.approx([10.4, 10.3, 8.5])


def test_a_certificate_that_is_only_weakened_stands():
    study = certified()
    accuracy = study.accuracy
    study.tell(around([8, 10.2, 10], 4))
    fresh = tb.Study({"arm": list("abc")}, "y", epsilon=0.5)
    fresh.tell(study.rows)
    assert not fresh.done
    assert (study.done, study.best, study.accuracy) == (True, {"arm": "a"}, accuracy)
    assert "the later ones weaken it" in repr(study)
    assert "weaken" not in repr(certified())


def changed():
    """A study that uses all that format 2 stores, but items."""
    study = tb.Study(LEVELS, "y", epsilon=0.5, terms="linear", ideal=30, block="day", seed=3)
    rows = measured(GRID, noise=2).assign(day=["mon", "tue", 3] * 3 + [3, "mon", "tue"] * 3)
    with pytest.warns(UserWarning, match="no candidate has"):
        study.tell(rows.assign(tin=rows["tin"].mask(rows.index == 1, "clay")))
    study.forget([2, 17])
    study.exclude({"tin": "NA", "fan": False})
    study.ask(3)
    return study


def saved_and_loaded(study, folder):
    study.save(folder / "study")
    return tb.Study.load(folder / "study")


@pytest.mark.parametrize(
    "twin_of",
    [
        saved_and_loaded,
        lambda study, _: pickle.loads(pickle.dumps(study)),
        lambda study, _: copy.deepcopy(study),
        lambda study, _: copy.copy(study),
        lambda *_: tb.Study.load(FIXTURES / "study_v2.pt"),
    ],
    ids=["saved", "pickled", "deep copy", "copy", "format 2"],
)
def test_a_twin_goes_on_as_the_study_does(twin_of, tmp_path):
    study = changed()
    twin = twin_of(study, tmp_path)
    for each in study, twin:
        each.tell(BEST | {"day": "tue", "y": 25})
    assert twin.rows.index[-2:].tolist() == [16, 18]
    pd.testing.assert_frame_equal(twin.rows, study.rows)
    pd.testing.assert_frame_equal(twin.ranking(), study.ranking())
    assert twin.ask(4).equals(study.ask(4))
    assert twin.pending.equals(study.pending)


def test_format_1_with_levels_that_differ_by_rounding_opens_mended():
    study = tb.Study.load(FIXTURES / "study_rounding_v1.pt")
    assert study.best == {"x": 0.3, "kind": "b"}
    assert len(study.ranking()) == 4


def test_numpy_strings_are_saved_as_text(tmp_path):
    name, target, terms, stop = np.array(["tin", "y", "quadratic", "model-free"])
    study = tb.Study({name: ["a", "b"]}, target, epsilon=1, terms=terms, stop=stop)
    assert saved_and_loaded(study, tmp_path).ask(2).equals(study.ask(2))


def test_no_save_replaces_a_file_with_one_that_will_not_load(tmp_path):
    class Remembering(tb.Uniform):
        def init(self, context):
            return {np.str_("key"): torch.zeros(1)}

    certified().save(tmp_path / "file")
    with pytest.raises(TypeError, match="would not load"):
        tb.Experiment(Remembering(), arms=np.eye(2)).save(tmp_path / "file")
    assert tb.Study.load(tmp_path / "file").done


def test_threads_lose_nothing_and_leave_the_warning_filters_alone():
    study = tb.Study({"arm": list("abcd")}, "y", epsilon=0)
    filters = list(warnings.filters)

    def work(seed):
        random = np.random.default_rng(seed)
        for _ in range(15):
            study.tell(study.ask(2).assign(y=random.normal(size=2)))

    threads = [threading.Thread(target=work, args=[seed]) for seed in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert study.count == study.ranking()["count"].sum() == 120
    assert study.pending.empty
    assert warnings.filters == filters


def test_a_forgotten_typo_leaves_no_level_behind():
    def study_of(rows):
        study = tb.Study({"arm": list("abc"), "kind": ["x"]}, "y", epsilon=0.1)
        study.tell(rows)
        return study

    rows = around([10, 10.1, 9], 4) | {"kind": "x"}
    study = study_of(rows)
    for typo in "q", "r", "q":
        with pytest.warns(UserWarning, match="no candidate has"):
            study.tell({"arm": "a", "kind": typo, "y": 3})
        study.forget(study.rows.index[-1])
    assert study.accuracy == study_of(rows).accuracy


def test_a_formula_keeps_the_state_of_all_listed_candidates():
    study = told(terms="tin + poly(oven (°C), 2)")
    study.exclude({"oven (°C)": [160, 180]})
    assert np.isfinite(study.ranking()["high"]).all()


@TERMS
def test_another_default_device_changes_nothing(terms):
    def outcome():
        study = told(terms=terms)
        return repr(study), study.ask(3).to_dict(), study.predict(BEST).to_dict()

    with torch.device("meta"):
        elsewhere = outcome()
    assert elsewhere == outcome()


def test_a_copy_keeps_a_users_attributes():
    study = certified()
    study.remark = "pilot"
    assert copy.deepcopy(study).remark == "pilot"
