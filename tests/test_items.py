"""Studies with items, as their users see them."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchband as tb

RULES = {"default": {}, "model-free": {"stop": "model-free", "bounds": (0, 1)}}
each_rule = pytest.mark.parametrize("rule", RULES.values(), ids=list(RULES))


def scores_of(means, item_count, seed=0):
    """In [0, 1]. The items differ more than the candidates do."""
    random = np.random.default_rng(seed)
    noise = random.uniform(-0.1, 0.1, (len(means), item_count))
    return np.array(means)[:, None] + random.uniform(-0.2, 0.2, item_count) + noise


def study_of(scores, epsilon=0.02, **options):
    models, items = map(range, scores.shape)
    return tb.Study({"model": models}, "score", epsilon=epsilon, items={"item": items}, **options)


def scored(rows, scores):
    return rows.assign(score=scores[rows["model"].to_numpy(int), rows["item"].to_numpy(int)])


def cells(scores, is_filled=True):
    models, items = np.nonzero(np.broadcast_to(is_filled, scores.shape))
    return pd.DataFrame({"model": models, "item": items, "score": scores[models, items]})


def finished(study, scores, batch=16):
    while not study.done:
        rows = study.ask(batch)
        assert len(rows)
        study.tell(scored(rows, scores))
    return study


def pairs(rows):
    return list(zip(rows["model"], rows["item"], strict=True))


@each_rule
def test_it_finds_the_best_from_a_part_of_the_table(rule):
    scores = scores_of([0.3, 0.7, 0.4, 0.6], 400)
    study = finished(study_of(scores, **rule), scores)
    assert study.best == {"model": 1}
    assert study.accuracy <= 0.02
    assert study.count < scores.size / 6
    assert len(set(pairs(study.rows))) == study.count


@each_rule
@pytest.mark.parametrize("shape", [(3, 7), (1, 5), (4, 1), (1, 1)])
def test_asks_cover_the_table_once_and_then_run_out(rule, shape):
    scores = np.random.default_rng(0).random(shape)
    study = study_of(scores, **rule)
    first = study.ask(2)
    study.tell(scored(first[1:], scores))
    asked = pairs(first) + pairs(study.ask(100))
    assert sorted(asked) == list(itertools.product(*map(range, shape)))
    assert study.ask(3).shape == (0, 2)


@each_rule
@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize(
    "scores",
    [
        np.random.default_rng(0).random((3, 9)),
        np.array([[0.1, 0.2, 0.7], [0.7, 0.2, 0.1], [0.2, 0.7, 0.1]]),
        np.ones((3, 6)),
        np.array([[0.2], [0.9], [0.9]]),
        np.array([[0.0, 1.0, 1.0]]),
    ],
    ids=["plain", "tied up to rounding", "constant", "one item", "one candidate"],
)
def test_a_full_table_is_exact_even_with_no_tolerance(rule, minimize, scores):
    study = study_of(scores, epsilon=0, minimize=minimize, **rule)
    study.tell(cells(scores))
    ranking = study.ranking()
    means = scores.mean(1)[ranking["model"]]
    assert study.done
    assert study.accuracy == 0
    assert means[0] == pytest.approx(means.min() if minimize else means.max())
    assert np.allclose(ranking[["mean", "low", "high"]].T, means)
    differences = ranking[["difference", "difference_low", "difference_high"]]
    assert np.allclose(differences.T, means - means[0])
    assert ranking["chance_best"].sum() == pytest.approx(1)
    assert "You may stop" in repr(study)


@each_rule
def test_an_exact_tie_does_not_need_the_rest_of_the_table(rule):
    scores = scores_of([0.7, 0.3], 100)[[0, 0, 1]]
    study = finished(study_of(scores, epsilon=0, **rule), scores)
    assert study.ranking()["count"].tolist()[:2] == [100, 100]
    assert study.count < 250


@each_rule
def test_late_results_in_any_order_give_the_same_study(rule):
    scores = scores_of([0.5, 0.52, 0.4], 200)
    prompt, late = study_of(scores, **rule), study_of(scores, **rule)
    rows = scored(prompt.ask(30), scores)
    prompt.tell(rows)
    late.ask(30)
    for start in range(3):
        late.tell(rows[::-1][start::3])
    pd.testing.assert_frame_equal(late.ranking(), prompt.ranking())
    pd.testing.assert_frame_equal(late.ask(9), prompt.ask(9))


def test_the_order_depends_on_the_seed_and_not_on_how_the_items_are_listed():
    def asks(items, seed):
        study = tb.Study({"model": ["a"]}, "score", epsilon=0, items={"word": items}, seed=seed)
        return "".join(study.ask(8)["word"])

    assert asks(list("abcdefgh"), 0) == asks(list("hgfedcbaa"), 0) != asks(list("abcdefgh"), 1)


def test_a_cancelled_or_forgotten_pair_is_asked_again():
    scores = scores_of([0.5, 0.6], 3)
    study = study_of(scores)
    rows = study.ask(6)
    study.cancel(rows[:1])
    study.tell(scored(rows[1:], scores))
    study.forget([4])
    assert set(pairs(study.ask(6))) == set(pairs(rows.iloc[[0, 5]]))


def test_a_pair_told_twice_is_averaged():
    study = study_of(np.zeros((2, 2)))
    study.tell(cells(np.array([[1.0, 3.0], [2.0, 4.0]])))
    with pytest.warns(UserWarning, match="'model': 0, 'item': 1.* told twice"):
        study.tell({"model": 0, "item": 1, "score": 7.0})
    assert study.ranking().set_index("model")["mean"].to_dict() == {0: 3.0, 1: 3.0}


def test_an_unknown_item_is_named_and_an_unlisted_candidate_is_noted():
    study = study_of(np.zeros((2, 5)))
    with pytest.raises(ValueError, match=r"'item' in row 0 .* got 17"):
        study.tell({"model": 0, "item": 17, "score": 1.0})
    assert study.count == 0
    with pytest.warns(UserWarning, match="inform nothing"):
        study.tell({"model": 9, "item": 1, "score": 1.0})
    assert study.ranking()["count"].sum() == 0
    assert np.isinf(study.predict({"model": 9})["high"]).all()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"stop": "model-free"}, "needs bounds"),
        ({"noise_std": 1.0}, "noise_std"),
        ({"terms": "linear"}, "terms"),
        ({"block": "day"}, "block"),
    ],
)
def test_a_combination_with_no_promise_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        study_of(np.zeros((2, 5)), **options)


@each_rule
def test_an_old_table_that_flatters_a_candidate_cannot_certify_it(rule):
    # The first is ahead on the 150 items that come first in the file, and far behind on the rest.
    scores = scores_of([0.5, 0.5], 300)
    scores[0] += np.where(np.arange(300) < 150, 0.05, -0.2)
    for seed in range(4):
        study = study_of(scores, seed=seed, **rule)
        study.tell(cells(scores, np.arange(300) < 150))
        assert not study.done
        finished(study, scores)
        assert study.best == {"model": 1}
        assert len(set(pairs(study.rows))) == study.count


def test_an_old_table_gives_estimates_and_saves_evaluations():
    scores = scores_of([0.5, 0.51, 0.3], 300)
    fresh = finished(study_of(scores, epsilon=0.002), scores)
    study = study_of(scores, epsilon=0.002)
    study.tell(cells(scores, np.arange(300) < 200))
    means = study.ranking().sort_values("model")["mean"]
    assert np.allclose(means, scores[:, :200].mean(1))
    assert finished(study, scores).count - 600 < fresh.count / 2


def test_the_ranking_agrees_with_a_paired_t_interval():
    scores = scores_of([0.5, 0.6], 1000)
    study = study_of(scores)
    rows = scored(study.ask(200), scores)
    study.tell(rows)
    worse, better = rows.pivot(index="model", columns="item", values="score").to_numpy()
    leader, rival = study.ranking().itertuples()
    low, high = stats.ttest_rel(worse, better).confidence_interval()
    assert rival.difference == pytest.approx((low + high) / 2)
    width = (high - low) * np.sqrt(1 - 100 / 1000)
    assert rival.difference_high - rival.difference_low == pytest.approx(width, rel=1e-3)
    assert (leader.mean, rival.mean) == pytest.approx((better.mean(), worse.mean()))
    assert study.predict({"model": 0})["low"].item() == rival.low


def test_units_and_what_items_add_to_all_change_nothing():
    scores = scores_of([0.5, 0.55, 0.4], 100)
    shifted = -1000 * scores + np.random.default_rng(1).normal(0, 1e6, 100)
    plain = finished(study_of(scores), scores)
    other = finished(study_of(shifted, epsilon=20, minimize=True), shifted)
    assert pairs(other.rows) == pairs(plain.rows)
    assert other.accuracy == pytest.approx(1000 * plain.accuracy)


def test_candidates_that_have_always_agreed_are_not_taken_to_be_equal_at_once():
    scores = np.tile(np.arange(3000) % 5 > 0, (2, 1)).astype(float)
    study = finished(study_of(scores, epsilon=0.01), scores, batch=100)
    # If they differed on 1% of the items, 300 would show that with a chance of 95%.
    assert 300 <= study.count / 2 <= 600


def test_rare_large_scores_bring_a_warning_but_a_few_easy_items_do_not():
    scores = np.zeros((2, 100))
    scores[0, ::5] = scores[1, ::10] = 50
    study = study_of(scores)
    study.tell(cells(scores[:, :15]))
    with pytest.warns(tb.MisfitWarning, match="model-free"):
        study.tell(cells(scores, np.arange(100) >= 15))


@each_rule
def test_an_ideal_ends_a_race_among_candidates_that_all_reach_it(rule):
    scores = scores_of([0.7] * 6, 200)
    study = finished(study_of(scores, epsilon=0.001, ideal=0.55, **rule), scores)
    assert study.count < 200
    out_of_reach = scores_of([0.3, 0.5], 200)
    study = finished(study_of(out_of_reach, ideal=0.9, **rule), out_of_reach)
    assert study.best == {"model": 1}


@each_rule
def test_exclusion_and_saving(rule, tmp_path):
    scores = scores_of([0.7, 0.3, 0.5], 200)
    study = finished(study_of(scores, **rule), scores)
    study.exclude({"model": 0})
    assert 0 not in study.ask(5)["model"].tolist()
    study.save(tmp_path / "items.study")
    loaded = tb.Study.load(tmp_path / "items.study")
    pd.testing.assert_frame_equal(loaded.ask(5), study.ask(5))
    loaded.cancel()
    assert finished(loaded, scores).best == {"model": 2}


def test_the_default_rule_keeps_its_error_rate_between_two_close_candidates():
    noise = np.random.default_rng(0).normal(size=(2, 300))
    scores = noise - noise.mean(1, keepdims=True) + [[0.15], [0]]
    runs = [finished(study_of(scores, epsilon=0.1, seed=seed), scores, 40) for seed in range(60)]
    wrong = sum(study.best == {"model": 1} for study in runs)
    assert wrong <= stats.binom.ppf(0.95, len(runs), 0.05)


def test_a_published_table_with_two_factors():
    path = Path(__file__).parents[2] / "shared/scores/amination.csv"
    if not path.exists():
        pytest.skip("needs the tables of scores in ../shared")
    table = pd.read_csv(path)
    study = tb.Study(table[["base", "ligand"]], "yield", epsilon=2, items={"item": table["item"]})
    with warnings.catch_warnings(action="error"):
        study.run(lambda rows: rows.merge(table, how="left")["yield"], batch=16)
    assert tuple(study.best.values()) == table.groupby(["base", "ligand"])["yield"].mean().idxmax()
    assert study.count < len(table) / 10
