"""The model and the two stop rules for items, against their formulas written plainly."""

import itertools
import math

import numpy as np
import pytest
from model_contract import ModelContract
from scipy import stats
from test_items import scored, scores_of, study_of

from torchband._models.paired import PairedModel
from torchband._models.score_table import ItemOrder
from torchband._stopping.betting import Bet, log_threshold


class TestPaired(ModelContract):
    items = 40

    def model(self, candidates):
        order = ItemOrder(self.items, seed=0)
        order.items = order.positions = np.arange(self.items)
        return PairedModel(len(candidates), order)

    @pytest.fixture
    def posterior(self, rows):
        # As in a race, the leader has the largest sample.
        rows.rewards[rows.candidates == 10] += 2
        return self.model(range(12)).fit(rows)

    def test_draws_have_the_stated_medians_and_scales(self, posterior):
        """Of the leader's mean and of the differences from it, which is all that draws serve."""
        draws = posterior.draw(0, 40_000, np.random.default_rng(2))
        means, variances, _ = (field[0, 0].numpy() for field in posterior.differences(10))
        values = draws - draws[:, [10]] - np.where(np.isinf(means), 0, means)
        values[:, 10] = draws[:, 10] - posterior.means[0, 0, 10].item()
        scores = values / np.sqrt(np.where(variances, variances, posterior.variances[0, 0, 10]))
        assert np.abs(np.median(scores, 0)).max() < 0.03
        assert np.median(np.abs(scores), 0) == pytest.approx(0.72, abs=0.04)


def after_asks(scores, count, **options):
    """A study, and each candidate's scores in the order of its asks."""
    study = study_of(scores, **options)
    rows = scored(study.ask(count), scores)
    study.tell(rows)
    return study, [group["score"].to_numpy() for _, group in rows.groupby("model")]


def differences_from(leader, samples):
    rivals = samples[:leader] + samples[leader + 1 :]
    return [np.array([a - b for a, b in zip(r, samples[leader], strict=False)]) for r in rivals]


@pytest.mark.parametrize(
    ("means", "item_count"), [([0.5, 0.52, 0.4], 500), ([0.5] * 12, 30)], ids=["each", "sum"]
)
def test_the_default_accuracy_is_where_the_chances_meet_their_limits(means, item_count):
    scores = scores_of(means, item_count).round(1)
    study, samples = after_asks(scores, 25 * len(means), epsilon=0)
    differences = differences_from(study.best["model"], samples)
    values = np.concatenate(differences)
    pooled = sum(len(d) * d.var() for d in differences) / sum(len(d) - 1 for d in differences)
    prior = 3 * pooled + np.mean(values == 0) * np.mean(values[values != 0] ** 2)
    chances = []
    for d in differences:
        c = len(d)
        variance = (c * d.var() + prior) / (c + 2) * (1 - c / item_count) / c
        chances.append(stats.t.sf(study.accuracy, c + 2, d.mean(), math.sqrt(variance)))
    each = 0.05 * (max(map(len, differences)) / item_count) ** 0.9
    assert max(sum(chances) / 0.05, max(chances) / each) == pytest.approx(1)
    assert (sum(chances) / 0.05 > max(chances) / each) == (len(means) == 12)


def wealths(differences, item_count, epsilon):
    """After each item, for differences in [−1, 1]."""
    stakes = [0.99 * (2 / 3) ** (j - 1) for j in range(1, 13)]
    purses = [13 / (12 * j * (j + 1)) for j in range(1, 13)]
    for t, difference in enumerate(differences):
        mean = (item_count * epsilon - sum(differences[:t])) / (item_count - t)
        gain = (mean - difference) / (1 - mean)
        purses = [purse * (1 + stake * gain) for purse, stake in zip(purses, stakes, strict=True)]
        yield sum(purses)


@pytest.mark.parametrize(
    ("options", "excluded", "threshold"),
    [
        ({}, None, 4 / 0.045),
        ({"ideal": 30}, None, 9 / 0.045),
        ({}, 4, 6 / 0.005),
        ({"minimize": True}, None, 4 / 0.045),
    ],
)
def test_the_model_free_accuracy_is_where_the_poorest_bet_wins(options, excluded, threshold):
    scores = 10 + 20 * scores_of([0.5, 0.55, 0.45, 0.6, 0.4], 500)
    options = {"epsilon": 0, "stop": "model-free", "bounds": (10, 30), **options}
    study, samples = after_asks(scores, 200, **options)
    if excluded:
        study.exclude({"model": excluded})
        del samples[excluded]
    sign = -1 if study.minimize else 1
    differences = differences_from(study.best["model"], [sign * s / 20 for s in samples])
    poorest = min(max(wealths(d, 500, study.accuracy / 20)) for d in differences)
    assert poorest == pytest.approx(threshold, rel=1e-5)


def test_the_model_free_accuracy_against_an_ideal():
    scores = scores_of([0.6] * 3, 500)
    options = {"epsilon": 0, "stop": "model-free", "bounds": (0, 1), "ideal": 0.55}
    study, samples = after_asks(scores, 90, **options)
    differences = 0.55 - samples[study.best["model"]]
    assert max(wealths(differences, 500, study.accuracy)) == pytest.approx(5 / 0.045, rel=1e-5)


@pytest.mark.parametrize("table", [[1, 1, -1, 0, 0, -1], [-0.2] * 5 + [1], [0.9, -1, 0.3, 0, 1, 1]])
def test_over_every_order_a_true_lead_gives_a_fair_bet(table):
    lead = np.mean(table)
    orders = np.array(list(itertools.permutations(table)))
    for epsilon, is_fair in (lead, True), (lead - 0.1, False):
        # Each table has at least two differences below 1, so the first two bets are defined.
        expected = np.mean([list(wealths(order[:2], 6, epsilon)) for order in orders], axis=0)
        assert expected == pytest.approx(1) if is_fair else (expected < 1).all()
    peaks = np.exp([Bet(order, 6, 1.0, math.inf).log_wealth(lead - 1e-6) for order in orders])
    for level in 1.2, 2, 5:
        assert np.mean(peaks >= level) <= 1 / level


def test_the_model_free_rule_keeps_its_error_rate_where_rare_items_decide():
    # The rival trails a little on most items, and leads by just over ε through a few jackpots.
    table = np.where(np.arange(400) < 12, 1.0, -0.02)
    epsilon = table.mean() - 1e-9
    random = np.random.default_rng(0)
    bets = [Bet(random.permutation(table), 400, 1.0, table.mean()) for _ in range(2000)]
    wrong = sum(bet.rules_out(epsilon, log_threshold(2, 0.05, False, False)) for bet in bets)
    assert 0 < wrong <= stats.binom.ppf(0.99, len(bets), 0.045)
