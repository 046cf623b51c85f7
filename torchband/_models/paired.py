"""A model of the candidates' means over shared items, from their paired differences.

Pairing removes whatever an item adds to every candidate alike.
"""

import copy
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchband._models.protocol import Differences, Model, Posterior
from torchband._models.rows import Rows
from torchband._models.sample_means import FEWEST_ITEMS, SampleMeans, average, item_variances
from torchband._models.score_table import ItemOrder, ScoreTable

_CHANCE_BEYOND_AN_ESTIMATE = 0.025


class PairedModel(Model):
    def __init__(self, candidate_count: int, order: ItemOrder) -> None:
        self._candidate_count = candidate_count
        self._order = order

    def fit(self, rows: Rows) -> "PairedPosterior":
        return PairedPosterior(ScoreTable(rows, self._candidate_count, self._order))


class PairedPosterior(Posterior):
    """One component, which rests on the candidates' samples alone.

    A candidate's mean is estimated by its own sample, corrected by how easy those items were for
    the *reference*, the candidate with the largest sample. That is the difference estimator of
    two-phase sampling (Cochran, 1977, "Sampling Techniques").
    """

    def __init__(self, table: ScoreTable) -> None:
        self.table = table
        self._sizes = table.sample_sizes
        self._samples = [table.sample(candidate) for candidate in range(len(table))]
        self._reference = _fullest(self._samples)
        self._paired: dict[int, SampleMeans] = {}
        samples = [sample for sample in self._samples if len(sample)]
        highest = max((sample.max() for sample in samples), default=0.0)
        self._range = highest - min((sample.min() for sample in samples), default=0.0)

        is_full = (self._sizes == table.item_count).all()
        self.weights = torch.ones(1, 1, dtype=torch.float64, device="cpu")
        self.is_known = torch.from_numpy(self._sizes >= min(FEWEST_ITEMS, table.item_count))[None]
        self.is_proper = torch.from_numpy(np.array([self._range > 0 or is_full]))
        self.is_ready = self.is_proper & self.is_known.all()

    @cached_property
    def means(self) -> Tensor:  # type: ignore[override]
        reference = self._samples[self._reference]
        averages = np.cumsum(np.append(0, reference)) / np.maximum(np.arange(len(reference) + 1), 1)
        easiness = averages[self.table.sample_sizes] - averages[-1]
        return _one_component(self.unpaired.means - easiness)

    @cached_property
    def variances(self) -> Tensor:  # type: ignore[override]
        largest = max(self._sizes[self._reference], 1)
        paired = self.paired(self._reference)._replace(item_count=largest)
        unpaired = self.unpaired._replace(sizes=np.asarray(largest))
        return _one_component(paired.variances + unpaired.variances)

    @property
    def degrees_of_freedom(self) -> Tensor:  # type: ignore[override]
        return _one_component(self.unpaired.degrees_of_freedom)

    @cached_property
    def estimates(self) -> np.ndarray:
        """(K,): the means as all the cells suggest, in the samples or not; −∞ without any cell.

        Cells outside the samples may have been picked unfairly. So they move an estimate only as
        far as the samples allow, and no interval or chance rests on them.
        """
        table = self.table
        estimates = np.full(len(table), -np.inf)
        fullest = _fullest(table.scores)
        measured = np.flatnonzero(table.counts)
        if not len(measured):
            return estimates
        paired = self.paired(fullest)
        margins = paired.margins(_CHANCE_BEYOND_AN_ESTIMATE)
        low, high = paired.means - margins, paired.means + margins
        differences = [table.mean_difference(candidate, fullest) for candidate in measured.tolist()]
        allowed = np.clip(differences, low[measured], high[measured])
        estimates[measured] = table.scores[fullest].mean() + allowed
        for complete in np.flatnonzero(table.counts == table.item_count):
            estimates[complete] = table.scores[complete].mean()  # with no rounding from the above
        return estimates

    @property
    def leader(self) -> Tensor:
        return torch.tensor([self.estimates.argmax()], device="cpu")

    @cached_property
    def unpaired(self) -> SampleMeans:
        """Of each candidate's own scores."""
        samples = self._samples
        means = np.array([average(sample) for sample in samples])
        # Scores that equal their sample's median count as ties.
        deviations = (sample - np.median(sample) if len(sample) else sample for sample in samples)
        variances = item_variances(deviations, self._range)
        return SampleMeans(means, variances, self._sizes, self.table.item_count)

    def paired(self, leader: int) -> SampleMeans:
        """Of each candidate's scores less the leader's, on the items that their samples share."""
        if leader not in self._paired:
            table = self.table
            pairs = [table.paired_samples(candidate, leader) for candidate in range(len(table))]
            means = np.array([average(own) - average(leaders) for own, leaders in pairs])
            rivals = pairs[:leader] + pairs[leader + 1 :]
            variances = item_variances((own - leaders for own, leaders in rivals), self._range)
            sizes = np.minimum(self._sizes, self._sizes[leader])
            variances = np.insert(variances, leader, 0)
            self._paired[leader] = SampleMeans(means, variances, sizes, table.item_count)
        return self._paired[leader]

    def differences(self, leader: Tensor) -> Differences:
        paired = self.paired(int(leader))
        # A rival that is known exactly, and is not ahead, has no chance even in a tie at ε = 0.
        is_out = (paired.sizes == paired.item_count) & (paired.means <= 0)
        is_out[int(leader)] = True
        means = np.where(is_out, -np.inf, paired.means)
        fields = means, paired.variances, paired.degrees_of_freedom
        return Differences._make(map(_one_component, fields))

    def narrowed(self, pending: Tensor) -> Self:
        narrowed = copy.copy(self)
        narrowed._sizes = np.minimum(self._sizes + pending[0].long().numpy(), self.table.item_count)
        narrowed._paired = {}
        for name in "unpaired", "variances":
            vars(narrowed).pop(name, None)
        return narrowed

    def draw(self, component: int, count: int, generator: np.random.Generator) -> np.ndarray:
        """The reference's mean, plus each difference from it.

        The differences share the reference's own noise, which is taken to make up half of the
        least of their variances. They are drawn independently of its mean.
        """
        known = self.is_known[0].numpy()
        reference = self._reference
        paired = self.paired(reference)
        is_rival = known & (np.arange(len(known)) != reference)
        shared = paired.variances[is_rival].min() / 2 if is_rival.any() else 0.0
        variances = np.where(is_rival, paired.variances - shared, shared)[known]
        degrees = paired.degrees_of_freedom
        errors = np.sqrt(variances) * generator.standard_t(degrees[known], (count, known.sum()))
        errors -= errors[:, ~is_rival[known]]
        level = generator.standard_t(degrees[reference], (count, 1))
        level *= np.sqrt(self.unpaired.variances[reference])
        return self.means[0, 0, known].numpy() + level + errors


def _fullest(scores: list[np.ndarray]) -> int:
    """The candidate with the most scores. Among several it is the best, the likely leader."""
    return max(range(len(scores)), key=lambda index: (len(scores[index]), scores[index].sum()))


def _one_component(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values).view(1, 1, -1)
