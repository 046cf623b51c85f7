"""Asks that are spread over the settings, for as long as a model has too little to go on."""

import torch
from torch import Tensor

# Each ask is the best of so many random candidates. The best of all would be the corners.
POOL = 24
# Fewer settings than this may well all lie on a plateau, and then show nothing of its edge.
_FEWEST_SETTINGS = 20
_SPARE_SETTINGS = 3
_MOST_COMPARED = 200


class Spread:
    """Follows how often each of the candidates, at the coordinates (K, F), has been taken.

    `counts` (K,) are those so far, and `others` (m, F) are measured settings of no candidate.
    """

    def __init__(self, points: Tensor, are_ranked: Tensor, counts: Tensor, others: Tensor) -> None:
        self._points = points
        self._are_ranked = are_ranked
        self._counts = counts.clone()
        self._others = others
        self._categories = points[:, ~are_ranked]
        seen = torch.cat([points[counts > 0], others])[:, ~are_ranked]
        self._is_unseen = torch.zeros_like(self._categories, dtype=torch.bool)
        coefficients = 1 + int(are_ranked.sum())
        for column, levels in enumerate(self._categories.T):
            self._is_unseen[:, column] = ~torch.isin(levels, seen[:, column])
            coefficients += len(levels.unique()) - 1
        self._fewest = max(_FEWEST_SETTINGS, coefficients + _SPARE_SETTINGS)

    def missing(self) -> str | None:
        """What the settings so far lack for a model of them to be trusted, in words; or None.

        They need every level of every category, and more settings than a linear model has
        coefficients, unless they hold every candidate.
        """
        if self._counts.all():
            return None
        if self._is_unseen.any():
            return "a measurement at every level of each category"
        taken = int(self._counts.count_nonzero()) + len(self._others)
        if taken >= self._fewest:
            return None
        if self._fewest >= len(self._points):
            return "a measurement of every candidate"
        return f"measurements of {self._fewest} different settings (it has {taken})"

    def choice(self, normals: Tensor) -> int:
        """Of those taken least often, and with the most unseen levels, one far from the rest."""
        eligible = (self._counts == self._counts.min()).nonzero().squeeze(-1)
        unseen = self._is_unseen[eligible].sum(-1)
        eligible = eligible[unseen == unseen.max()]
        places = (torch.special.ndtr(normals) * len(eligible)).long().clamp_max(len(eligible) - 1)
        pool = eligible[places]
        ahead = (self._counts > self._counts.min()).nonzero().squeeze(-1)
        if len(ahead) > _MOST_COMPARED:
            return int(pool[0])
        offsets = self._points[pool].unsqueeze(1) - self._points[ahead]
        distances = torch.where(self._are_ranked, offsets.abs(), (offsets != 0).to(offsets))
        likeness = (-2 * distances).exp().sum((1, 2))
        return int(pool[likeness.round(decimals=9).argmin()])

    def expect(self, candidate: int) -> None:
        self._counts[candidate] += 1
        self._is_unseen &= self._categories != self._categories[candidate]
