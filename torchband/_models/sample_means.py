"""What simple random samples of N items say of their means over all the items.

A sample's mean is taken to be Student's t about that of all the items. Its variance has the
finite population correction (Cochran, 1977, "Sampling Techniques").
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from torchband._models import student

FEWEST_ITEMS = 4
# A sample's variance is shrunk towards that of all the samples, with the weight of so many items.
_PRIOR_ITEMS = 3
# Values that differ by less than this share of the range of the scores are equal.
_ROUNDING = 1e-12


class SampleMeans(NamedTuple):
    """K samples.

    Attributes:
        means: (K,), 0 for an empty sample.
        item_variances: (K,), of the value on one item.
        sizes: (K,).
        item_count: N.
    """

    means: np.ndarray
    item_variances: np.ndarray
    sizes: np.ndarray
    item_count: int

    @property
    def variances(self) -> np.ndarray:
        """Of the means. They are 0 once a sample holds every item."""
        return self.item_variances * (1 / np.maximum(self.sizes, 1) - 1 / self.item_count)

    @property
    def degrees_of_freedom(self) -> np.ndarray:
        return self.sizes - 1.0 + _PRIOR_ITEMS

    @property
    def is_bounded(self) -> np.ndarray:
        """(K,), whether a sample is enough for an interval."""
        is_enough = (self.sizes >= FEWEST_ITEMS) & (self.item_variances > 0)
        return is_enough | (self.sizes == self.item_count)

    def margins(self, chance: float) -> np.ndarray:
        """How far each mean over all the items may lie to one side, except with that chance."""
        margins = student.critical(chance, self.degrees_of_freedom) * np.sqrt(self.variances)
        return np.where(self.is_bounded, margins, np.inf)

    def chance_above(self, value: float, sample: int, size: int) -> float:
        """Of one mean, if its sample grew to `size` and kept its average. It is at most 1/2."""
        grown = self._replace(item_variances=self.item_variances[sample], sizes=np.asarray(size))
        scale = math.sqrt(grown.variances)
        distance = value - self.means[sample]
        if distance <= 0 or scale == 0:
            return 0.5
        return float(special.stdtr(grown.degrees_of_freedom, -distance / scale))


def item_variances(samples: Iterable[np.ndarray], score_range: float) -> np.ndarray:
    """Each sample's variance, shrunk towards the pooled one. Values of 0 are ties.

    Where most values are ties, a small sample may hold nothing else, and look free of noise. So
    each sample gets one more value, of the usual size of those that are not ties, weighted by the
    share of ties. If no sample varies, the square of that value replaces the pooled variance.
    """
    rounding = _ROUNDING * score_range
    sums = [_sums(values, rounding) for values in samples]
    sizes, untied, squares, squared_deviations = np.reshape(sums, (-1, 4)).T
    degrees = np.maximum(sizes - 1, 0)
    pooled = squared_deviations.sum() / max(degrees.sum(), 1)
    usual_square = squares.sum() / untied.sum() if untied.any() else score_range**2
    if pooled > rounding**2:
        share_of_ties = 1 - untied.sum() / sizes.sum()
        prior = _PRIOR_ITEMS * pooled + share_of_ties * usual_square
    else:
        prior = _PRIOR_ITEMS * usual_square
    return (squared_deviations + prior) / (degrees + _PRIOR_ITEMS)


def average(values: np.ndarray) -> float:
    """0 if there are none."""
    return values.sum() / max(len(values), 1)


def _sums(values: np.ndarray, rounding: float) -> tuple[int, int, float, float]:
    deviations = values - average(values)
    untied = np.count_nonzero(np.abs(values) > rounding)
    return len(values), int(untied), float(values @ values), float(deviations @ deviations)
