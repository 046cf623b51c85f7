"""What every model of the means must satisfy. Subclass `ModelContract`, and write `model`."""

import numpy as np
import pytest
import torch
from helpers import close

from torchband._factors.candidates import Candidates
from torchband._models.rows import Rows

CANDIDATES = Candidates.of({"dose": [1, 2, 4, 8], "salt": ["a", "b", "c"]}, "y")


class ModelContract:
    """Set `items` to their number, or `blocks` to theirs, for a model that needs them."""

    items = None
    blocks = None

    def model(self, candidates):
        raise NotImplementedError

    @pytest.fixture
    def rows(self):
        random = np.random.default_rng(0)
        chosen = np.repeat(np.arange(12), [5, 6, 5, 7, 5, 5, 8, 5, 6, 5, 9, 5])
        dose, salt = CANDIDATES.settings[chosen].T
        rewards = np.sin(dose) + salt / 2 + random.normal(0, 0.5, len(chosen))
        items = self.items and np.concatenate([np.arange(n) for n in np.bincount(chosen)])
        blocks = self.blocks and random.integers(self.blocks, size=len(chosen))
        return Rows(CANDIDATES.settings[chosen], chosen, rewards, items, blocks)

    @pytest.fixture
    def posterior(self, rows):
        return self.model(CANDIDATES).fit(rows)

    def test_it_is_a_mixture_over_the_candidates(self, posterior):
        shape = (1, posterior.weights.shape[1], len(CANDIDATES))
        assert posterior.means.shape == posterior.variances.shape == shape
        close(posterior.weights.sum(), 1, 1e-9)
        assert (posterior.variances > 0).all()
        assert posterior.is_known.all()
        assert posterior.is_proper
        assert posterior.is_ready

    def test_no_rows_bound_nothing(self, rows):
        posterior = self.model(CANDIDATES).fit(rows.select(np.zeros(len(rows), dtype=bool)))
        assert not posterior.is_ready
        assert not posterior.mean.isnan().any()

    def test_the_order_of_the_rows_changes_nothing(self, rows, posterior):
        order = np.random.default_rng(1).permutation(len(rows))
        shuffled = self.model(CANDIDATES).fit(rows.select(order))
        close(shuffled.mean, posterior.mean, 1e-6)
        close(shuffled.variances, posterior.variances, 1e-6)

    def test_differences_are_those_of_the_means(self, posterior):
        leader = int(posterior.leader)
        means = posterior.differences(posterior.leader).means[0]
        expected = posterior.means[0] - posterior.means[0, :, [leader]]
        expected[:, leader] = -torch.inf
        close(means, expected)

    def test_draws_have_the_stated_medians_and_scales(self, posterior):
        component = int(posterior.weights.argmax())
        leader = int(posterior.leader)
        draws = posterior.draw(component, 40_000, np.random.default_rng(2))
        differences = posterior.differences(posterior.leader)
        rivals = np.arange(len(CANDIDATES)) != leader
        for values, law, chosen in [
            (draws, posterior, np.ones_like(rivals)),
            (draws - draws[:, [leader]], differences, rivals),
        ]:
            means, variances = law.means[0, component], law.variances[0, component]
            scores = ((torch.from_numpy(values) - means) / variances.sqrt())[:, chosen]
            assert scores.median(0).values.abs().max() < 0.03
            # Half of a normal lies within 0.674, and half of Student's t on 4 degrees within 0.741.
            assert scores.abs().median(0).values.min() > 0.65
            assert scores.abs().median(0).values.max() < 0.77

    def test_pending_asks_narrow_a_difference_and_move_no_mean(self, posterior):
        leader = posterior.leader
        rival = (int(leader) + 1) % len(CANDIDATES)
        pending = torch.zeros(1, len(CANDIDATES), dtype=torch.float64)
        pending[0, [int(leader), rival]] = 3
        before = posterior.differences(leader).variances.clone()
        narrowed = posterior.narrowed(pending)
        after = narrowed.differences(leader).variances
        close(narrowed.mean, posterior.mean)
        assert (after[..., rival] < before[..., rival]).all()
        assert (after <= before * (1 + 1e-6) + 1e-9).all()
        close(posterior.differences(leader).variances, before)
